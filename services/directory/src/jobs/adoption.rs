//! Gives the needles that a rebuild finds to their keys.
//!
//! Of two live needles of one key the newer wins, and the other goes to the trash. But an upload
//! that has lost a race for the key is newer too, until it ends its needle. Nothing else tells it
//! from one that was acknowledged, so the choice waits for as long as that can take. A needle that
//! is queued for deletion gets no key, which would then name a deleted photo.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, TryStreamExt};
use hayloft_common::model::fault::Fault;
use hayloft_common::model::format::Format;
use hayloft_common::model::ids::{Address, BucketId};
use hayloft_common::model::needle::{Head, Version};
use hayloft_common::model::s3::{Label, ObjectKey, ObjectRow};
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::labels::{self, Object};

use crate::catalog::Catalog;
use crate::cluster::ControlPlane;
use crate::cluster::map::Cluster;

const KEYS_AT_ONCE: usize = 128;
/// Within this, an upload that has lost a race for its key has ended its needle.
const UPLOAD_TIME_MAX: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Adoption {
    Decided,
    /// Some key has to be looked at again.
    Postponed,
}

/// What has become of the needle that a key has now.
enum Rival {
    Live,
    WrittenOff,
    /// Deleted at that version. One that its volume lacks counts as gone.
    Ended(Version),
}

pub struct Adopter {
    control: Arc<ControlPlane>,
    catalog: Arc<Catalog>,
    /// By then no upload from before the rebuild is under way, whatever the wall clocks say.
    uploads_end: Instant,
}

impl Adopter {
    /// For a Directory to which no Cache has been speaking.
    pub fn new(control: Arc<ControlPlane>, catalog: Arc<Catalog>) -> Self {
        Self { control, catalog, uploads_end: Instant::now() }
    }

    pub fn expect_uploads_under_way(&mut self) {
        self.uploads_end = Instant::now() + UPLOAD_TIME_MAX;
    }

    fn may_be_under_way(&self, created: Timestamp) -> bool {
        Instant::now() < self.uploads_end && created > Timestamp::now().minus(UPLOAD_TIME_MAX)
    }

    pub async fn adopt_all(
        &self,
        needles: Vec<(Address, Head, Version)>,
    ) -> Result<Adoption, Fault> {
        let mut keys = BTreeMap::<_, Vec<ObjectRow>>::new();
        for (address, head, version) in needles {
            if let Some(Label::Bucket(identity)) = labels::label(&head.metadata) {
                if identity.id == BucketId::PHOTOS {
                    self.restore_format().await?;
                }
                self.catalog.buckets.registry.adopt(identity, address).await?;
            }
            // One that seems to have expired too, since the clock may be wrong.
            if let Some(Object { bucket, key, row }) = labels::object(address, &head, version) {
                if bucket == BucketId::PHOTOS && !row.info.is_plain() {
                    self.restore_format().await?;
                }
                keys.entry((bucket, key)).or_default().push(row);
            }
        }
        let adoptions =
            Vec::from_iter(keys.into_iter().map(|((id, key), rows)| self.adopt_key(id, key, rows)));
        let outcomes = futures_util::stream::iter(adoptions).buffer_unordered(KEYS_AT_ONCE);
        Ok(outcomes.try_collect::<Vec<_>>().await?.into_iter().max().unwrap_or(Adoption::Decided))
    }

    /// For a needle that was written after the format rose. The database may be a copy from before.
    async fn restore_format(&self) -> Result<(), Fault> {
        if self.control.topology.current().root.format >= Format::ONE_CATALOG {
            return Ok(());
        }
        self.control.topology.edit(Cluster::raise_format).await
    }

    async fn rival(&self, address: Address) -> Result<Rival, Fault> {
        let route = self.control.stores.route(address.volume)?;
        if route.membership.is_written_off() {
            return Ok(Rival::WrittenOff);
        }
        let standings = route.any(vec![address.needle], |store, at| store.standings(at)).await?;
        if standings.iter().any(|it| it.is_live()) {
            return Ok(Rival::Live);
        }
        Ok(Rival::Ended(standings.iter().find_map(|it| it.deleted_at()).unwrap_or(Version::FINAL)))
    }

    /// One version at a time, so that each meets its rival.
    async fn adopt_key(
        &self,
        bucket: BucketId,
        key: ObjectKey,
        rows: Vec<ObjectRow>,
    ) -> Result<Adoption, Fault> {
        let versions = &self.catalog.buckets.versions;
        let mut adoption = Adoption::Decided;
        for row in rows {
            if self.catalog.is_queued(row.address, row.bound_at).await? {
                continue;
            }
            let held = versions.find(bucket, &key, Some(row.info.version_id())).await?;
            let held = held.map(|it| it.row).filter(|held| held.address != row.address);
            if let Some(held) = held
                && let is_early = self.may_be_under_way(held.created.max(row.created))
                && (is_early || held.info.sequence >= row.info.sequence)
            {
                match self.rival(held.address).await? {
                    Rival::Live if is_early => {
                        adoption = Adoption::Postponed;
                        continue;
                    }
                    Rival::Live | Rival::WrittenOff => {}
                    // An old catalog may have a newer version that has been deleted, and this one restored.
                    Rival::Ended(deleted_at) => {
                        let needle = (held.address.volume, held.address.needle);
                        let sequence = Some(held.info.sequence);
                        versions.unbind(bucket, &key, sequence, needle, deleted_at).await?;
                    }
                }
            }
            versions.adopt(bucket, &key, row).await?;
        }
        Ok(adoption)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::buckets::tests::{key, photo};
    use crate::metadata::Redb;

    #[tokio::test(flavor = "multi_thread")]
    async fn a_needle_that_the_sweep_has_taken_gets_no_key() {
        let folder = tempfile::tempdir().unwrap();
        let engine = Arc::new(Redb::open(folder.path()).await.unwrap());
        let catalog = Arc::new(Catalog::new(engine.clone()));
        let adopter =
            Adopter::new(ControlPlane::with_no_nodes(engine).await.into(), catalog.clone());
        let Address { volume, needle, .. } = photo(1).address;
        assert!(catalog.claim(volume, needle, Version::default()).await.unwrap());
        for (needle, has_key) in [(1, false), (2, true)] {
            adopter.adopt_key(BucketId::PHOTOS, key(needle), vec![photo(needle)]).await.unwrap();
            let found = catalog.buckets.versions.find(BucketId::PHOTOS, &key(needle), None).await;
            assert_eq!(found.unwrap().is_some(), has_key);
        }
    }
}
