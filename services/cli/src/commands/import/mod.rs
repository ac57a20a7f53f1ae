//! `hayloft import`: from a folder, an exported archive, or another server's S3 buckets. Each can be run
//! again to go on.

mod archive;
mod bucket;
mod bucket_extras;
mod conflicts;
mod file_extras;
mod folder;
mod not_kept;
mod options;
mod totals;
mod transfer;

use anyhow::{Context, Result, ensure};

use self::archive::Unpacked;
use self::not_kept::NotKept;
pub use self::options::Import;
use super::prefix::after_scheme;

impl Import {
    pub async fn run(self) -> Result<()> {
        ensure!(
            after_scheme(&self.prefix).is_none(),
            "--prefix goes before each key, and cannot name a bucket; --bucket does, for a source that starts with s3://"
        );
        if let Some(place) = self.source.to_str().and_then(|it| it.strip_prefix("s3://")) {
            return self.import_buckets(place).await;
        }
        ensure!(
            self.from.is_none() && self.bucket.is_none(),
            "--from and --bucket go with a source that starts with s3://"
        );
        let mut not_kept = NotKept::default();
        if !self.source.is_file() {
            return self.import_folder(&self.source, not_kept).await;
        }
        let unpacked = Unpacked::new(&self.source, &self.manifest, &mut not_kept)
            .with_context(|| format!("cannot import {}", self.source.display()))?;
        self.import_folder(&unpacked.0, not_kept).await
    }
}
