//! `hayloft get`.

use super::names::{Name, Versions, key_of, keys_under, objects_under};
use crate::commands::front::Front;
use crate::commands::prefix::Prefix;
use crate::output::printable;
use crate::output::say;
use anyhow::{Context, Result, bail};
use hayloft_client::{Address, Client, Cookie, Target};
use std::io::{IsTerminal, Write};
use std::path::{Path, PathBuf};

use crate::commands::layout::Layout;
use hayloft_client::Download;

#[derive(clap::Args)]
pub struct Get {
    /// A key, s3://BUCKET/KEY, or the url or address that its upload returned
    #[arg(required_unless_present = "prefix")]
    photo: Option<Name>,
    /// Every key that starts with this, or with s3://BUCKET/…, into the folder that -o names
    #[arg(long, value_name = "TEXT", requires = "output", conflicts_with_all = ["photo", "cookie"])]
    prefix: Option<Prefix>,
    /// The key's cookie. Left out, it is looked up with the token
    #[arg(long)]
    cookie: Option<Cookie>,
    /// Write it here, and not to standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// A size, such as thumb, and not the original
    #[arg(long, value_name = "NAME")]
    size: Option<String>,
    #[command(flatten)]
    front: Front,
}

impl Get {
    pub async fn run(self) -> Result<()> {
        let Some(photo) = &self.photo else { return self.get_many().await };
        let download = self
            .download(&self.front.anonymous()?, &photo.target(self.cookie, &self.front).await?)
            .await?;
        match self.output.filter(|path| path != Path::new("-")) {
            Some(path) => save(download, &path).await,
            None if std::io::stdout().is_terminal() => show(download).await,
            None => copy(download, &mut std::io::stdout()).await,
        }
    }

    async fn download(&self, client: &Client, target: &Target) -> Result<Download> {
        Ok(match &self.size {
            Some(size) => client.get_size(target, size).await?,
            None => client.get(target).await?,
        })
    }

    /// Paths start below the prefix's last folder.
    async fn get_many(&self) -> Result<()> {
        let client = self.front.client()?;
        let prefix = self.prefix.as_ref().context("give a photo or --prefix")?;
        let (bucket, start) = prefix.in_one_place()?;
        let folder = self.output.clone().unwrap_or_default();
        let above = start.rfind('/').map_or(0, |at| at + 1);
        let mut layout = Layout::default();
        let mut saved = 0;
        let mut failed = 0;
        let mut fetch = async |key: &str, address: Address| {
            let path = folder.join(layout.place_below(&key[above..], address));
            match self.download(&client, &Target::Address(address)).await {
                Err(error)
                    if matches!(
                        error.downcast_ref(),
                        Some(hayloft_client::Error::Refused { .. })
                    ) =>
                {
                    failed += 1;
                    eprintln!("cannot get {key:?}: {}", printable(&error.to_string()));
                }
                download => {
                    std::fs::create_dir_all(path.with_file_name(""))
                        .with_context(|| format!("cannot write {}", path.display()))?;
                    save(download?, &path).await?;
                    saved += 1;
                }
            }
            anyhow::Ok(())
        };
        if let Some(bucket) = bucket {
            objects_under(&client, bucket, start, Versions::Current, async |object| {
                // S3 clients mark a folder with an empty object of its name.
                if object.size == 0 && object.name.key.ends_with('/') {
                    return Ok(());
                }
                fetch(&object.name.key, object.address.parse()?).await
            })
            .await?;
        } else {
            let each = async |photo: hayloft_client::Photo| {
                fetch(&key_of(&photo), photo.address.parse()?).await
            };
            keys_under(&client, start, each).await?;
        }
        anyhow::ensure!(saved + failed > 0, "no key starts with {prefix}");
        say(&format!("Saved {saved} photo(s) in {}", folder.display()))?;
        anyhow::ensure!(failed == 0, "{failed} could not be read");
        Ok(())
    }
}

async fn copy(mut download: Download, sink: &mut impl Write) -> Result<()> {
    while let Some(chunk) = download.chunk().await? {
        sink.write_all(&chunk)?;
    }
    Ok(sink.flush()?)
}

async fn show(mut download: Download) -> Result<()> {
    if !download.content_type().is_some_and(|kind| kind.starts_with("text/")) {
        bail!("the photo is not text; give -o FILE, or redirect the output");
    }
    while let Some(chunk) = download.chunk().await? {
        let is_harmless = |byte: &u8| !byte.is_ascii_control() || b"\n\t".contains(byte);
        std::io::stdout().write_all(&Vec::from_iter(chunk.into_iter().filter(is_harmless)))?;
    }
    Ok(std::io::stdout().flush()?)
}

async fn save(download: Download, path: &Path) -> Result<()> {
    let cannot_write = || format!("cannot write {}", path.display());
    if path.symlink_metadata().is_ok_and(|found| !found.is_file()) {
        return copy(download, &mut std::fs::File::create(path).with_context(cannot_write)?).await;
    }
    // A download that breaks off leaves the file that was there.
    let folder = std::path::absolute(path)?.with_file_name("");
    let draft = tempfile::Builder::new().make_in(folder, |path| std::fs::File::create_new(path));
    let mut draft = draft.with_context(cannot_write)?;
    copy(download, &mut draft).await?;
    draft.persist(path).map(drop).with_context(cannot_write)
}
