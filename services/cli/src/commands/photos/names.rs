//! From what people type to the photos that they mean.

use crate::commands::front::Front;
use anyhow::{Context, Result};
use hayloft_client::{Client, Cookie, Fault, Key, Page, Photo, Target, TrashedPhoto};
use std::str::FromStr;

/// A photo as people have it to hand.
#[derive(Clone)]
pub enum Name {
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

impl Name {
    /// A key with no cookie is looked up with the token.
    pub async fn target(&self, cookie: Option<Cookie>, front: &Front) -> Result<Target> {
        match (self.clone(), cookie) {
            (Self::Url(target), _) => Ok(target),
            (Self::Key(key), Some(cookie)) => Ok(Target::Key(key, cookie)),
            (Self::Key(key), None) => {
                let found = front.client()?.find(&key).await?;
                let cookie = found
                    .with_context(|| format!("no photo has the key {:?}", key.as_str()))?
                    .cookie;
                Ok(Target::Key(key, cookie))
            }
        }
    }
}

/// A variable that is not set must not stand for every photo.
pub fn some_prefix(text: &str) -> Result<String, &'static str> {
    (!text.is_empty()).then(|| text.to_owned()).ok_or("an empty prefix would mean every photo")
}

pub async fn keys_under(
    client: &Client,
    prefix: &str,
    mut each: impl AsyncFnMut(Photo) -> Result<()>,
) -> Result<()> {
    let mut place = Some(None::<String>);
    while let Some(after) = place {
        let page = client.list(prefix, after.as_deref()).await?;
        for photo in page.photos {
            each(photo).await?;
        }
        place = page.next.map(Some);
    }
    Ok(())
}

pub async fn trash_page(client: &Client, after: Option<&str>) -> Result<Page<TrashedPhoto>> {
    let page = client.list_trash(after).await?;
    for volume in &page.unreachable_volumes {
        eprintln!("volume {volume} cannot be read, so its part of the trash is left out");
    }
    Ok(page)
}

pub fn key_of(photo: &Photo) -> String {
    photo
        .key
        .as_ref()
        .map(Key::to_string)
        .or(photo.object.as_ref().map(ToString::to_string))
        .unwrap_or_default()
}
