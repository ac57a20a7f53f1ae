//! Photos and objects from a running Hayloft.

use std::fs::File;
use std::io::Write;

use anyhow::{Context, Result, bail};
use hayloft_client::{Address, Client, Download, Error, Photo, Target};

use crate::commands::layout::{Exported, headers_as_text};

use super::sink::{Sink, Source};
use crate::commands::patience::status_of;
use crate::commands::photos::{Versions, buckets_under, key_of, keys_under, objects_under};
use crate::commands::prefix::Prefix;
use hayloft_client::ListedObject;
use hayloft_common::model::s3::PHOTOS;

/// Fails before anything is written, if the server will not list that.
pub async fn check_access(client: &Client, prefix: Option<&Prefix>) -> Result<()> {
    match prefix {
        None => _ = client.list("", None).await?,
        Some(Prefix::Keys(start)) => _ = client.list(start, None).await?,
        Some(Prefix::Objects { bucket, start }) => {
            _ = client.list_versions(bucket, start, None).await?
        }
        Some(Prefix::EveryBucket) => _ = client.bucket_names().await?,
    }
    Ok(())
}

pub async fn export(client: &Client, prefix: Option<&Prefix>, sink: &mut Sink) -> Result<()> {
    let every_key = Prefix::Keys(String::new());
    if let Prefix::Keys(start) = prefix.unwrap_or(&every_key) {
        keys_under(client, start, async |photo| sink.add(&key_of(&photo), client, photo).await)
            .await?;
    }
    let buckets = match prefix {
        Some(prefix) => buckets_under(client, prefix).await?,
        None => buckets_in_reach(client).await?,
    };
    for (bucket, start) in buckets {
        objects_under(client, &bucket, &start, Versions::All, async |object| {
            // It has been exported under its native key.
            if bucket == PHOTOS && object.is_current {
                return Ok(());
            }
            sink.add(&object.name.to_string(), &Objects(client), object).await
        })
        .await?;
    }
    Ok(())
}

async fn buckets_in_reach(client: &Client) -> Result<Vec<(String, String)>> {
    match buckets_under(client, &Prefix::EveryBucket).await {
        Err(error) if status_of(&error) == Some(403) => {
            eprintln!("leaving out any S3 buckets, which need an admin's token");
            Ok(Vec::new())
        }
        buckets => Ok([vec![(PHOTOS.into(), String::new())], buckets?].concat()),
    }
}

fn unless_missing(download: Result<Download, Error>) -> Result<Option<Download>> {
    match download {
        Err(Error::Refused { status: 404, .. }) => Ok(None),
        download => Ok(Some(download?)),
    }
}

async fn save(download: &mut Download, file: &mut File) -> Result<()> {
    while let Some(chunk) = download.chunk().await? {
        file.write_all(&chunk)?;
    }
    Ok(())
}

impl Source for Client {
    type Name = Photo;

    /// A key that is replaced meanwhile is looked up again.
    async fn original(&self, mut photo: Photo, file: &mut File) -> Result<Option<Exported>> {
        const TRIES_MAX: usize = 16;
        for _ in 0..TRIES_MAX {
            let address = Target::Address(photo.address.parse()?);
            let Some(mut download) = unless_missing(self.get(&address).await)? else {
                let key = photo.key.context("it has no key")?;
                let Some(listed) = self.find(&key).await? else { return Ok(None) };
                // Only a read by key tells a needle that is lost from one that was deleted.
                if listed.address == photo.address
                    && unless_missing(self.get(&Target::Key(key, listed.cookie)).await)?.is_none()
                {
                    return Ok(None);
                }
                photo = listed;
                continue;
            };
            save(&mut download, file).await?;
            let Photo { key, cookie, address, content_type, sizes, expires, .. } = photo;
            return Ok(Some(Exported {
                key,
                cookie: Some(cookie),
                address,
                content_type,
                file_name: download.file_name(),
                headers: headers_as_text(download.kept_headers()),
                sizes: sizes.into_keys().collect(),
                expires,
                ..Exported::default()
            }));
        }
        bail!("it keeps being replaced")
    }

    async fn size(&self, address: Address, name: &str, file: &mut File) -> Result<Option<String>> {
        let download = unless_missing(self.get_size(&Target::Address(address), name).await)?;
        let Some(mut download) = download else { return Ok(None) };
        save(&mut download, file).await?;
        Ok(Some(download.content_type().unwrap_or_default().to_owned()))
    }
}

/// The objects of buckets, by their addresses.
struct Objects<'a>(&'a Client);

impl Source for Objects<'_> {
    type Name = ListedObject;

    async fn original(&self, object: ListedObject, file: &mut File) -> Result<Option<Exported>> {
        let Some(mut download) =
            unless_missing(self.0.get(&Target::Address(object.address.parse()?)).await)?
        else {
            bail!("it was deleted or replaced after it was listed, or is lost");
        };
        save(&mut download, file).await?;
        let content_type = download.content_type().unwrap_or_default().to_owned();
        let headers = headers_as_text(download.kept_headers());
        Ok(Some(Exported {
            address: object.address,
            content_type,
            headers,
            object: Some(object.name),
            is_old_version: !object.is_current,
            ..Exported::default()
        }))
    }

    async fn size(&self, address: Address, name: &str, file: &mut File) -> Result<Option<String>> {
        self.0.size(address, name, file).await
    }
}
