//! Sends the log to the Stores that hold it, for a Directory that runs apart. Any Directory may, since a
//! Store takes only the entry that follows its last.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{NodeId, VolumeId};
use hayloft_common::model::membership::Membership;
use hayloft_common::model::position::Position;
use hayloft_common::protocol::log::{LogOrder, LogReport, ToLog};
use hayloft_common::protocol::replicas::Call;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::map::{Recovery, Root};
use super::stores::Stores;
use super::topology::Topology;
use crate::metadata::history::includes;
use crate::metadata::{Engine, Logged};

/// Shorter than any caller's.
const PATIENCE: Duration = Duration::from_secs(4);
/// For one call, since the others to that Store wait behind it.
const CALL_PATIENCE: Duration = Duration::from_secs(10);
const RETRY_DELAY: Duration = Duration::from_millis(200);
const PARTING_PATIENCE: Duration = Duration::from_secs(2);

/// What is known of one Store's copy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Known {
    #[default]
    Nothing,
    At(Position),
    /// The entries that it lacks are no longer kept.
    Stranded(Position),
}

/// Whether a Store's log may take the place of what is committed now, or has just done so.
fn may_be_overwritten(root: &Root) -> bool {
    let is_only_checked = Some(Recovery::Searching { loaded: None, is_vouched: true });
    root.stale.is_some() && root.recovery != is_only_checked
}

pub struct Shipper {
    engine: Arc<dyn Engine>,
    topology: Arc<Topology>,
    stores: Arc<Stores>,
    runs_apart: bool,
    /// Each is held while its Store is sent entries.
    copies: Mutex<BTreeMap<NodeId, Arc<tokio::sync::Mutex<Known>>>>,
}

impl Shipper {
    pub fn new(
        engine: Arc<dyn Engine>,
        topology: Arc<Topology>,
        stores: Arc<Stores>,
        runs_apart: bool,
    ) -> Self {
        Self { engine, topology, stores, runs_apart, copies: Mutex::default() }
    }

    /// The log, if it is one that Stores are sent.
    pub fn log(&self) -> Option<&dyn Logged> {
        self.engine.log().filter(|_| self.runs_apart)
    }

    pub async fn has_in_its_past(&self, position: Position) -> Result<bool, Fault> {
        match self.engine.log() {
            Some(log) => Ok(includes(log, position).await?),
            None => Ok(false),
        }
    }

    /// Whether that copy has entries which this database lacks, and has not made up for.
    pub async fn is_behind(&self, copy: &LogReport) -> Result<bool, Fault> {
        if self.log().is_none() || copy.mark.generation < self.topology.current().root.generation {
            return Ok(false);
        }
        // Another Directory may have ended a recovery meanwhile.
        Ok(!self.has_in_its_past(copy.mark.head).await?
            && copy.mark.generation >= self.topology.fresh().await?.root.generation)
    }

    /// A call on a Store's copy.
    pub async fn call<What, Reply>(
        &self,
        node: NodeId,
        what: What,
        call: Call<ToLog<What>, Reply>,
    ) -> Result<Reply, Fault> {
        let request = ToLog { node, generation: self.topology.current().root.generation, what };
        let route = self.stores.route_to(VolumeId(0), Membership::default());
        let silent = |_| Fault::unavailable(format!("Store {node} does not answer about the log"));
        timeout(CALL_PATIENCE, route.on(node, request, call)).await.map_err(silent)?
    }

    /// Returns the state of its copy afterwards, if it has one.
    pub async fn order(&self, node: NodeId, order: LogOrder) -> Result<Option<LogReport>, Fault> {
        self.call(node, order, |store, at| store.keep_log(at.what)).await
    }

    fn copy_on(&self, node: NodeId) -> Arc<tokio::sync::Mutex<Known>> {
        self.copies.lock().entry(node).or_default().clone()
    }

    /// Whether only a snapshot can bring a copy that ends there up to date.
    pub fn is_stranded(&self, node: NodeId, head: Position) -> bool {
        self.copy_on(node).try_lock().is_ok_and(|known| *known == Known::Stranded(head))
    }

