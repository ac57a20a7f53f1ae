//! `hayloft restore`.

use super::names::some_prefix;
use super::names::{Name, key_of, keys_under, trash_page};
use super::plan::{Consent, Step, carry_out};
use super::put::describe;
use crate::commands::front::Front;
use crate::output::Format;
use anyhow::ensure;
use anyhow::{Context, Result};
use hayloft_client::{Address, Client, Target, TrashedPhoto};
use std::collections::BTreeMap;

#[derive(clap::Args)]
pub struct Restore {
    /// Addresses from `ls --trash`, or keys or s3://BUCKET/KEY, for the photo last deleted from each
    #[arg(required_unless_present = "prefix")]
    photos: Vec<Name>,
    /// Every key that starts with this and has no photo now
    #[arg(long, value_name = "TEXT", value_parser = some_prefix, conflicts_with = "photos")]
    prefix: Option<String>,
    #[command(flatten)]
    consent: Consent,
    #[command(flatten)]
    front: Front,
    #[command(flatten)]
    format: Format,
}

async fn last_deleted(
    client: &Client,
    is_wanted: impl Fn(&str) -> bool,
) -> Result<BTreeMap<String, TrashedPhoto>> {
    let (mut place, mut found) = (Some(None::<String>), BTreeMap::<String, TrashedPhoto>::new());
    while let Some(after) = place {
        let page = trash_page(client, after.as_deref()).await?;
        for trashed in page.photos {
            let key = key_of(&trashed.photo);
            let is_later = |known: &TrashedPhoto| {
                (&known.restorable_until, &known.photo.created)
                    <= (&trashed.restorable_until, &trashed.photo.created)
            };
            if is_wanted(&key) && found.get(&key).is_none_or(is_later) {
                found.insert(key, trashed);
            }
        }
        place = page.next.map(Some);
    }
    Ok(found)
}

fn step(TrashedPhoto { photo, .. }: &TrashedPhoto) -> Result<Step<Address>> {
    Ok(Step { name: key_of(photo), bytes: Some(photo.size), target: photo.address.parse()? })
}

impl Restore {
    async fn plan(&self, client: &Client) -> Result<Vec<Step<Address>>> {
        if let Some(prefix) = &self.prefix {
            let mut found = last_deleted(client, |key| key.starts_with(prefix)).await?;
            keys_under(client, prefix, async |photo| {
                found.remove(&key_of(&photo));
                Ok(())
            })
            .await?;
            ensure!(!found.is_empty(), "the trash has nothing to restore under {prefix:?}");
            return found.values().map(step).collect();
        }
        let (mut steps, mut keys) = (Vec::new(), std::collections::BTreeSet::new());
        for photo in &self.photos {
            match photo {
                Name::Url(Target::Address(address)) => {
                    steps.push(Step { name: address.path(), bytes: None, target: *address })
                }
                Name::Key(key) | Name::Url(Target::Key(key, _)) => _ = keys.insert(key.as_str()),
            }
        }
        if !keys.is_empty() {
            let found = last_deleted(client, |key| keys.contains(key)).await?;
            for &key in &keys {
                steps.push(step(
                    found
                        .get(key)
                        .with_context(|| format!("the trash has no photo with the key {key:?}"))?,
                )?);
            }
        }
        Ok(steps)
    }

    pub async fn run(self) -> Result<()> {
        let client = self.front.client()?;
        let steps = self.plan(&client).await?;
        if self.photos.len() == 1 && !self.consent.dry_run {
            return self.format.show(&client.restore(steps[0].target).await?, describe);
        } else if !self.consent.ask("restore {}", &steps)? {
            return Ok(());
        }
        let photos = carry_out(&steps, async |address| client.restore(*address).await).await?;
        self.format.show(&serde_json::json!({"photos": photos}), |_| {
            format!("Restored {} photo(s)", photos.len())
        })?;
        ensure!(
            photos.len() == steps.len(),
            "{} could not be restored",
            steps.len() - photos.len()
        );
        Ok(())
    }
}
