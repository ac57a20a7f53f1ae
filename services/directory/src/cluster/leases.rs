//! Hands out needle ids in ranges, each at most once.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{NeedleId, Revision, VolumeId};
use hayloft_common::protocol::directory::Lease;
use parking_lot::Mutex;

use super::observed::Observed;
use super::topology::Topology;
use crate::metadata::schema::{self, TRIES_MAX};
use crate::metadata::{Batch, Engine, Outcome};

/// Ranges end on multiples of this, so that no block of a volume's index is shared by two.
const IDS_PER_LEASE: u64 = 4096;
/// An old copy of the database does not know which leases the Caches hold.
const STALE_MARGIN_IDS: u64 = 1 << 24;
/// Nor does it know the margin that an earlier rebuild has left, if no upload has used it. The revision
/// outlasts the database, so a later margin is the wider.
const STALE_MARGIN_IDS_PER_REVISION: u64 = 1 << 16;

fn stale_margin(revision: Revision) -> u64 {
    revision.0.saturating_mul(STALE_MARGIN_IDS_PER_REVISION).saturating_add(STALE_MARGIN_IDS)
}

async fn read_next(engine: &dyn Engine, volume: VolumeId) -> Result<(Option<Vec<u8>>, u64), Fault> {
    let stored = engine.get(schema::next_id(volume)).await?;
    let next = stored.as_deref().map_or(Ok(1), schema::decode)?;
    Ok((stored, next))
}

/// Starts above `highest`, the volume's own word, in case this database is an old backup.
async fn issue(
    engine: &dyn Engine,
    volume: VolumeId,
    highest: NeedleId,
) -> Result<Range<u64>, Fault> {
    for _ in 0..TRIES_MAX {
        let (stored, next) = read_next(engine, volume).await?;
        let start = next.max(highest.0.saturating_add(1));
        let end = (start.saturating_add(IDS_PER_LEASE / 2) / IDS_PER_LEASE + 1)
            .saturating_mul(IDS_PER_LEASE);
        assert!(next <= start && start <= end, "no id is issued twice");
        let mut batch = Batch::default();
        batch
            .expect(schema::next_id(volume), stored)
            .put(schema::next_id(volume), schema::encode(&end));
        if engine.commit(batch).await? == Outcome::Committed {
            return Ok(start..end);
        }
    }
    Err(schema::contended())
}

pub struct Leases {
    engine: Arc<dyn Engine>,
    topology: Arc<Topology>,
    observed: Arc<Mutex<Observed>>,
    /// The first id that this Directory has issued on each volume, since it last had cause to doubt its log.
    first_of_run: Mutex<BTreeMap<VolumeId, NeedleId>>,
}

impl Leases {
    pub fn new(
        engine: Arc<dyn Engine>,
        topology: Arc<Topology>,
        observed: Arc<Mutex<Observed>>,
    ) -> Self {
        Self { engine, topology, observed, first_of_run: Mutex::default() }
    }

    /// Whether any commit that bound the needle is sure to be in the log.
    pub fn is_of_this_run(&self, volume: VolumeId, needle: NeedleId) -> bool {
        self.first_of_run.lock().get(&volume).is_some_and(|&first| needle >= first)
    }

    /// For when the database may have lost commits.
    pub fn end_run(&self) {
        self.first_of_run.lock().clear();
    }

    pub async fn was_issued(&self, volume: VolumeId, id: NeedleId) -> Result<bool, Fault> {
        Ok(id.0 < read_next(&*self.engine, volume).await?.1)
    }

    /// Has every id that a fork has issued count as issued here.
    pub async fn pass_those_of(&self, fork: &dyn Engine) -> Result<(), Fault> {
        let mut batch = Batch::default();
        for (key, theirs) in fork.scan(schema::under(vec![schema::NEXT_IDS]), usize::MAX).await? {
            let stored = self.engine.get(key.clone()).await?;
            if stored.as_deref().map(schema::decode).transpose()?
                < Some(schema::decode::<u64>(&theirs)?)
            {
                batch.expect(key.clone(), stored).put(key, theirs);
            }
        }
        let is_committed = self.engine.commit(batch).await? == Outcome::Committed;
        if is_committed { Ok(()) } else { Err(schema::contended()) }
    }

    pub async fn issue(&self, volume: VolumeId) -> Result<Lease, Fault> {
        let cluster = self.topology.current();
        let nodes = cluster.volumes.get(&volume).into_iter().flat_map(|row| row.membership.nodes());
        let highest_on =
            |node| Some(self.observed.lock().last_seen(node, volume)?.usage.highest_id);
        let highest = nodes.filter_map(highest_on).max().unwrap_or_default();
        let margin = cluster.root.stale.as_ref().map_or(0, |_| stale_margin(cluster.root.revision));
        let floor = NeedleId(highest.0.saturating_add(margin)).max(cluster.root.needle_floor);
        let ids = issue(&*self.engine, volume, floor).await?;
        self.first_of_run.lock().entry(volume).or_insert(NeedleId(ids.start));
        Ok(Lease { volume, ids })
    }
}
