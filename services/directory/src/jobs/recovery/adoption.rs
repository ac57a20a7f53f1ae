//! Gives the needles that a rebuild finds to their keys.
//!
//! Of two live needles of one key the newer wins, and the other goes to lost-and-found. A needle that is
//! on record as having left its key gets none.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt};
use hayloft_common::model::fault::Fault;
use hayloft_common::model::format::Format;
use hayloft_common::model::ids::{Address, BucketId};
use hayloft_common::model::needle::{Head, Version};
use hayloft_common::model::s3::{Label, ObjectKey, ObjectRow};
use hayloft_common::protocol::labels::{self, Object};

use hayloft_common::protocol::lost::{LostRow, Reason};

use crate::catalog::Catalog;
use crate::cluster::ControlPlane;
use crate::cluster::map::Cluster;

const KEYS_AT_ONCE: usize = 128;

pub struct Adopter {
    control: Arc<ControlPlane>,
    catalog: Arc<Catalog>,
}

impl Adopter {
    pub fn new(control: Arc<ControlPlane>, catalog: Arc<Catalog>) -> Self {
        Self { control, catalog }
    }

    pub async fn adopt_all(&self, needles: Vec<(Address, Head, Version)>) -> Result<(), Fault> {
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
        outcomes.try_collect().await
    }

    /// For needles that a log has not led to. Its holders had every change of a bucket before it was
    /// acknowledged, so the sweep takes a bucket's needle.
    pub async fn put_to_judgement(
        &self,
        needles: Vec<(Address, Head, Version)>,
    ) -> Result<(), Fault> {
        let objects =
            needles.iter().filter_map(|(address, head, at)| labels::object(*address, head, *at));
        let as_item =
            |Object { bucket, key, row }| LostRow { bucket, key, row, reason: Reason::Unjudged };
        let items = futures_util::stream::iter(Vec::from_iter(objects.map(as_item))).map(Ok);
        let lost = &self.catalog.buckets.lost;
        let add = |item: LostRow| async move { lost.add(&item).await.map(drop) };
        items.try_for_each_concurrent(KEYS_AT_ONCE, add).await
    }

    /// For a needle that was written after the format rose. The database may be a copy from before.
    async fn restore_format(&self) -> Result<(), Fault> {
        if self.control.topology.current().root.format >= Format::ONE_CATALOG {
            return Ok(());
        }
        self.control.topology.edit(Cluster::raise_format).await
    }

    /// The version at which the needle was deleted, if it was. One that its volume lacks counts as gone.
    async fn deleted_at(&self, address: Address) -> Result<Option<Version>, Fault> {
        let route = self.control.stores.route(address.volume)?;
        if route.membership.is_written_off() {
            return Ok(None);
        }
        let standings = route.any(vec![address.needle], |store, at| store.standings(at)).await?;
        if standings.iter().any(|it| it.is_live()) {
            return Ok(None);
        }
        Ok(Some(standings.iter().find_map(|it| it.deleted_at()).unwrap_or(Version::FINAL)))
    }

    /// One version at a time, so that each meets its rival.
    async fn adopt_key(
        &self,
        bucket: BucketId,
        key: ObjectKey,
        rows: Vec<ObjectRow>,
    ) -> Result<(), Fault> {
        let versions = &self.catalog.buckets.versions;
        for row in rows {
            if self.catalog.is_queued(row.address, row.bound_at).await?
                || self.catalog.is_claimed(row.address, row.bound_at).await?
            {
                continue;
            }
            let held = versions.find(bucket, &key, Some(row.info.version_id())).await?;
            let held = held.map(|it| it.row).filter(|held| held.address != row.address);
            // An old catalog may have a version that has been deleted since.
            if let Some(held) = held
                && let Some(deleted_at) = self.deleted_at(held.address).await?
            {
                let needle = (held.address.volume, held.address.needle);
                versions.unbind(bucket, &key, Some(held.info.sequence), needle, deleted_at).await?;
            }
            versions.adopt(bucket, &key, row, Reason::Outranked).await?;
        }
        Ok(())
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
