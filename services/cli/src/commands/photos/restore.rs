//! `hayloft restore`.

use super::names::{Name, Versions, buckets_under, key_of, keys_under, objects_under, trash_page};
use super::plan::{Consent, Step, carry_out};
use super::put::describe;
use crate::commands::front::Front;
use crate::commands::prefix::Prefix;
use crate::output::Format;
use anyhow::ensure;
use anyhow::{Context, Result};
use hayloft_client::{Address, Client, Photo, Target, TrashedPhoto};
use std::collections::BTreeMap;

#[derive(clap::Args)]
pub struct Restore {
    /// Addresses from `ls --trash`, or keys or s3://BUCKET/KEY, for the photo last deleted from each
    #[arg(required_unless_present = "prefix")]
    photos: Vec<Name>,
    /// Every key that starts with this, or with s3://BUCKET/…, and has no photo now
    #[arg(long, value_name = "TEXT", value_parser = Prefix::not_empty, conflicts_with = "photos")]
    prefix: Option<Prefix>,
    #[command(flatten)]
    consent: Consent,
    #[command(flatten)]
    front: Front,
    #[command(flatten)]
    format: Format,
}

/// A key, and its bucket unless it is native.
type Place = (Option<String>, String);

fn place_of(photo: &Photo) -> Option<Place> {
    match &photo.object {
        Some(name) => Some((Some(name.bucket.clone().unwrap_or_default()), name.key.clone())),
        None => Some((None, photo.key.as_ref()?.to_string())),
    }
}

async fn last_deleted(
    client: &Client,
    is_wanted: impl Fn(&Photo) -> bool,
) -> Result<BTreeMap<Place, TrashedPhoto>> {
    let mut place = Some(None::<String>);
    let mut found = BTreeMap::new();
    while let Some(after) = place {
        let page = trash_page(client, after.as_deref()).await?;
        for trashed in page.photos {
            let Some(key) = place_of(&trashed.photo) else { continue };
            let is_later = |known: &TrashedPhoto| {
                (&known.restorable_until, &known.photo.created)
                    <= (&trashed.restorable_until, &trashed.photo.created)
            };
            if is_wanted(&trashed.photo) && found.get(&key).is_none_or(is_later) {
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
            let mut found = last_deleted(client, |photo| prefix.has(photo)).await?;
            if let Prefix::Keys(start) = prefix {
                keys_under(client, start, async |photo| {
                    found.remove(&(None, key_of(&photo)));
                    Ok(())
                })
                .await?;
            }
            for (bucket, start) in buckets_under(client, prefix).await? {
                objects_under(client, &bucket, &start, Versions::Current, async |object| {
                    found.remove(&(object.name.bucket, object.name.key));
                    Ok(())
                })
                .await?;
            }
            ensure!(!found.is_empty(), "the trash has nothing to restore under {prefix}");
            return found.values().map(step).collect();
        }
        let mut steps = Vec::new();
        let mut places = std::collections::BTreeSet::<Place>::new();
        for photo in &self.photos {
            match photo {
                Name::Url(Target::Address(address)) => {
                    steps.push(Step { name: address.path(), bytes: None, target: *address })
                }
                Name::Key(key) | Name::Url(Target::Key(key, _)) => {
                    places.insert((None, key.to_string()));
                }
                Name::Object { bucket, key } => {
                    places.insert((Some(bucket.clone()), key.clone()));
                }
            }
        }
        if !places.is_empty() {
            let is_named = |photo: &Photo| place_of(photo).is_some_and(|it| places.contains(&it));
            let found = last_deleted(client, is_named).await?;
            for place @ (bucket, key) in &places {
                let hint = match bucket {
                    Some(_) => "; with versioning, remove its delete marker with an S3 client",
                    None => "",
                };
                let missing = || format!("the trash has no photo with the key {key:?}{hint}");
                steps.push(step(found.get(place).with_context(missing)?)?);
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
        let photos = carry_out(&steps, async |address| Ok(client.restore(*address).await?)).await?;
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
