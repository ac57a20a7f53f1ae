//! Brings back a catalog that is known to lack commits, and checks one that an operator doubts.
//!
//! | Found | Action |
//! |---|---|
//! | A Store's copy of the log is further | Load that, and then search |
//! | Enough holders of the log have nothing more | Search. Keys and policies stand |
//! | Too few holders have been heard | Wait for them, or until an operator asks for a rebuild |
//! | Two logs have forked | `jobs/merge` comes first |
//! | No log says what is missing | On an operator's word, a salvage: the same search, failing closed |
//!
//! Where the log is in the data folders, the engine has replayed all of it before the Directory starts.

mod adoption;
mod judging;
mod loader;
mod map_rows;
mod search;
mod survey;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::NodeId;
use hayloft_common::protocol::log::{LogMark, LogReport};
use hayloft_common::runtime::jobs::{Job, Step};

use self::loader::Loader;
use self::search::Search;
use crate::catalog::Catalog;
use crate::cluster::ControlPlane;
use crate::cluster::map::{Cluster, Recovery};

pub const INTERVAL: Duration = Duration::from_millis(500);

/// What the Stores that are up have of the log.
#[derive(Default)]
struct Copies {
    /// The furthest whole one that this database lacks, and has not loaded.
    further: Option<(NodeId, LogReport)>,
    /// Those that are shown to have nothing more.
    vouching: BTreeSet<NodeId>,
}

pub struct Rebuild {
    control: Arc<ControlPlane>,
    catalog: Arc<Catalog>,
    search: Search,
    loader: Option<Loader>,
    /// Copies whose bytes have turned out to be damaged.
    unusable: BTreeSet<(NodeId, LogMark)>,
}

impl Rebuild {
    pub fn new(control: Arc<ControlPlane>, catalog: Arc<Catalog>) -> Self {
        let search = Search::new(control.clone(), catalog.clone());
        Self { control, catalog, search, loader: None, unusable: BTreeSet::new() }
    }

    /// On an operator's word. An empty Directory first becomes that of the Stores that are calling it.
    pub async fn begin(control: &ControlPlane) -> Result<(), Fault> {
        let own = control.topology.current().root.cluster;
        let clusters = control.observed.lock().foreign_clusters(own);
        let is_sound = control.has_log() && control.trust.check().await.is_ok();
        let begin = |cluster: &mut Cluster| {
            let is_under_way = cluster.root.is_rebuilding || cluster.root.stale.is_some();
            match (cluster.volumes.is_empty(), Vec::from_iter(&clusters).as_slice()) {
                (true, []) if is_under_way => {}
                (true, []) => {
                    return Err(Fault::bad_request(
                        "no Store with a volume has called; start them all first",
                    ));
                }
                (true, &[&theirs]) => cluster.root.cluster = theirs,
                (true, _) => {
                    return Err(Fault::bad_request(
                        "Stores of several clusters are calling; stop the others",
                    ));
                }
                (false, _) if is_sound && !is_under_way => {
                    cluster.root.recovery =
                        Some(Recovery::Searching { loaded: None, is_vouched: true });
                }
                (false, _) => {}
            }
            cluster.begin_rebuild();
            Ok(())
        };
        control.topology.edit(begin).await?;
        control.observed.lock().unsettle();
        Ok(())
    }

    /// The whole of a rebuild, for a Directory that runs no jobs and has heard from every Store.
    pub async fn finish(mut self, with_keys: bool, progress: impl Fn(&str)) -> Result<(), Fault> {
        if !with_keys {
            self.search.leave_keys_out();
        }
        while let Step::Worked { doing, .. } = self.go_on().await? {
            progress(&doing);
        }
        Ok(())
    }

    async fn copies(&self, cluster: &Cluster) -> Result<Copies, Fault> {
        let loaded = cluster.root.recovery.and_then(Recovery::loaded);
        let mut copies = Copies::default();
        for &node in cluster.stores.keys() {
            let reported = self.control.observed.lock().store(node).and_then(|report| report.log);
            let Some(copy) = reported else { continue };
            let is_usable = copy.is_whole && !self.unusable.contains(&(node, copy.mark));
            if Some(copy.mark) <= loaded || !self.control.shipper.is_behind(&copy).await? {
                copies.vouching.extend(copy.is_whole.then_some(node));
            } else if is_usable && Some(copy.mark) > copies.further.map(|(_, best)| best.mark) {
                copies.further = Some((node, copy));
            }
        }
        Ok(copies)
    }

