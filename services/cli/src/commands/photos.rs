//! Commands on photos, through the public API.

use std::io::{IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use hayloft_client::{
    Address, Body, Client, Cookie, Fault, Key, Page, Photo, Target, TrashedPhoto, UploadOptions,
};
use hayloft_common::model::units::{ByteSize, parse_duration};
use tokio_util::io::ReaderStream;

use crate::output::{Format, say, table};
use crate::secret::SecretSource;

const READ_BYTES: usize = 256 << 10;

#[derive(clap::Args)]
pub struct Front {
    /// The public API
    #[arg(long, env = "HAYLOFT_URL", default_value = "http://127.0.0.1:8080")]
    pub url: String,
    #[command(flatten)]
    secret: SecretSource,
}

impl Front {
    fn anonymous(&self) -> Result<Client> {
        Ok(Client::new(&self.url).context("cannot use --url")?.trusting(&self.secret.trust()?)?)
    }

    pub fn client(&self) -> Result<Client> {
        Ok(self.anonymous()?.with_token(self.secret.token()?.expose().to_string()))
    }
}

/// A photo as people have it to hand.
#[derive(Clone)]
enum Name {
    Key(Key),
    Url(Target),
}

impl FromStr for Name {
    type Err = Fault;

    fn from_str(text: &str) -> Result<Self, Fault> {
        let by_key = text.strip_prefix("/photos/").and_then(|rest| rest.split_once("?cookie="));
        Ok(match by_key {
            Some((key, cookie)) => Self::Url(Target::Key(Key::from_path(key)?, cookie.parse()?)),
            None if text.starts_with("/blobs/") => Self::Url(Target::Address(text.parse()?)),
            None => Self::Key(text.parse()?),
        })
    }
}

#[derive(clap::Args)]
struct Which {
    /// A key, or the url or address that its upload returned
    photo: Name,
    /// The key's cookie. Left out, it is looked up with the token
    #[arg(long)]
    cookie: Option<Cookie>,
    #[command(flatten)]
    front: Front,
}

impl Which {
    async fn target(&self) -> Result<Target> {
        match (self.photo.clone(), self.cookie) {
            (Name::Url(target), _) => Ok(target),
            (Name::Key(key), Some(cookie)) => Ok(Target::Key(key, cookie)),
            (Name::Key(key), None) => {
                let found = self.front.client()?.find(&key).await?;
                let cookie = found
                    .with_context(|| format!("no photo has the key {:?}", key.as_str()))?
                    .cookie;
                Ok(Target::Key(key, cookie))
            }
        }
    }
}

#[derive(clap::Args)]
pub struct Put {
    /// The file, or - for standard input
    file: PathBuf,
    /// The key to store it under. Left out, it gets only an address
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
        (options.cookie, options.content_type, options.time_to_live) =
            (self.cookie, self.content_type, self.ttl);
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

fn describe(photo: &Photo) -> String {
    let Photo { url, link, content_type, size, .. } = photo;
    format!("url   {url}\nlink  {link}\ntype  {content_type}, {}", ByteSize(*size))
}

#[derive(clap::Args)]
pub struct Get {
    #[command(flatten)]
    which: Which,
    /// Write it here, and not to standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// A size, such as thumb, and not the original
    #[arg(long, value_name = "NAME")]
    size: Option<String>,
}

impl Get {
    pub async fn run(self) -> Result<()> {
        let (client, target) = (self.which.front.anonymous()?, self.which.target().await?);
        let mut download = match &self.size {
            Some(size) => client.get_size(&target, size).await?,
            None => client.get(&target).await?,
        };
        let is_text = download.content_type().is_some_and(|kind| kind.starts_with("text/"));
        let mut copy_to = async |sink: &mut dyn Write| {
            while let Some(chunk) = download.chunk().await? {
                sink.write_all(&chunk)?;
            }
            anyhow::Ok(sink.flush()?)
        };
        let Some(path) = self.output.filter(|path| path != Path::new("-")) else {
            if std::io::stdout().is_terminal() && !is_text {
                bail!("the photo is not text; give -o FILE, or redirect the output");
            }
            return copy_to(&mut std::io::stdout()).await;
        };
        let cannot_write = || format!("cannot write {}", path.display());
        if path.symlink_metadata().is_ok_and(|found| !found.is_file()) {
            return copy_to(&mut std::fs::File::create(&path).with_context(cannot_write)?).await;
        }
        // A download that breaks off leaves the file that was there.
        let folder = std::path::absolute(&path)?.with_file_name("");
        let draft =
            tempfile::Builder::new().make_in(folder, |path| std::fs::File::create_new(path));
        let mut draft = draft.with_context(cannot_write)?;
        copy_to(&mut draft).await?;
        draft.persist(&path).map(drop).with_context(cannot_write)
    }
}

#[derive(clap::Args)]
pub struct Remove {
    #[command(flatten)]
    which: Which,
    /// Skip the trash
    #[arg(long)]
    purge: bool,
}

impl Remove {
    pub async fn run(self) -> Result<()> {
        let (client, target) = (self.which.front.client()?, self.which.target().await?);
        Ok(if self.purge { client.purge(&target).await } else { client.delete(&target).await }?)
    }
}

#[derive(clap::Args)]
pub struct List {
    /// Only keys that start with this
    #[arg(default_value = "", hide_default_value = true)]
    prefix: String,
    /// List what can be restored
    #[arg(long)]
    trash: bool,
    #[command(flatten)]
    front: Front,
    #[command(flatten)]
    format: Format,
}

impl List {
    pub async fn run(self) -> Result<()> {
        let (client, prefix) = (self.front.client()?, self.prefix.as_str());
        if !self.trash {
            let row = |photo: &Photo| {
                [
                    key_of(photo),
                    ByteSize(photo.size).to_string(),
                    photo.content_type.clone(),
                    photo.created.clone(),
                ]
            };
            let pages = async |after: Option<&str>| Ok(client.list(prefix, after).await?);
            return self.print(pages, ["KEY", "SIZE", "TYPE", "CREATED"], row).await;
        }
        let row = |TrashedPhoto { photo, restorable_until, .. }: &TrashedPhoto| {
            [
                key_of(photo),
                ByteSize(photo.size).to_string(),
                photo.address.clone(),
                restorable_until.clone(),
            ]
        };
        let pages = async |after: Option<&str>| {
            let mut page = trash_page(&client, after).await?;
            page.photos.retain(|trashed| key_of(&trashed.photo).starts_with(prefix));
            Ok(page)
        };
        self.print(pages, ["KEY", "SIZE", "ADDRESS", "RESTORABLE UNTIL"], row).await
    }

    /// A page at a time, since a catalog can be larger than memory.
    async fn print<T: serde::Serialize>(
        &self,
        pages: impl AsyncFn(Option<&str>) -> Result<Page<T>>,
        header: [&str; 4],
        row: impl Fn(&T) -> [String; 4],
    ) -> Result<()> {
        let (mut page, mut separator) = (pages(None).await?, "");
        if self.format.json {
            write!(std::io::stdout(), "{{\"photos\": [")?;
        }
        loop {
            if self.format.json {
                for photo in &page.photos {
                    write!(std::io::stdout(), "{separator}\n  {}", serde_json::to_string(photo)?)?;
                    separator = ",";
                }
            } else if !page.photos.is_empty() {
                say(&table(header, page.photos.iter().map(&row)))?;
            }
            let Some(next) = page.next else { break };
            page = pages(Some(&next)).await?;
        }
        if self.format.json { say("\n]}") } else { Ok(()) }
    }
}

async fn trash_page(client: &Client, after: Option<&str>) -> Result<Page<TrashedPhoto>> {
    let page = client.list_trash(after).await?;
    for volume in &page.unreachable_volumes {
        eprintln!("volume {volume} cannot be read, so its part of the trash is left out");
    }
    Ok(page)
}

/// An S3 key may hold control characters, which must not reach a terminal.
fn key_of(photo: &Photo) -> String {
    let object =
        photo.object.as_ref().map(|it| it.to_string().replace(char::is_control, "\u{fffd}"));
    photo.key.as_ref().map(Key::to_string).or(object).unwrap_or_default()
}

#[derive(clap::Args)]
pub struct Restore {
    /// An address from `ls --trash`, or a key or s3://BUCKET/KEY, for the photo last deleted from it
    photo: Name,
    #[command(flatten)]
    front: Front,
    #[command(flatten)]
    format: Format,
}

impl Restore {
    pub async fn run(self) -> Result<()> {
        let client = self.front.client()?;
        let address = match &self.photo {
            Name::Url(Target::Address(address)) => *address,
            Name::Key(key) | Name::Url(Target::Key(key, _)) => last_deleted(&client, key).await?,
        };
        self.format.show(&client.restore(address).await?, describe)
    }
}

async fn last_deleted(client: &Client, key: &Key) -> Result<Address> {
    let (mut after, mut found) = (None, Vec::new());
    loop {
        let page = trash_page(client, after.as_deref()).await?;
        found.extend(
            page.photos.into_iter().filter(|trashed| key_of(&trashed.photo) == key.as_str()),
        );
        after = page.next;
        if after.is_none() {
            break;
        }
    }
    let last =
        found.iter().max_by_key(|trashed| (&trashed.restorable_until, &trashed.photo.created));
    Ok(last
        .with_context(|| format!("the trash has no photo with the key {:?}", key.as_str()))?
        .photo
        .address
        .parse()?)
}
