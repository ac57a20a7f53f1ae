//! Adds up the changes to each bucket's usage, and keeps the totals at hand for the metrics.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::format::Format;
use hayloft_common::model::s3::Usage;
use hayloft_common::runtime::jobs::{Job, Step};
use parking_lot::Mutex;

use crate::catalog::Catalog;
use crate::catalog::buckets::Progress;
use crate::cluster::ControlPlane;

const INTERVAL: Duration = Duration::from_secs(1);
/// Each page of the census makes the writes of old rows that are under way start again.
const CENSUS_PAUSE: Duration = Duration::from_millis(20);

pub type UsageByName = Arc<Mutex<Vec<(String, Usage)>>>;

pub struct Accounting {
    pub control: Arc<ControlPlane>,
    pub catalog: Arc<Catalog>,
    pub latest: UsageByName,
    pub place: Option<Vec<u8>>,
    /// As it was last seen.
    pub census: Option<Progress>,
}

impl Job for Accounting {
    async fn step(&mut self) -> Result<Step, Fault> {
        let root = &self.control.topology.current().root;
        let buckets = &self.catalog.buckets;
        if root.stale.is_some() {
            // An old copy of the database may be from before the census.
            self.census = None;
            return Ok(Step::Idle(INTERVAL));
        }
        if self.control.leadership.holds() {
            self.place = buckets.usage.fold(self.place.take()).await?;
        }
        if self.place.is_some() {
            return Ok(Step::Worked { bytes: 0, doing: "adding up the buckets' usage".into() });
        }
        let may_count = root.format >= Format::ONE_CATALOG && self.control.leadership.holds();
        if may_count && self.census != Some(Progress::Done) {
            self.census = Some(buckets.census.advance().await?);
            return Ok(Step::Idle(CENSUS_PAUSE));
        }
        let totals: BTreeMap<_, _> = buckets.usage.totals().await?.into_iter().collect();
        let named = buckets
            .registry
            .accounted_identities()
            .await?
            .into_iter()
            .map(|it| (it.name, totals.get(&it.id).copied().unwrap_or_default()));
        *self.latest.lock() = named.collect();
        Ok(Step::Idle(INTERVAL))
    }
}
