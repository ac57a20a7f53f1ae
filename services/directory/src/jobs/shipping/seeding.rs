//! Sends one Store a snapshot, a part at a time.

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{ClusterId, NodeId, random_u64};
use hayloft_common::protocol::log::{LogOrder, SnapshotPart};

use crate::cluster::shipping::Shipper;
use crate::metadata::Logged;
use crate::metadata::snapshot::SnapshotMaker;

pub struct Seeding {
    pub node: NodeId,
    number: u64,
    maker: SnapshotMaker,
    sent_bytes: u64,
}

impl Seeding {
    /// The Store has no log, or one of this history.
    pub async fn begin(
        shipper: &Shipper,
        log: &dyn Logged,
        cluster: ClusterId,
        node: NodeId,
        follows_log: bool,
    ) -> Result<Self, Fault> {
        let number = random_u64();
        shipper
            .order(node, LogOrder::Snapshot(number, SnapshotPart::Begin { follows_log }))
            .await?;
        Ok(Self { node, number, maker: SnapshotMaker::begin(log, cluster).await?, sent_bytes: 0 })
    }

    /// Says whether there is more to do. After the last part, the Store has every entry.
    pub async fn step(&mut self, shipper: &Shipper, log: &dyn Logged) -> Result<bool, Fault> {
        let Some(bytes) = self.maker.next_part(log).await? else {
            shipper.order(self.node, LogOrder::Snapshot(self.number, SnapshotPart::End)).await?;
            return shipper.push(log, self.node, log.head().await?).await.map(|()| false);
        };
        let offset = self.sent_bytes;
        self.sent_bytes += bytes.len() as u64;
        let part = SnapshotPart::Bytes { offset, bytes };
        shipper.order(self.node, LogOrder::Snapshot(self.number, part)).await.map(|_| true)
    }
}
