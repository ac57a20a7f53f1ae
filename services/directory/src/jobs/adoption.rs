//! Gives the needles that a rebuild finds to their keys.
//!
//! Of two live needles of one key the newer wins, and the other goes to the trash. But an upload
//! that has lost a race for the key is newer too, until it ends its needle. Nothing else tells it
//! from one that was acknowledged, so the choice waits for as long as that can take. A needle that
//! is queued for deletion displaces nothing, or the key would lose both.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, TryStreamExt};
use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{Address, BucketId};
use hayloft_common::model::key::Key;
use hayloft_common::model::needle::{Head, Version};
use hayloft_common::model::s3::{Label, ObjectKey, ObjectRow};
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::directory::{BindRequest, Bound, Row};
use hayloft_common::protocol::labels;

use super::sweep::remove_dangling;
use crate::catalog::{Catalog, Owner};
use crate::cluster::ControlPlane;
use crate::metadata::schema::{self, TRIES_MAX};

const KEYS_AT_ONCE: usize = 128;
/// Fewer, since each of their commits takes several reads.
const OBJECTS_AT_ONCE: usize = 32;
/// Within this, an upload that has lost a race for its key has ended its needle.
const UPLOAD_TIME_MAX: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Adoption {
    Decided,
    /// Some key has to be looked at again.
    Postponed,
}

/// What has become of the needle that a key has now.
#[derive(PartialEq, Eq)]
enum Rival {
    Live,
    WrittenOff,
    NotLive,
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
        let (mut keys, mut objects) = (Vec::new(), BTreeMap::<_, Vec<ObjectRow>>::new());
        for (address, head, version) in needles {
            match labels::label(&head.metadata) {
                Some(Label::Bucket(identity)) => {
                    self.catalog.buckets.registry.adopt(identity, address).await?
                }
                Some(Label::Object { bucket, key, info }) => {
                    let row = ObjectRow::of(address, &head, version, info);
                    objects.entry((bucket, key)).or_default().push(row);
                }
                // One that seems to have expired too, since the clock may be wrong.
                None => {
                    let (key, row) = Row::of(address, &head, version);
                    keys.extend(key.map(|key| self.adopt_key(key, row)));
                }
            }
        }
        let objects: Vec<_> =
            objects.into_iter().map(|((id, key), rows)| self.adopt_object(id, key, rows)).collect();
        Ok(run(keys, KEYS_AT_ONCE).await?.max(run(objects, OBJECTS_AT_ONCE).await?))
    }

    async fn rival(&self, address: Address) -> Result<Rival, Fault> {
        let route = self.control.stores.route(address.volume)?;
        if route.membership.is_written_off() {
            return Ok(Rival::WrittenOff);
        }
        let standings = route.any(vec![address.needle], |store, at| store.standings(at)).await?;
        Ok(if standings.iter().any(|it| it.is_live()) { Rival::Live } else { Rival::NotLive })
    }

    async fn adopt_key(&self, key: Key, row: Row) -> Result<Adoption, Fault> {
        let age = |row: &Row| (row.created, row.address.volume, row.address.needle);
        for _ in 0..TRIES_MAX {
            let held = self.catalog.row_even_expired(&key).await?;
            let held = held.filter(|held| held.address != row.address);
            if let Some(held) = &held {
                if self.catalog.is_queued(row.address, row.version).await? {
                    return Ok(Adoption::Decided);
                }
                let is_early = self.may_be_under_way(held.created.max(row.created));
                let is_older = age(&row) < age(held);
                if is_early || is_older {
                    match self.rival(held.address).await? {
                        Rival::Live if is_early => return Ok(Adoption::Postponed),
                        Rival::Live if is_older => {
                            let Address { volume, needle, .. } = row.address;
                            self.catalog.claim(volume, needle, row.version).await?;
                            return Ok(Adoption::Decided);
                        }
                        Rival::WrittenOff if is_older => return Ok(Adoption::Decided),
                        _ => {}
                    }
                }
            }
            let expect = held.filter(|held| !held.is_expired()).map(|held| held.address);
            let request = BindRequest { key: key.clone(), row: row.clone(), expect };
            if self.catalog.bind(request, true).await? != Bound::Unexpected {
                return Ok(Adoption::Decided);
            }
        }
        Err(schema::contended())
    }

    /// One version at a time, so that each meets its rival.
    async fn adopt_object(
        &self,
        bucket: BucketId,
        key: ObjectKey,
        rows: Vec<ObjectRow>,
    ) -> Result<Adoption, Fault> {
        let (versions, mut adoption) = (&self.catalog.buckets.versions, Adoption::Decided);
        for row in rows {
            let held = versions.find(bucket, &key, Some(row.info.version_id())).await?;
            let held = held.map(|it| it.row).filter(|held| held.address != row.address);
            if held.is_some() && self.catalog.is_queued(row.address, row.bound_at).await? {
                continue;
            }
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
                    Rival::NotLive => {
                        let route = self.control.stores.route(held.address.volume)?;
                        let owner = Owner::Object(bucket, key.clone(), held.info.sequence);
                        remove_dangling(&self.catalog, &route, &[(held.address.needle, owner)])
                            .await?;
                    }
                }
            }
            versions.adopt(bucket, &key, row).await?;
        }
        Ok(adoption)
    }
}

async fn run(
    adoptions: Vec<impl Future<Output = Result<Adoption, Fault>>>,
    at_once: usize,
) -> Result<Adoption, Fault> {
    let outcomes = futures_util::stream::iter(adoptions).buffer_unordered(at_once);
    Ok(outcomes.try_collect::<Vec<_>>().await?.into_iter().max().unwrap_or(Adoption::Decided))
}