    /// Succeeds once that Store's copy is whole, and has every entry up to `target`.
    pub async fn push(
        &self,
        log: &dyn Logged,
        node: NodeId,
        target: Position,
    ) -> Result<(), Fault> {
        let unfit = |what: &str| Fault::unavailable(format!("the log on Store {node} {what}"));
        let copy = self.copy_on(node);
        let mut known = copy.lock().await;
        let mut entries = match std::mem::take(&mut *known) {
            Known::At(head) => log.entries_after(head).await?,
            Known::Nothing | Known::Stranded(_) => Vec::new(),
        };
        loop {
            let last_sent = entries.last().map(|entry| entry.position);
            let bytes = entries.iter().map(|entry| entry.bytes().clone()).collect();
            let report = self.order(node, LogOrder::Append(bytes)).await?;
            let LogReport { mark, is_whole, .. } =
                report.ok_or_else(|| unfit("is yet to be made"))?;
            if Some(mark.head) != last_sent && !includes(log, mark.head).await? {
                return Err(unfit("is of another history"));
            }
            if mark.head.index >= target.index {
                *known = Known::At(mark.head);
                let has_target = last_sent == Some(target) || includes(log, target).await?;
                return (is_whole && has_target).then_some(()).ok_or_else(|| unfit("is damaged"));
            }
            entries = log.entries_after(mark.head).await?;
            if entries.is_empty() {
                *known = Known::Stranded(mark.head);
                return Err(unfit("is too far behind for entries"));
            }
        }
    }

    async fn push_to_quorum(
        &self,
        log: &dyn Logged,
        target: Position,
        root: &Root,
    ) -> Result<(), Fault> {
        let Some(holders) = &root.log_holders else { return Ok(()) };
        let mut fault = Fault::unavailable("too few hold the log");
        let pushes = holders.nodes.iter().map(|&node| self.push(log, node, target));
        let mut pushes: FuturesUnordered<_> = pushes.collect();
        let mut missing = holders.quorum;
        while missing > 0 {
            match pushes.next().await {
                Some(Ok(())) => missing -= 1,
                Some(Err(failure)) => fault = failure,
                None => return Err(fault),
            }
        }
        Ok(())
    }

    /// Fails while a Store's log may yet take the place of a change. Only a salvage needs none.
    pub async fn check_not_recovering(&self) -> Result<(), Fault> {
        let root = &self.topology.fresh().await?.root;
        let has_copies = root.log_holders.is_some() || root.own_credentials.is_some();
        if self.log().is_some() && has_copies && may_be_overwritten(root) && !root.is_rebuilding {
            return Err(Fault::unavailable(
                "the Directory is recovering from its log; try again shortly",
            ));
        }
        Ok(())
    }

    /// Returns once enough Stores have every commit so far that no recovery can miss it.
    pub async fn secure(&self) -> Result<(), Fault> {
        let Some(log) = self.log() else { return Ok(()) };
        let at_commit = self.topology.fresh().await?;
        let target = log.head().await?;
        let mut fault = Fault::unavailable("they do not answer");
        let trying = async {
            let mut cluster = at_commit.clone();
            loop {
                let root = &cluster.root;
                if root.generation != at_commit.root.generation || may_be_overwritten(root) {
                    return Err(Fault::unavailable(
                        "the catalog is out of date, so this change may not last; send it again later",
                    ));
                }
                let Err(failure) = self.push_to_quorum(log, target, root).await else {
                    return Ok(());
                };
                fault = failure;
                sleep(RETRY_DELAY).await;
                cluster = self.topology.fresh().await?;
            }
        };
        timeout(PATIENCE, trying).await.map_err(|_| {
            Fault::unavailable(format!(
                "the change holds, but too few Stores have it to outlast the Directory's database, \
                 since {}; send it again",
                fault.detail
            ))
        })?
    }

    /// For a clean stop. It does not wait long for a Store that is away.
    pub async fn send_the_rest(&self) {
        let holders = self.topology.current().root.log_holders.clone();
        let Some((log, holders)) = self.log().zip(holders) else { return };
        let sending = async {
            let head = log.head().await.ok()?;
            Some(join_all(holders.nodes.iter().map(|&node| self.push(log, node, head))).await)
        };
        let _ = timeout(PARTING_PATIENCE, sending).await;
    }
}
