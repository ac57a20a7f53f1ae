//! What Stores and the Directory say to each other about stripes and tiers.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::model::extent::Extent;
use crate::model::ids::{DiskId, NodeId, StripeId, VolumeId};
use crate::model::membership::Membership;
pub use crate::model::stripe::BodyBytes;
use crate::model::stripe::{Layout, Seal, SealedBody, Stripe};

/// Where a stripe's files may be found. Each read names what it expects, so a wrong entry costs only time.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sources {
    pub layout: Layout,
    /// For each member, likeliest first.
    pub copies: Vec<Vec<NodeId>>,
    pub parity: Vec<NodeId>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct BodyRead {
    pub stripe: StripeId,
    pub body: SealedBody,
    /// Whole blocks, within one segment.
    pub extent: Extent,
}

/// One parity file's cells for a run of blocks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Cells {
    pub row: u8,
    pub bytes: Bytes,
}

/// The next cells of a parity file. The first start it, and the last give it its name.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ParityWrite {
    pub layout: Layout,
    pub disk: DiskId,
    pub offset: u64,
    pub cells: Cells,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ParityTarget {
    pub row: u8,
    pub node: NodeId,
    pub disk: DiskId,
}

/// Each concerns the volume that its request names, and can be given again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Order {
    /// Takes long, and so is queued.
    Begin(Work),
    /// Makes a witness where there is no file.
    CreateWitness {
        seal: Seal,
        disk: DiskId,
        membership: Membership,
    },
    /// Gives up a replica's bytes, and keeps its fates.
    BecomeWitness(Seal),
    Release(StripeId),
    Unseal,
    DropParity {
        stripe: StripeId,
        row: u8,
        /// Members that were given up for lost. Unless the Store has a copy of each, it keeps the file aside.
        #[serde(default)]
        written_off: Vec<VolumeId>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Work {
    /// Seals the replica, verifies it, and fixes its bytes for this stripe.
    Pledge(Stripe),
    Encode {
        sources: Sources,
        targets: Vec<ParityTarget>,
    },
    /// Gives the replica the member's very bytes, by copying or decoding.
    Fill {
        sources: Sources,
        disk: DiskId,
        /// No other file is expected back, so a copy that lacks the blocks which cannot be decoded will do.
        #[serde(default)]
        may_salvage: bool,
    },
    /// Moves the file to another disk of its Store.
    Relocate(DiskId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum WorkId {
    Pledge(VolumeId, StripeId),
    Encode(StripeId),
    Fill(VolumeId),
    Relocate(VolumeId),
}

impl Work {
    pub fn id(&self, volume: VolumeId) -> WorkId {
        match self {
            Self::Pledge(stripe) => WorkId::Pledge(volume, stripe.id),
            Self::Encode { sources, .. } => WorkId::Encode(sources.layout.stripe.id),
            Self::Fill { .. } => WorkId::Fill(volume),
            Self::Relocate(_) => WorkId::Relocate(volume),
        }
    }
}

impl fmt::Display for WorkId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Pledge(volume, _) => write!(formatter, "sealing volume {volume}"),
            Self::Encode(stripe) => write!(formatter, "encoding stripe {stripe}"),
            Self::Fill(volume) => write!(formatter, "rebuilding volume {volume}"),
            Self::Relocate(volume) => write!(formatter, "moving volume {volume} to another disk"),
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct StripingReport {
    pub parity: Arc<[ParityReport]>,
    /// Queued or under way.
    pub busy: Vec<WorkId>,
    /// With the cause. It is not tried again while it is listed.
    pub failed: Vec<(WorkId, String)>,
    pub compact_at_percent: u64,
    /// Members with damage at an offset where too few of their stripe's files are good.
    #[serde(default)]
    pub unmendable: Vec<VolumeId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ParityReport {
    pub layout: Arc<Layout>,
    pub row: u8,
    pub disk: DiskId,
    pub bytes: u64,
    /// Segments with damage that is not yet repaired.
    pub rotten_segments: u64,
}
