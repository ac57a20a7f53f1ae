//! `hayloft put`.

use crate::commands::front::Front;
use crate::commands::prefix::native;
use crate::output::Format;
use crate::output::printable;
use anyhow::{Context, Result, bail};
use hayloft_client::{Body, Cookie, Key, Photo, UploadOptions};
use hayloft_common::model::units::{ByteSize, parse_duration};
use std::path::{Path, PathBuf};
use std::time::Duration;
use tokio_util::io::ReaderStream;

const READ_BYTES: usize = 256 << 10;

#[derive(clap::Args)]
pub struct Put {
    /// The file, or - for standard input
    file: PathBuf,
    /// The key to store it under. Left out, it gets only an address
    #[arg(value_parser = native::<Key>)]
    key: Option<Key>,
    /// 1 to 16 hex digits. Left out, a new key gets a random one and an existing key keeps its own
    #[arg(long, requires = "key")]
    cookie: Option<Cookie>,
    /// Left out, it is detected from the bytes
    #[arg(long, value_name = "TYPE")]
    content_type: Option<String>,
    /// Delete it after this long, such as 90s, 12h or 30d
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    ttl: Option<Duration>,
    /// Render and store these sizes with it, or all
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    sizes: Vec<String>,
    #[command(flatten)]
    front: Front,
    #[command(flatten)]
    format: Format,
}

impl Put {
    pub async fn run(self) -> Result<()> {
        let client = self.front.client()?;
        let body = open(&self.file)
            .await
            .with_context(|| format!("cannot read {}", self.file.display()))?;
        let mut options = UploadOptions::default();
        options.cookie = self.cookie;
        options.content_type = self.content_type;
        options.time_to_live = self.ttl;
        options.sizes = self.sizes;
        let photo = match &self.key {
            Some(key) => client.put(key, body, &options).await?,
            None => client.post(body, &options).await?,
        };
        self.format.show(&photo, describe)
    }
}

pub async fn open(path: &Path) -> Result<Body> {
    if path == "-" {
        return Ok(Body::wrap_stream(ReaderStream::with_capacity(tokio::io::stdin(), READ_BYTES)));
    }
    if path.is_dir() {
        bail!("it is a folder");
    }
    Ok(Body::wrap_stream(ReaderStream::with_capacity(
        tokio::fs::File::open(path).await?,
        READ_BYTES,
    )))
}

pub fn describe(photo: &Photo) -> String {
    let Photo { url, link, content_type, size, .. } = photo;
    format!("url   {url}\nlink  {link}\ntype  {}, {}", printable(content_type), ByteSize(*size))
}
