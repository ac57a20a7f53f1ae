//! `hayloft import`: from a folder, an exported archive, or another server's S3 buckets. Each can be run
//! again to go on.

mod archive;
mod bucket;
mod conflicts;
mod folder;
mod options;
mod s3_server;
mod transfer;

use anyhow::{Context, Result, ensure};

use self::archive::Unpacked;
pub use self::options::Import;

impl Import {
    pub async fn run(self) -> Result<()> {
        if let Some(place) = self.source.to_str().and_then(|it| it.strip_prefix("s3://")) {
            return self.import_buckets(place).await;
        }
        ensure!(
            self.from.is_none() && self.bucket.is_none(),
            "--from and --bucket go with a source that starts with s3://"
        );
        if !self.source.is_file() {
            return self.import_folder(&self.source).await;
        }
        let unpacked = Unpacked::new(&self.source, &self.manifest)
            .with_context(|| format!("cannot import {}", self.source.display()))?;
        self.import_folder(&unpacked.0).await
    }
}
