//! What `import` does about a key that already holds a different photo.

use std::collections::HashMap;
use std::path::Path;

use anyhow::{Result, bail};
use hayloft_client::{Client, Cookie, Key, Photo, Target};
use tokio::io::AsyncReadExt;

use crate::commands::patience::patiently;
use crate::output::answer_to;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum OnConflict {
    /// Move the server's photo to the trash, whatever its cookie
    Replace,
    /// Keep the server's photo
    Skip,
    /// Import nothing
    Fail,
}

/// Looks up the server's keys under a prefix.
pub struct Keys<'a> {
    client: &'a Client,
    /// All of them, if they fit in one page.
    listed: Option<HashMap<Key, Photo>>,
}

impl<'a> Keys<'a> {
    pub async fn under(client: &'a Client, prefix: &str) -> Result<Self> {
        let page = client.list(prefix, None).await?;
        let by_key = page.photos.into_iter().filter_map(|photo| Some((photo.key.clone()?, photo)));
        Ok(Self { client, listed: page.next.is_none().then(|| by_key.collect()) })
    }

    pub async fn find(&self, key: &Key) -> Result<Option<Photo>> {
        match &self.listed {
            Some(listed) => Ok(listed.get(key).cloned()),
            None => patiently(async || Ok(self.client.find(key).await?)).await,
        }
    }
}

/// What a file's key holds on the server.
pub enum Held {
    Nothing,
    Same(Photo),
    /// It has other bytes, or another cookie than the export gives, or it cannot be read.
    Different(Photo),
}

impl Held {
    pub async fn compare(
        client: &Client,
        photo: Option<Photo>,
        file: &Path,
        cookie: Option<Cookie>,
    ) -> Self {
        let Some(photo) = photo else { return Self::Nothing };
        let is_same = cookie.is_none_or(|cookie| cookie == photo.cookie)
            && has_same_bytes(client, &photo, file).await.unwrap_or(false);
        if is_same { Self::Same(photo) } else { Self::Different(photo) }
    }

    pub fn photo(&self) -> Option<&Photo> {
        match self {
            Self::Nothing => None,
            Self::Same(photo) | Self::Different(photo) => Some(photo),
        }
    }

    pub fn is_conflict(&self) -> bool {
        matches!(self, Self::Different(_))
    }
}

async fn has_same_bytes(client: &Client, photo: &Photo, path: &Path) -> Result<bool> {
    let mut file = tokio::fs::File::open(path).await?;
    if file.metadata().await?.len() != photo.size {
        return Ok(false);
    }
    let mut download = client.get(&Target::Address(photo.address.parse()?)).await?;
    while let Some(theirs) = download.chunk().await? {
        let mut ours = vec![0; theirs.len()];
        file.read_exact(&mut ours).await?;
        if theirs != ours {
            return Ok(false);
        }
    }
    Ok(true)
}

/// `None` if there is no terminal to ask on.
pub fn ask(conflicts: u64) -> Result<Option<OnConflict>> {
    let question = format!(
        "{conflicts} key(s) hold a different photo. [r]eplace those, [s]kip them, or [q]uit?"
    );
    match answer_to(&question)?.as_deref() {
        None => Ok(None),
        Some("r" | "replace") => Ok(Some(OnConflict::Replace)),
        Some("s" | "skip") => Ok(Some(OnConflict::Skip)),
        _ => bail!("nothing was imported"),
    }
}
