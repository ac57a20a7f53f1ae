//! Photos and objects from a running Hayloft.

use std::fs::File;
use std::io::Write;

use anyhow::{Context, Result, bail};
use hayloft_client::{Address, Client, Download, Error, Photo, Target};

use crate::commands::layout::{Exported, headers_as_text};

use super::sink::Source;
use hayloft_client::ListedObject;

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
pub struct Objects<'a>(pub &'a Client);

impl Source for Objects<'_> {
    type Name = ListedObject;

    async fn original(&self, object: ListedObject, file: &mut File) -> Result<Option<Exported>> {
        let Some(mut download) =
            unless_missing(self.0.get(&Target::Address(object.address.parse()?)).await)?
        else {
            bail!("it was deleted or replaced after it was listed, or is lost");
        };
        save(&mut download, file).await?;
        let (content_type, headers) = (
            download.content_type().unwrap_or_default().to_owned(),
            headers_as_text(download.kept_headers()),
        );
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
