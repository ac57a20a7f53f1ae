//! `hayloft empty-trash`.

use anyhow::{Result, ensure};
use hayloft_client::{Client, Error, TrashTotal, VolumeId};
use hayloft_common::model::units::ByteSize;

use super::plan::Consent;
use crate::commands::front::Front;
use crate::commands::patience::patiently;
use crate::commands::prefix::Prefix;
use crate::output::{Format, spinner};

#[derive(clap::Args)]
pub struct EmptyTrash {
    /// Only keys that start with this, or the objects under s3://BUCKET/…
    #[arg(long, value_name = "TEXT", value_parser = Prefix::not_empty)]
    prefix: Option<Prefix>,
    #[command(flatten)]
    consent: Consent,
    #[command(flatten)]
    front: Front,
    #[command(flatten)]
    format: Format,
}

/// Adds up the stretches in which the server goes through the trash.
async fn sum(
    prefix: Option<&Prefix>,
    stretch: impl AsyncFn(Option<&str>, Option<&str>, Option<&str>) -> Result<TrashTotal, Error>,
) -> Result<TrashTotal> {
    let (bucket, start) = prefix.map(Prefix::in_one_place).transpose()?.unzip();
    let mut total = TrashTotal::default();
    loop {
        let after = total.next.as_deref();
        let part = patiently(async || Ok(stretch(bucket.flatten(), start, after).await?)).await?;
        total.photos += part.photos;
        total.bytes += part.bytes;
        total.locked += part.locked;
        total.mark = total.mark.max(part.mark);
        total.unreachable_volumes.extend(part.unreachable_volumes);
        total.next = part.next;
        if total.next.is_none() {
            return Ok(total);
        }
    }
}

pub async fn measure(client: &Client, prefix: Option<&Prefix>) -> Result<TrashTotal> {
    sum(prefix, async |bucket, start, after| client.measure_trash(bucket, start, after).await).await
}

pub fn left_out(total: &TrashTotal) -> String {
    let volumes = Vec::from_iter(total.unreachable_volumes.iter().map(VolumeId::to_string));
    format!("the trash of volume {} cannot be read now, and is left out", volumes.join(", "))
}

fn in_words(total: &TrashTotal) -> String {
    format!("{} photo(s) of {}", total.photos, ByteSize(total.bytes))
}

impl EmptyTrash {
    pub async fn run(self) -> Result<()> {
        let client = self.front.client()?;
        let mut total = measure(&client, self.prefix.as_ref()).await?;
        let deed = format!("delete the {} in the trash for good", in_words(&total));
        if total.photos > 0 && !self.consent.dry_run {
            self.consent.confirm(&deed)?;
            let _spinner = spinner("emptying");
            let up_to = Some(total.mark);
            total = sum(self.prefix.as_ref(), async |bucket, start, after| {
                client.empty_trash(bucket, start, up_to, after).await
            })
            .await?;
        }
        self.format.show(&total, |total| match self.consent.dry_run {
            true => format!("Would {deed}. Nothing was changed"),
            false => format!("Deleted {} for good", in_words(total)),
        })?;
        ensure!(total.unreachable_volumes.is_empty(), left_out(&total));
        ensure!(
            total.locked == 0,
            "{} version(s) stay until their time is up, since their bucket has object lock",
            total.locked
        );
        Ok(())
    }
}
