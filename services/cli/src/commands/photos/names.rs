//! From what people type to the photos that they mean.

use crate::commands::front::Front;
use crate::commands::prefix::Prefix;
use anyhow::{Context, Result, ensure};
use hayloft_client::{Client, Cookie, Fault, Key, ListedObject, Page, Photo, Target, TrashedPhoto};
use std::str::FromStr;

/// A photo as people have it to hand.
#[derive(Clone)]
pub enum Name {
    Key(Key),
    Url(Target),
    Object { bucket: String, key: String },
}

impl FromStr for Name {
    type Err = Fault;

    fn from_str(text: &str) -> Result<Self, Fault> {
        let by_key = text.strip_prefix("/photos/").and_then(|rest| rest.split_once("?cookie="));
        Ok(match by_key {
            Some((key, cookie)) => Self::Url(Target::Key(Key::from_path(key)?, cookie.parse()?)),
            None if text.starts_with("/blobs/") => Self::Url(Target::Address(text.parse()?)),
            None => match text.parse()? {
                Prefix::Keys(key) => Self::Key(key.parse()?),
                Prefix::Objects { bucket, start } if !start.is_empty() => {
                    Self::Object { bucket, key: start }
                }
                _ => {
                    let detail = "an object is s3://BUCKET/KEY; for all of a bucket, give --prefix";
                    return Err(Fault::bad_request(detail));
                }
            },
        })
    }
}

impl Name {
    /// A key with no cookie is looked up with the token.
    pub async fn target(&self, cookie: Option<Cookie>, front: &Front) -> Result<Target> {
        match (self.clone(), cookie) {
            (Self::Url(target), _) => Ok(target),
            (Self::Object { bucket, key }, cookie) => {
                ensure!(cookie.is_none(), "an object of a bucket has no cookie");
                let object = find_object(&front.client()?, &bucket, &key).await?;
                Ok(Target::Address(object.address.parse()?))
            }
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

/// Its current version.
pub async fn find_object(client: &Client, bucket: &str, key: &str) -> Result<ListedObject> {
    let page = client.list_objects(bucket, key, "", None).await?;
    let found = page.objects.into_iter().find(|object| object.name.key == key);
    found.with_context(|| format!("the bucket {bucket} has no object with the key {key:?}"))
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Versions {
    Current,
    All,
}

pub async fn objects_under(
    client: &Client,
    bucket: &str,
    prefix: &str,
    versions: Versions,
    mut each: impl AsyncFnMut(ListedObject) -> Result<()>,
) -> Result<()> {
    let mut place = Some(None::<String>);
    while let Some(after) = place {
        let page = match versions {
            Versions::Current => client.list_objects(bucket, prefix, "", after.as_deref()).await?,
            Versions::All => client.list_versions(bucket, prefix, after.as_deref()).await?,
        };
        for object in page.objects {
            each(object).await?;
        }
        place = page.next.map(Some);
    }
    Ok(())
}

/// Each bucket that the prefix reaches, with the start of its keys.
pub async fn buckets_under(client: &Client, prefix: &Prefix) -> Result<Vec<(String, String)>> {
    Ok(match prefix {
        Prefix::Keys(_) => Vec::new(),
        Prefix::Objects { bucket, start } => vec![(bucket.clone(), start.clone())],
        Prefix::EveryBucket => {
            let names = client.bucket_names().await?.buckets;
            names.into_iter().map(|bucket| (bucket, String::new())).collect()
        }
    })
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
