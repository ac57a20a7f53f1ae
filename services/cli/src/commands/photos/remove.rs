//! `hayloft rm`.

use super::names::some_prefix;
use super::names::{Name, key_of, keys_under};
use super::plan::{Consent, Step, carry_out};
use crate::commands::front::Front;
use crate::output::say;
use anyhow::Result;
use anyhow::ensure;
use hayloft_client::{Client, Cookie, Target};

#[derive(clap::Args)]
pub struct Remove {
    /// Keys, or the urls or addresses that their uploads returned
    #[arg(required_unless_present = "prefix")]
    photos: Vec<Name>,
    /// Every key that starts with this
    #[arg(long, value_name = "TEXT", value_parser = some_prefix, conflicts_with_all = ["photos", "cookie"])]
    prefix: Option<String>,
    /// The key's cookie. Left out, it is looked up with the token
    #[arg(long)]
    cookie: Option<Cookie>,
    /// Skip the trash
    #[arg(long)]
    purge: bool,
    #[command(flatten)]
    consent: Consent,
    #[command(flatten)]
    front: Front,
}

impl Remove {
    /// A prefix gives addresses, so a key that is replaced after it was shown keeps its new photo.
    async fn plan(&self, client: &Client) -> Result<Vec<Step<Target>>> {
        let mut steps = Vec::new();
        for photo in &self.photos {
            let target = photo.target(self.cookie, &self.front).await?;
            let name = match &target {
                Target::Key(key, _) => key.to_string(),
                Target::Address(address) => address.path(),
            };
            steps.push(Step { name, bytes: None, target });
        }
        if let Some(prefix) = &self.prefix {
            keys_under(client, prefix, async |photo| {
                steps.push(Step {
                    name: key_of(&photo),
                    bytes: Some(photo.size),
                    target: Target::Address(photo.address.parse()?),
                });
                Ok(())
            })
            .await?;
            ensure!(!steps.is_empty(), "no key starts with {prefix:?}");
        }
        Ok(steps)
    }

    pub async fn run(self) -> Result<()> {
        let client = self.front.client()?;
        let steps = self.plan(&client).await?;
        let remove = async |target: &Target| {
            if self.purge { client.purge(target).await } else { client.delete(target).await }
        };
        if self.photos.len() == 1 && !self.consent.dry_run {
            return Ok(remove(&steps[0].target).await?);
        } else if !self
            .consent
            .ask(if self.purge { "delete {} for good" } else { "move {} to the trash" }, &steps)?
        {
            return Ok(());
        }
        let deleted = carry_out(&steps, remove).await?.len();
        say(&format!("Deleted {deleted} photo(s)"))?;
        ensure!(deleted == steps.len(), "{} could not be deleted", steps.len() - deleted);
        Ok(())
    }
}
