//! `hayloft du`.

use anyhow::{Result, ensure};
use hayloft_common::model::units::ByteSize;
use serde::Serialize;

use super::list::Scope;
use super::names::{Versions, buckets_under, keys_under, objects_under};
use super::trash;
use crate::commands::prefix::Prefix;

#[derive(clap::Args)]
pub struct DiskUsage {
    #[command(flatten)]
    scope: Scope,
    /// Count what can be restored
    #[arg(long)]
    trash: bool,
}

#[derive(Default, Serialize)]
struct Amount {
    photos: u64,
    bytes: u64,
}

impl Amount {
    fn add(&mut self, bytes: u64) {
        self.photos += 1;
        self.bytes += bytes;
    }
}

#[derive(Default, Serialize)]
struct Total {
    #[serde(flatten)]
    current: Amount,
    #[serde(skip_serializing_if = "Option::is_none")]
    old_versions: Option<Amount>,
}

impl DiskUsage {
    pub async fn run(self) -> Result<()> {
        let client = self.scope.front.client()?;
        let prefix = self.scope.prefix()?;
        let mut total = Total::default();
        if self.trash {
            let measured = trash::measure(&client, prefix.as_ref()).await?;
            total.current = Amount { photos: measured.photos, bytes: measured.bytes };
            self.scope.format.show(&total, describe)?;
            ensure!(measured.unreachable_volumes.is_empty(), trash::left_out(&measured));
            return Ok(());
        }
        let prefix = prefix.unwrap_or(Prefix::Keys(String::new()));
        if let Prefix::Keys(start) = &prefix {
            keys_under(&client, start, async |photo| {
                total.current.add(photo.size);
                Ok(())
            })
            .await?;
        }
        for (bucket, start) in buckets_under(&client, &prefix).await? {
            objects_under(&client, &bucket, &start, Versions::All, async |object| {
                match object.is_current {
                    true => total.current.add(object.size),
                    false => total.old_versions.get_or_insert_default().add(object.size),
                }
                Ok(())
            })
            .await?;
        }
        self.scope.format.show(&total, describe)
    }
}

fn describe(Total { current, old_versions }: &Total) -> String {
    let text = format!("{} photo(s), {}", current.photos, ByteSize(current.bytes));
    match old_versions {
        Some(old) => format!("{text}; and {} old version(s), {}", old.photos, ByteSize(old.bytes)),
        None => text,
    }
}
