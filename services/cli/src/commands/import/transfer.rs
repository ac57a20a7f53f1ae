//! Storing one file of an import, with all that its export says of it.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Result, bail};
use hayloft_client::{Client, Code, Error, Key, OwnSize, Photo, UploadOptions};
use hayloft_common::model::units::MIB;

use super::conflicts::{Held, OnConflict};
use crate::commands::layout::Exported;
use crate::commands::patience::patiently;
use crate::commands::photos::open;

const TRIES_MAX: u32 = 5;
/// What a batch takes. A size that was stored past these was rendered, and can be again.
const PART_BYTES_MAX: u64 = 8 * MIB;
const BATCH_BYTES_MAX: u64 = 64 * MIB;

pub enum Outcome {
    Stored(Photo),
    /// The server had these bytes, and was to replace nothing.
    Unchanged(Photo),
    /// It has expired since it was exported, or its key holds a photo that is to be kept.
    Skipped,
}

pub struct Transfer<'a> {
    pub client: &'a Client,
    pub root: PathBuf,
    /// Left out, a photo is replaced unless that would change its cookie.
    pub on_conflict: Option<OnConflict>,
    /// To render for every photo.
    pub sizes: &'a [String],
    /// Those of the export's sizes that the server can render.
    pub renderable: HashSet<String>,
}

fn time_to_live(known: &Exported) -> Result<Option<Duration>> {
    let expires = known.expires.as_deref().map(humantime::parse_rfc3339).transpose()?;
    Ok(expires.map(|expires| expires.duration_since(SystemTime::now()).unwrap_or_default()))
}

pub fn has_expired(known: &Exported) -> bool {
    time_to_live(known).is_ok_and(|time| time.is_some_and(|time| time.as_secs() == 0))
}

impl Transfer<'_> {
    /// What becomes of a file, unless it is to be sent.
    pub fn verdict(&self, known: &Exported, held: &Held) -> Result<Option<Outcome>> {
        Ok(match (held, self.on_conflict) {
            _ if has_expired(known) => Some(Outcome::Skipped),
            (Held::Same(photo), Some(OnConflict::Skip | OnConflict::Fail)) => {
                Some(Outcome::Unchanged(photo.clone()))
            }
            (Held::Different(_), Some(OnConflict::Skip)) => Some(Outcome::Skipped),
            (Held::Different(_), Some(OnConflict::Fail)) => bail!("its key was taken meanwhile"),
            _ => None,
        })
    }

    /// A key that changes meanwhile is compared again, and `held` then says what it had.
    pub async fn send(
        &self,
        file: &Path,
        key: Option<&Key>,
        known: &Exported,
        held: &mut Held,
    ) -> Result<Outcome> {
        for _ in 0..TRIES_MAX {
            if let Some(outcome) = self.verdict(known, held)? {
                return Ok(outcome);
            }
            let mut options = self.options(known)?;
            options.only_if_new = key.is_some() && held.photo().is_none();
            let changes_cookie = |photo: &&Photo| {
                self.on_conflict.is_some() && known.cookie.is_some_and(|it| it != photo.cookie)
            };
            options.if_match = held.photo().filter(changes_cookie).map(|photo| photo.etag.clone());
            match (self.store(file, key, known, options).await, key) {
                (Err(error), Some(key))
                    if error.downcast_ref().and_then(Error::code)
                        == Some(Code::PreconditionFailed) =>
                {
                    let found = patiently(async || Ok(self.client.find(key).await?)).await?;
                    *held = Held::compare(self.client, found, file, known.cookie).await;
                }
                (stored, _) => return stored.map(Outcome::Stored),
            }
        }
        bail!("its key keeps being replaced")
    }

    fn options(&self, known: &Exported) -> Result<UploadOptions> {
        let mut options = UploadOptions::default();
        options.time_to_live = time_to_live(known)?;
        options.cookie = known.cookie;
        options.file_name = known.file_name.clone();
        options.content_type = Some(known.content_type.clone()).filter(|it| !it.is_empty());
        options.headers = known
            .headers
            .iter()
            .map(|(name, value)| (name.clone(), value.chars().map(|it| it as u8).collect()))
            .collect();
        let renderable = known.sizes.iter().filter(|&name| self.renderable.contains(name));
        options.sizes = renderable.chain(self.sizes).cloned().collect();
        Ok(options)
    }

    /// Those of its exported sizes that fit in a batch with it.
    async fn own_sizes(&self, file: &Path, known: &Exported) -> Result<Vec<OwnSize>> {
        let mut sizes = Vec::new();
        let is_encoded = known.headers.iter().any(|(name, _)| name == "content-encoding");
        if known.size_files.is_empty() || is_encoded {
            return Ok(sizes);
        }
        let photo_bytes = tokio::fs::metadata(file).await?.len();
        let mut total_bytes = photo_bytes;
        for size in &known.size_files {
            let path = self.root.join(&size.file);
            let bytes = tokio::fs::metadata(&path).await?.len();
            if bytes.max(photo_bytes) <= PART_BYTES_MAX && total_bytes + bytes < BATCH_BYTES_MAX {
                total_bytes += bytes;
                let name = size.name.clone();
                let content_type = size.content_type.clone();
                sizes.push(OwnSize {
                    name,
                    content_type,
                    data: tokio::fs::read(path).await?.into(),
                });
            }
        }
        Ok(sizes)
    }

    async fn store(
        &self,
        file: &Path,
        key: Option<&Key>,
        known: &Exported,
        mut options: UploadOptions,
    ) -> Result<Photo> {
        let upload = async |options: &UploadOptions| {
            Ok(match (key, open(file).await?) {
                (Some(key), body) => self.client.put(key, body, options).await?,
                (None, body) => self.client.post(body, options).await?,
            })
        };
        let sizes = self.own_sizes(file, known).await?;
        if sizes.is_empty() {
            return patiently(async || upload(&options).await).await;
        }
        // A batch takes no condition, so it cannot change a key's cookie.
        if options.if_match.is_some() {
            patiently(async || upload(&options).await).await?;
        }
        options.if_match = None;
        options.only_if_new = false;
        let data = tokio::fs::read(file).await?;
        patiently(async || Ok(self.client.store_with_sizes(key, &data, &sizes, &options).await?))
            .await
    }
}
