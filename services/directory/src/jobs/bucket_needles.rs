//! Stores a bucket's needle again once its volume has been written off, so that a rebuild still finds
//! the bucket's name and owner.

use std::sync::Arc;
use std::time::Duration;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::Sequence;
use hayloft_common::model::needle::Fate;
use hayloft_common::model::s3::Bucket;
use hayloft_common::model::s3::Label;
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::buckets::{BucketRef, SaveBucket};
use hayloft_common::runtime::jobs::{Job, Step};

use super::markers::MarkerWriter;
use crate::catalog::Catalog;
use crate::catalog::buckets::decision;
use crate::cluster::ControlPlane;

const INTERVAL: Duration = Duration::from_secs(1);

pub struct BucketNeedles {
    pub control: Arc<ControlPlane>,
    pub catalog: Arc<Catalog>,
    pub writer: MarkerWriter,
    /// At the last look: how many volumes were written off, and when the last merge was.
    pub seen: (usize, Option<Timestamp>),
}

impl Job for BucketNeedles {
    async fn step(&mut self) -> Result<Step, Fault> {
        let cluster = self.control.topology.current();
        let registry = &self.catalog.buckets.registry;
        if !self.control.leadership.holds() {
            return Ok(Step::Idle(INTERVAL));
        }
        let lost: Vec<_> = cluster
            .volumes
            .values()
            .filter(|it| it.membership.is_written_off())
            .map(|it| it.id)
            .collect();
        let seen = (lost.len(), cluster.root.last_merge.as_ref().map(|merge| merge.at));
        if seen == self.seen || self.control.trust.check().await.is_err() {
            return Ok(Step::Idle(INTERVAL));
        }
        for identity in registry.all_identities().await? {
            let bucket = registry.get(BucketRef::Id(identity.id)).await?;
            let needs_one = |it: &Bucket| match it.needle {
                Some(needle) => lost.contains(&needle.volume),
                None => !it.is_photos() && seen.1.is_some(),
            };
            let Some(mut bucket) = bucket.filter(needs_one) else { continue };
            bucket.identity.sequence = Sequence::after(Some(bucket.identity.sequence));
            let (needle, _) =
                self.writer.store_label(&Label::Bucket(bucket.identity.clone())).await?;
            bucket.needle = Some(needle);
            if decision(registry.save(SaveBucket { bucket, is_new: false }).await)?.is_err() {
                self.control
                    .memberships
                    .record_fates(
                        &self.control.stores.route(needle.volume)?,
                        vec![(needle.needle, Fate::Gone)],
                    )
                    .await?;
                return Ok(Step::Idle(INTERVAL));
            }
        }
        self.seen = seen;
        Ok(Step::Idle(INTERVAL))
    }
}
