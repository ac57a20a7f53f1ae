//! `hayloft ls`.

use super::names::{key_of, trash_page};
use crate::commands::front::Front;
use crate::commands::prefix::Prefix;
use crate::commands::prefix::after_scheme;
use crate::output::{Format, say, table};
use anyhow::{Result, ensure};
use hayloft_client::{Photo, TrashedPhoto};
use hayloft_common::model::units::ByteSize;
use std::io::{IsTerminal, Write};

use hayloft_client::ListedObject;
use serde::Serialize;

#[derive(clap::Args)]
pub struct Scope {
    /// Only keys that start with this, or the objects under s3://BUCKET/…
    #[arg(default_value = "", hide_default_value = true)]
    prefix: String,
    /// The objects of this S3 bucket
    #[arg(long, value_name = "NAME")]
    bucket: Option<String>,
    #[command(flatten)]
    pub front: Front,
    #[command(flatten)]
    pub format: Format,
}

impl Scope {
    /// `None` if nothing narrows it.
    pub fn prefix(&self) -> Result<Option<Prefix>> {
        let Some(bucket) = &self.bucket else {
            return Ok((!self.prefix.is_empty()).then(|| self.prefix.parse()).transpose()?);
        };
        ensure!(after_scheme(&self.prefix).is_none(), "give either --bucket or s3://BUCKET/");
        hayloft_common::model::s3::check_bucket_name(bucket)?;
        Ok(Some(Prefix::Objects { bucket: bucket.clone(), start: self.prefix.clone() }))
    }
}

#[derive(clap::Args)]
pub struct List {
    #[command(flatten)]
    scope: Scope,
    /// Show a folder in place of the keys below it. This is the default on a terminal
    #[arg(long, conflicts_with = "recursive")]
    folders: bool,
    /// Show every key. This is the default for a program
    #[arg(short, long)]
    recursive: bool,
    /// List what can be restored
    #[arg(long, conflicts_with_all = ["bucket", "folders"])]
    trash: bool,
}

/// Its entries, its folders, and where to go on.
type Listed<T> = (Vec<T>, Vec<String>, Option<String>);

impl List {
    pub async fn run(self) -> Result<()> {
        let Scope { front, format, .. } = &self.scope;
        let narrowed = self.scope.prefix()?;
        let client = front.client()?;
        let has_folders =
            self.folders || !self.recursive && !format.json && std::io::stdout().is_terminal();
        let prefix = narrowed.clone().unwrap_or(Prefix::Keys(String::new()));
        if self.trash {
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
                page.photos
                    .retain(|trashed| narrowed.as_ref().is_none_or(|it| it.has(&trashed.photo)));
                Ok((page.photos, Vec::new(), page.next))
            };
            return self.print(pages, ["KEY", "SIZE", "ADDRESS", "RESTORABLE UNTIL"], row).await;
        } else if prefix == Prefix::EveryBucket {
            return format.show(&client.bucket_names().await?, |names| {
                table(["BUCKET"], names.buckets.iter().map(|name| [format!("s3://{name}/")]))
            });
        }
        let (bucket, prefix) = prefix.in_one_place()?;
        if let Some(bucket) = bucket {
            let row = |it: &ListedObject| {
                [
                    it.name.key.clone(),
                    ByteSize(it.size).to_string(),
                    it.name.version.clone(),
                    it.created.clone(),
                ]
            };
            let pages = async |after: Option<&str>| {
                let page = client
                    .list_objects(bucket, prefix, if has_folders { "/" } else { "" }, after)
                    .await?;
                Ok((page.objects, page.folders, page.next))
            };
            self.print(pages, ["KEY", "SIZE", "VERSION", "CREATED"], row).await
        } else {
            let row = |it: &Photo| {
                [
                    key_of(it),
                    ByteSize(it.size).to_string(),
                    it.content_type.clone(),
                    it.created.clone(),
                ]
            };
            let pages = async |after: Option<&str>| {
                let page = if has_folders {
                    client.list_folder(prefix, after).await?
                } else {
                    client.list(prefix, after).await?
                };
                Ok((page.photos, page.folders, page.next))
            };
            self.print(pages, ["KEY", "SIZE", "TYPE", "CREATED"], row).await
        }
    }

    /// A page at a time, since a catalog can be larger than memory.
    async fn print<T: Serialize>(
        &self,
        pages: impl AsyncFn(Option<&str>) -> Result<Listed<T>>,
        header: [&str; 4],
        row: impl Fn(&T) -> [String; 4],
    ) -> Result<()> {
        let mut page = pages(None).await?;
        let mut separator = "";
        let mut all_folders = Vec::new();
        let is_json = self.scope.format.json;
        if is_json {
            write!(std::io::stdout(), "{{\"photos\": [")?;
        }
        loop {
            let (entries, folders, next) = page;
            if is_json {
                for entry in &entries {
                    write!(std::io::stdout(), "{separator}\n  {}", serde_json::to_string(entry)?)?;
                    separator = ",";
                }
                all_folders.extend(folders);
            } else if entries.len() + folders.len() > 0 {
                let folders = folders
                    .into_iter()
                    .map(|name| [name, "folder".into(), String::new(), String::new()]);
                say(&table(header, folders.chain(entries.iter().map(&row))))?;
            }
            let Some(next) = next else { break };
            page = pages(Some(&next)).await?;
        }
        match (is_json, self.folders) {
            (true, true) => {
                say(&format!("\n], \"folders\": {}}}", serde_json::to_string(&all_folders)?))
            }
            (true, false) => say("\n]}"),
            (false, _) => Ok(()),
        }
    }
}
