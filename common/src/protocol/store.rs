//! What a Store does for the other services.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::model::extent::Extent;
use crate::model::fault::Fault;
use crate::model::format::Format;
use crate::model::holdings::{Digest, Digests, Exported, Holding, Salvaged, Span};
use crate::model::ids::{
    Address, Alternate, DiskId, Epoch, NeedleId, NodeId, Revision, StripeId, VolumeId,
};
use crate::model::membership::Membership;
use crate::model::metadata::Parent;
use crate::model::needle::{ByteRange, Checksum, Fate, Head, Needle, Standing, Upload, Version};
use crate::model::position::Position;
use crate::model::stripe::{Seal, SealReport};
use crate::model::units::Timestamp;
use crate::model::usage::{FilePosition, Usage};
use crate::protocol::log::{LogOrder, LogReport, ToLog};
use crate::protocol::rpc::{Batchable, Batcher, service};
use crate::protocol::stripes::{
    BodyBytes, BodyRead, Cells, Order, ParityWrite, Sources, StripingReport,
};
use crate::runtime::jobs::JobStatus;

service! {
    /// Every write is on disk when its call returns. Reads and writes of an older epoch than the
    /// replica's are refused, and so are writes of one that it has not recorded.
    trait StoreApi at "store/", called "Store", batching Batcher<At<Wanted>, Option<Needle>> {
        /// `None` for a missing, deleted or expired photo, and for a wrong cookie.
        fn read(At<Wanted>) -> Option<Needle>, within 10 batched(read_cached);
        /// Answers those reads that need no wait for the disk, up to a few megabytes in all.
        fn read_cached(Vec<At<Wanted>>) -> Vec<Option<Option<Needle>>>, within 10;
        /// Answers from the index alone.
        fn standings(At<Vec<NeedleId>>) -> Vec<Standing>, within 10;
        /// Reads what a needle says of itself, even in the trash or with its data damaged.
        fn inspect(At<NeedleId>) -> Inspection, within 10;
        /// For each, what it says of itself, unless it is not there or that is damaged.
        fn heads(At<Vec<NeedleId>>) -> Vec<Option<Head>>, within 60;
        /// Up to that many restorable photos after that id.
        fn trash(At<(NeedleId, usize)>) -> TrashPage, within 30;
        /// Up to that many live needles after that id that were written under a key.
        fn keyed(At<(NeedleId, usize)>) -> Vec<(NeedleId, Version)>, within 30;
        /// Up to that many chunks after that id.
        fn chunks(At<(NeedleId, usize)>) -> Vec<(NeedleId, Parent)>, within 30;
        /// Stores all or none, and returns each original's checksum. With no photo, it only says
        /// whether the volume takes uploads.
        fn append(At<Vec<Upload>>) -> Vec<Checksum>, within 30;
        /// Stores a manifest at an address that was reserved while the volume took uploads.
        fn complete(At<Upload>) -> Vec<Checksum>, within 30;
        /// Returns each needle's standing afterwards.
        fn change(At<Vec<(NeedleId, Fate)>>) -> Vec<Standing>, within 30;
        /// Leaves the spans out if their total is the caller's.
        fn digests(At<Digest>) -> Digests, within 15;
        fn holdings(At<Span>) -> BTreeMap<NeedleId, Holding>, within 10;
        /// Answers for the first few megabytes' worth of these.
        fn export(At<Vec<NeedleId>>) -> Vec<Exported>, within 30;
        /// For a photo that cannot be exported whole.
        fn salvage(At<NeedleId>) -> Salvaged, within 30;
        /// The latest that the replica has recorded.
        fn membership(At<()>) -> Membership, within 2;
        /// Makes an empty replica on that disk, and fails if the Store has one.
        fn create(At<(DiskId, Membership)>) -> (), within 10;
        /// Records a newer membership.
        fn assign(At<Membership>) -> (), within 10;
        /// Asks for a job on this replica, and does not wait for it.
        fn start(At<Task>) -> (), within 10;
        fn report(()) -> StoreReport, within 3;
        /// Takes the wall clock as right, although it has jumped ahead.
        fn trust_clock(NodeId) -> (), within 10;
        /// One that takes anything away is refused at any epoch but the replica's own.
        fn order(At<Order>) -> (), within 60;
        /// The index of a sealed volume, from which a witness or a copy is made.
        fn sealed_index(At<Seal>) -> Bytes, within 60;
        fn read_body(At<BodyRead>) -> BodyBytes, within 20;
        /// From each parity file that the Store has of that stripe.
        fn read_parity(At<(StripeId, Extent)>) -> Vec<Cells>, within 20;
        fn write_parity(At<ParityWrite>) -> (), within 60;
        /// For each stripe of the volume of which the Store has parity.
        fn sources(At<()>) -> Vec<Sources>, within 5;
        /// Returns the state of its copy of the Directory's log afterwards, if it has one.
        fn keep_log(ToLog<LogOrder>) -> Option<LogReport>, within 120;
        /// A few megabytes of those that follow that position.
        fn log_entries(ToLog<Position>) -> Vec<Bytes>, within 30;
        /// A few megabytes of that snapshot, from that offset.
        fn snapshot_bytes(ToLog<(Position, u64)>) -> Bytes, within 30;
    }
}

