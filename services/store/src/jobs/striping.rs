//! Works off one lane of the backlog.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::model::fault::Fault;
use hayloft_common::protocol::stripes::WorkId;
use hayloft_common::runtime::jobs::{Job, Step};

use super::heartbeat::Member;
use crate::hosting::backlog::Lane;
use crate::hosting::host::Host;
use crate::replication::peer_table::PeerTable;
use crate::striping::work::UnderWay;

const INTERVAL: Duration = Duration::from_secs(60);
const WAITING_INTERVAL: Duration = Duration::from_millis(200);

pub struct Striping {
    host: Arc<Host>,
    peers: Arc<PeerTable>,
    lane: Lane,
    under_way: Option<(WorkId, Instant, UnderWay)>,
}

impl Striping {
    pub fn new(member: &Member, lane: Lane) -> Self {
        Self { host: member.host.clone(), peers: member.peers.clone(), lane, under_way: None }
    }
}

impl Job for Striping {
    async fn step(&mut self) -> Result<Step, Fault> {
        let (id, began, outcome) = match self.under_way.take() {
            Some((id, began, work)) => (id, began, work.step(&self.host).await),
            None => {
                let Some((volume, work)) = self.host.backlog.take(self.lane) else {
                    return Ok(Step::Idle(INTERVAL));
                };
                (
                    work.id(volume),
                    Instant::now(),
                    UnderWay::begin(&self.host, self.peers.current(), volume, work).await,
                )
            }
        };
        let Ok(Some((rest, progress))) = outcome else {
            let failure = outcome.err().map(|fault| fault.detail);
            match &failure {
                Some(cause) => tracing::warn!("{id} has failed: {cause}"),
                None => tracing::info!("finished {id}"),
            }
            self.host.backlog.finish(id, began, failure);
            return Ok(Step::Worked { bytes: 0, doing: id.to_string() });
        };
        let is_waiting =
            matches!(&rest, UnderWay::Waiting(hosted, _) if hosted.volume.is_drafting());
        self.under_way = Some((id, began, rest));
        Ok(match is_waiting {
            true => Step::Idle(WAITING_INTERVAL),
            false => Step::Worked {
                bytes: progress.step_bytes,
                doing: format!("{id}, {}% done", progress.percent),
            },
        })
    }
}