    async fn set_recovery(&self, recovery: Option<Recovery>) -> Result<(), Fault> {
        let set = |cluster: &mut Cluster| {
            cluster.root.recovery = recovery.filter(|_| cluster.root.stale.is_some());
            Ok(())
        };
        self.control.topology.edit_if(self.control.leadership.lease(), set).await
    }

    async fn load(&mut self, mut loader: Loader) -> Result<Step, Fault> {
        self.search.reset();
        let source = loader.source();
        let doing = format!("loading the log from Store {}", source.0);
        match loader.step(&self.control, &self.catalog).await {
            Ok(true) => self.loader = Some(loader),
            Ok(false) => self.control.observed.lock().unsettle(),
            Err(fault) => {
                self.unusable.extend(loader.has_met_damage().then_some(source));
                return Err(fault);
            }
        }
        Ok(Step::Worked { bytes: 0, doing })
    }

    /// Takes what the Stores' copies can give. `None` once they have no more.
    async fn consult_stores(&mut self, cluster: &Cluster) -> Result<Option<Step>, Fault> {
        let Copies { further, vouching } = self.copies(cluster).await?;
        if let Some((node, copy)) = further {
            tracing::warn!(
                "Store {node} has a later log than the Directory's, which is being loaded"
            );
            let loader = Loader::begin(&self.control, node, copy).await?;
            self.set_recovery(Some(Recovery::Loading)).await?;
            return self.load(loader).await.map(Some);
        }
        let root = &cluster.root;
        let unheard = root.log_holders.as_ref().map(|holders| {
            let unheard = holders.nodes.iter().filter(|node| !vouching.contains(node));
            (Vec::from_iter(unheard.map(ToString::to_string)), holders.quorum)
        });
        match (root.recovery, unheard) {
            (Some(Recovery::Searching { is_vouched: true, .. }), _) => Ok(None),
            (None | Some(Recovery::Searching { .. }), Some((nodes, quorum)))
                if nodes.len() < quorum =>
            {
                let loaded = root.recovery.and_then(Recovery::loaded);
                self.search.reset();
                self.set_recovery(Some(Recovery::Searching { loaded, is_vouched: true })).await?;
                Ok(None)
            }
            _ if root.is_rebuilding => Ok(None),
            (_, unheard) => {
                let nodes = unheard.map(|(nodes, _)| format!(" ({})", nodes.join(", ")));
                Err(Fault::unavailable(format!(
                    "it waits for Stores that have the Directory's log{}; start them or, if they are \
                     lost, run `hayloft directory rebuild`",
                    nodes.unwrap_or_default()
                )))
            }
        }
    }

    /// For a catalog whose rows are as good as they will get.
    async fn go_on(&mut self) -> Result<Step, Fault> {
        if self.control.topology.current().root.recovery != Some(Recovery::Loading) {
            return self.search.step().await;
        }
        // Part of a snapshot is no state that the catalog ever had.
        if loader::clear_page(&self.control, &self.catalog, Vec::new()).await?.is_none() {
            self.set_recovery(None).await?;
        }
        Ok(Step::Worked { bytes: 0, doing: "clearing what was loaded in part".to_owned() })
    }
}

impl Job for Rebuild {
    async fn step(&mut self) -> Result<Step, Fault> {
        let control = self.control.clone();
        let cluster = control.topology.current();
        let is_needed = control.leadership.holds()
            && cluster.root.stale.is_some()
            && cluster.root.merging.is_none();
        if let Some(loader) = self.loader.take().filter(|_| is_needed) {
            return self.load(loader).await;
        }
        // With Stores still to be heard, it would end at once and vouch for a catalog that lacks their keys.
        let has_heard = !cluster.volumes.is_empty() && {
            let observed = control.observed.lock();
            observed.is_settled() && !observed.awaits_store_of(cluster.root.cluster)
        };
        if is_needed && has_heard {
            if control.shipper.log().is_some()
                && let Some(step) = self.consult_stores(&cluster).await?
            {
                return Ok(step);
            }
            if control.topology.current().root.is_recovering() {
                return self.go_on().await;
            }
        }
        self.search.reset();
        Ok(Step::Idle(INTERVAL))
    }
}