/// A request for one replica of a volume, as of the epoch that the sender knows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct At<T> {
    /// Another Store may have taken over the address that this one had.
    pub node: NodeId,
    pub volume: VolumeId,
    pub epoch: Epoch,
    /// A file that has not seen this epoch is an old copy of the replica.
    pub since: Epoch,
    /// Another replica has missed, so a witness need only confirm the epoch, and decodes nothing.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub follows_miss: bool,
    pub what: T,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Wanted {
    pub address: Address,
    pub alternate: Alternate,
    /// Only its blocks are read and checked.
    pub range: Option<ByteRange>,
}

impl Batchable for At<Wanted> {
    fn is_batchable(&self) -> bool {
        self.what.range.is_none()
    }
}

/// Background work that an operator can ask for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Task {
    Compact,
    Scrub,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Inspection {
    pub standing: Standing,
    /// Missing if the needle is not there, or its header or metadata is damaged.
    pub head: Option<Head>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TrashPage {
    pub needles: Vec<Trashed>,
    /// The id to go on after, if there may be more.
    pub next: Option<NeedleId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Trashed {
    pub id: NeedleId,
    pub until: Timestamp,
    pub head: Head,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoreReport {
    pub node: NodeId,
    /// Differs each time the Store starts.
    pub run: u64,
    /// Rises within a run, so that a delayed report cannot replace a later one.
    pub sequence: u64,
    pub disks: Vec<DiskReport>,
    /// In order of id.
    pub volumes: Arc<[VolumeReport]>,
    /// Volumes of which it keeps the file of a removed replica.
    pub set_aside: Vec<VolumeId>,
    /// The latest that any Directory has told it.
    pub revision: Revision,
    pub jobs: Vec<JobStatus>,
    #[serde(default)]
    pub clock: Option<ClockReport>,
    pub striping: StripingReport,
    /// Every data folder of its process, if that has several. A folder whose disk is dead has no
    /// Store to speak for it.
    #[serde(default)]
    pub given_folders: Vec<GivenFolder>,
    #[serde(default)]
    pub kept_files: Vec<KeptFile>,
    #[serde(default)]
    pub readable_format: Format,
    /// Its copy of the Directory's log.
    #[serde(default)]
    pub log: Option<LogReport>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GivenFolder {
    /// As a [`DiskReport`] has it.
    pub path: String,
    /// As its Store's heartbeat has it.
    pub label: String,
}

/// A file that was set aside, and holds needles that its volume lacks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeptFile {
    pub path: String,
    pub needles: u64,
    /// It took writes apart from the other replicas. If not, no client was told that these were stored.
    pub has_forked: bool,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ClockReport {
    /// By the wall clock.
    pub now: Timestamp,
    /// Present while that is not trusted.
    pub jump: Option<ClockJump>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClockJump {
    pub ahead: Duration,
    /// How much longer the Store will go by the time that it had before.
    pub held_for: Duration,
    /// The Store may simply have been stopped for that long.
    pub is_downtime: bool,
}

impl StoreReport {
    pub fn volume(&self, id: VolumeId) -> Option<&VolumeReport> {
        self.volumes.binary_search_by_key(&id, |volume| volume.id).ok().map(|at| &self.volumes[at])
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DiskReport {
    pub id: DiskId,
    pub path: String,
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// False once only the reserve is left.
    pub has_room: bool,
    /// Why it cannot be used, if so.
    pub failure: Option<String>,
    /// It is slow and large, and so is for volumes that are no longer written.
    #[serde(default)]
    pub is_warm: bool,
    /// Disks that have the same one share their room, and fail together.
    #[serde(default)]
    pub file_system: Option<FileSystemId>,
}

/// Tells a mounted file system from every other, on any machine, until that machine restarts.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FileSystemId(pub String);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VolumeReport {
    pub id: VolumeId,
    pub disk: DiskId,
    pub usage: Usage,
    pub is_open: bool,
    /// Why it is not open or takes no writes, if so.
    pub failure: Option<String>,
    #[serde(default)]
    pub position: Option<FilePosition>,
    /// Since its file was opened, it has not made sure that it has all that its peers have.
    #[serde(default)]
    pub is_unverified: bool,
    #[serde(default)]
    pub sealed: Option<Arc<SealReport>>,
}

impl DiskReport {
    /// With no figures.
    pub fn of(id: DiskId, path: &std::path::Path, failure: Option<String>) -> Self {
        let path = path.display().to_string();
        Self {
            id,
            path,
            total_bytes: 0,
            free_bytes: 0,
            has_room: false,
            failure,
            is_warm: false,
            file_system: None,
        }
    }
}

impl VolumeReport {
    pub fn is_witness(&self) -> bool {
        self.sealed.as_ref().is_some_and(|sealed| sealed.is_witness)
    }
}
