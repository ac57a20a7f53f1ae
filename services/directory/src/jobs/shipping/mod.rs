//! Keeps copies of the log on as many Stores as photos have replicas.

mod holders;
mod seeding;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::NodeId;
use hayloft_common::model::position::Position;
use hayloft_common::runtime::jobs::{Job, Step};
use tokio::task::JoinSet;

pub use self::holders::Holders;
use crate::cluster::ControlPlane;

pub const INTERVAL: Duration = Duration::from_millis(250);

/// Sends each holder the entries that it lacks. [`Holders`] reports those that cannot take them.
pub struct Sender {
    control: Arc<ControlPlane>,
    /// One for each Store at most, so that a slow one holds up no other.
    pushes: JoinSet<(NodeId, Option<Position>)>,
    /// How far each has been sent. One that is being sent more has no position.
    sent: BTreeMap<NodeId, Option<Position>>,
}

impl Sender {
    pub fn new(control: Arc<ControlPlane>) -> Self {
        Self { control, pushes: JoinSet::new(), sent: BTreeMap::new() }
    }
}

impl Job for Sender {
    async fn step(&mut self) -> Result<Step, Fault> {
        while let Some(pushed) = self.pushes.try_join_next() {
            match pushed {
                Ok((node, Some(head))) => _ = self.sent.insert(node, Some(head)),
                Ok((node, None)) => _ = self.sent.remove(&node),
                Err(_) => self.sent.clear(),
            }
        }
        let ControlPlane { shipper, topology, leadership, observed, .. } = &*self.control;
        let holders = topology.current().root.log_holders.clone().filter(|_| leadership.holds());
        let Some((log, holders)) = shipper.log().zip(holders) else {
            return Ok(Step::Idle(4 * INTERVAL));
        };
        let head = log.head().await?;
        for node in holders.nodes {
            let reported = observed.lock().store(node).and_then(|it| Some(it.log?.mark.head));
            // Its disk may have been put back to an old copy.
            let is_due = |sent: &Option<Position>| sent.is_some() && reported != Some(head);
            if reported.is_some() && self.sent.get(&node).is_none_or(is_due) {
                self.sent.insert(node, None);
                let shipper = shipper.clone();
                self.pushes.spawn(async move {
                    let Some(log) = shipper.log() else { return (node, None) };
                    (node, shipper.push(log, node, head).await.ok().map(|()| head))
                });
            }
        }
        Ok(Step::Idle(INTERVAL))
    }
}
