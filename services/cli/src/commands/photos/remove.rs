//! `hayloft rm`.

use anyhow::{Result, ensure};
use hayloft_client::{Client, Cookie, Fault, Target};
use hayloft_common::model::s3::PHOTOS;

use super::names::{Name, key_of, keys_under};
use super::plan::{Consent, Step, carry_out};
use super::remove_objects::{Plan, Removal, Selection, Shown, Versioning};
use crate::commands::front::Front;
use crate::commands::prefix::{Prefix, after_scheme};
use crate::commands::s3_server::S3Server;
use crate::output::say;

#[derive(clap::Args)]
pub struct Remove {
    /// Keys, s3://BUCKET/KEY, or the urls or addresses that their uploads returned
    #[arg(required_unless_present = "prefix")]
    photos: Vec<Name>,
    /// Every key that starts with this, or every object under s3://BUCKET/…
    #[arg(long, value_name = "TEXT", value_parser = prefix_to_remove, conflicts_with_all = ["photos", "cookie"])]
    prefix: Option<Prefix>,
    /// The key's cookie. Left out, it is looked up with the token
    #[arg(long)]
    cookie: Option<Cookie>,
    /// Skip the trash. In a bucket, also end each key's old versions and unfinished uploads
    #[arg(long)]
    purge: bool,
    #[command(flatten)]
    consent: Consent,
    #[command(flatten)]
    front: Front,
}

/// Named as a bucket, `photos` has unfinished uploads like any other.
fn prefix_to_remove(text: &str) -> Result<Prefix, Fault> {
    Ok(match Prefix::not_empty(text)? {
        Prefix::Keys(start) if after_scheme(text).is_some() => {
            Prefix::Objects { bucket: PHOTOS.into(), start }
        }
        prefix => prefix,
    })
}

fn count(plan: &Plan) -> usize {
    plan.photos.len() + plan.uploads.len() + plan.markers.len()
}

/// What there is beside the photos, as the end of a sentence.
fn leftovers(uploads: usize, markers: usize) -> String {
    let counts = [(uploads, "unfinished upload(s)"), (markers, "delete marker(s)")];
    let present = counts.into_iter().filter(|&(count, _)| count > 0);
    present.map(|(count, what)| format!(", and {count} {what}")).collect()
}

impl Remove {
    async fn plan_objects(
        &self,
        client: &Client,
        s3: &S3Server,
        selection: Selection<'_>,
        plan: &mut Plan,
    ) -> Result<()> {
        match self.purge {
            true => selection.plan_purge(client, s3, plan).await,
            false => selection.plan_delete(client, s3, plan).await,
        }
    }

    /// A key that a prefix gives keeps its new photo, if it is replaced after it was shown.
    async fn plan(&self, client: &Client, s3: &S3Server) -> Result<Plan> {
        let mut plan = Plan::default();
        for photo in &self.photos {
            if let (Name::Object { bucket, key }, None) = (photo, self.cookie) {
                let before = count(&plan);
                let selection = Selection { bucket, start: key, is_exact: true };
                self.plan_objects(client, s3, selection, &mut plan).await?;
                ensure!(
                    count(&plan) > before,
                    "the bucket {bucket} has no object with the key {key:?}"
                );
                continue;
            }
            let target = photo.target(self.cookie, &self.front).await?;
            let name = match &target {
                Target::Key(key, _) => key.to_string(),
                Target::Address(address) => address.path(),
            };
            plan.photos.push(Step { name, bytes: None, target: Removal::Photo(target) });
        }
        let Some(prefix) = &self.prefix else { return Ok(plan) };
        match prefix.in_one_place()? {
            (Some(bucket), start) => {
                let selection = Selection { bucket, start, is_exact: false };
                self.plan_objects(client, s3, selection, &mut plan).await?;
            }
            (None, start) => {
                keys_under(client, start, async |photo| {
                    let name = key_of(&photo);
                    // By address, it would uncover the version before.
                    let key = Target::Key(name.parse()?, photo.cookie);
                    let target = Removal::Listed { key, etag: photo.etag };
                    plan.photos.push(Step { name, bytes: Some(photo.size), target });
                    Ok(())
                })
                .await?
            }
        }
        let hint = if self.purge { "; `hayloft empty-trash` ends what was deleted" } else { "" };
        ensure!(count(&plan) > 0, "no key starts with {prefix}{hint}");
        Ok(plan)
    }

    fn deed(&self, plan: &Plan) -> String {
        if self.purge {
            format!("delete {{}} for good{}", leftovers(plan.uploads.len(), plan.markers.len()))
        } else if plan.versioning == Versioning::Suspended {
            "delete {}. Where versioning is suspended, those with no version id go to the trash"
                .to_owned()
        } else if plan.versioning == Versioning::Enabled {
            "delete {}, which a bucket with versioning keeps as old versions".to_owned()
        } else {
            "move {} to the trash, unless the server has that turned off".to_owned()
        }
    }

    pub async fn run(self) -> Result<()> {
        let client = self.front.client()?;
        let s3 = S3Server::hayloft(&self.front)?;
        let plan = self.plan(&client, &s3).await?;
        let remove = async |removal: &Removal| match removal {
            Removal::Photo(target) if self.purge => Ok(client.purge(target).await?),
            Removal::Photo(target) => Ok(client.delete(target).await?),
            Removal::Listed { key, etag } => {
                Ok(client.remove_if_match(key, etag, self.purge).await?)
            }
            Removal::ThroughS3 { place, query, shown } => {
                let conditions = shown.as_ref().map(Shown::conditions).transpose()?;
                s3.delete(&place.bucket, &place.key, query, conditions.unwrap_or_default()).await
            }
        };
        if let ([_], [step], 1) = (&self.photos[..], &plan.photos[..], count(&plan))
            && !self.consent.dry_run
        {
            return remove(&step.target).await;
        } else if !self.consent.ask(&self.deed(&plan), &plan.photos)? {
            return Ok(());
        }
        let photos = carry_out(&plan.photos, &remove).await?.len();
        let uploads = carry_out(&plan.uploads, &remove).await?.len();
        let remove_marker = async |marker: &Removal| match marker {
            Removal::ThroughS3 { place, .. }
                if photos < plan.photos.len()
                    && Selection::has_a_version(&client, place).await? =>
            {
                Ok(false)
            }
            _ => remove(marker).await.map(|()| true),
        };
        let markers = carry_out(&plan.markers, remove_marker).await?;
        let removed = markers.iter().filter(|&&is_removed| is_removed).count();
        say(&format!("Deleted {photos} photo(s){}", leftovers(uploads, removed)))?;
        let failed = count(&plan) - photos - uploads - markers.len();
        ensure!(failed == 0, "{failed} could not be deleted");
        Ok(())
    }
}
