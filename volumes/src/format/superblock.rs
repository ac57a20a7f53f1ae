//! The start of a volume file: two blocks that each say what the file is.
//!
//! Invariants:
//! - A superblock never changes, but for its form when the file is sealed. Compaction makes a new
//!   file, with a new generation and salt.
//! - The magic, the version and the checksum keep their places in every format to come, so that a
//!   newer file is never taken for a damaged one.

use bytes::Bytes;
use hayloft_common::model::ids::{ClusterId, NodeId, VolumeId, random_u64};
use serde::{Deserialize, Serialize};

use super::record::Salt;
use super::{number, put_number};
use crate::error::{Error, Result};
use crate::extent::BLOCK_BYTES;

pub const FORMAT_VERSION: u32 = 2;
pub const COPY_OFFSETS: [u64; 2] = [0, BLOCK_BYTES];
pub const RECORDS_START: u64 = 2 * BLOCK_BYTES;

const MAGIC: &[u8; 8] = b"HAYLOFT\n";
const CHECKED_BYTES: usize = 508;
const ENCODED_BYTES: usize = CHECKED_BYTES + 4;
const KIND_REPLICA: u8 = 1;
const KIND_SEALED: u8 = 2;
const KIND_WITNESS: u8 = 3;

const _: () = assert!(ENCODED_BYTES == 512, "a superblock is one sector");

/// Whose volume it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Owner {
    pub cluster: ClusterId,
    pub node: NodeId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Superblock {
    pub owner: Owner,
    pub volume: VolumeId,
    /// Starts at 1 and rises with each compaction.
    pub generation: u64,
    pub salt: Salt,
}

/// What kind of file it is. Only a plain one has format version 1, so older releases refuse the others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Form {
    #[default]
    Plain,
    /// It has been sealed at that length. Its notes say whether it still is.
    Sealed { bytes: u64 },
    /// An index stands in the place of the sealed bytes.
    Witness { bytes: u64, index_bytes: u64 },
}

impl Form {
    /// Of a block that [`Superblock::decode`] has accepted.
    pub fn of(block: &[u8]) -> Self {
        let bytes = number(&block[56..62]);
        let index_bytes = number(&block[64..70]);
        match block[12] {
            KIND_SEALED => Self::Sealed { bytes },
            KIND_WITNESS => Self::Witness { bytes, index_bytes },
            _ => Self::Plain,
        }
    }

    /// Everything below this offset was once durable.
    pub fn durable_bytes(self) -> u64 {
        match self {
            Self::Plain => 0,
            Self::Sealed { bytes } | Self::Witness { bytes, .. } => bytes,
        }
    }

    pub fn is_witness(self) -> bool {
        matches!(self, Self::Witness { .. })
    }
}

impl Superblock {
    pub fn new(owner: Owner, volume: VolumeId, generation: u64) -> Self {
        Self { owner, volume, generation, salt: Salt(random_u64()) }
    }

    /// One whole block.
    pub fn encode(&self, form: Form) -> Bytes {
        let (version, kind, index_bytes) = match form {
            Form::Plain => (1, KIND_REPLICA, 0),
            Form::Sealed { .. } => (FORMAT_VERSION, KIND_SEALED, 0),
            Form::Witness { index_bytes, .. } => (FORMAT_VERSION, KIND_WITNESS, index_bytes),
        };
        let mut block = vec![0; BLOCK_BYTES as usize];
        block[..8].copy_from_slice(MAGIC);
        put_number(&mut block[8..12], version.into());
        block[12] = kind;
        put_number(&mut block[16..24], self.owner.cluster.0);
        put_number(&mut block[24..32], self.owner.node.0);
        put_number(&mut block[32..36], self.volume.0.into());
        put_number(&mut block[40..48], self.generation);
        put_number(&mut block[48..56], self.salt.0);
        put_number(&mut block[56..62], form.durable_bytes());
        put_number(&mut block[64..70], index_bytes);
        let checksum = crc32fast::hash(&block[..CHECKED_BYTES]);
        put_number(&mut block[CHECKED_BYTES..ENCODED_BYTES], checksum.into());
        block.into()
    }

    /// `None` if it is damaged; an error if it is whole and this release cannot read the file.
    pub fn decode(block: &[u8]) -> Result<Option<Self>> {
        let Some(block) = block.first_chunk::<ENCODED_BYTES>() else { return Ok(None) };
        let (checked, checksum) = block.split_at(CHECKED_BYTES);
        if !block.starts_with(MAGIC) || u64::from(crc32fast::hash(checked)) != number(checksum) {
            return Ok(None);
        }
        let found = number(&block[8..12]) as u32;
        if found > FORMAT_VERSION {
            return Err(Error::NewerFormat { found, known: FORMAT_VERSION });
        }
        if ![KIND_REPLICA, KIND_SEALED, KIND_WITNESS].contains(&block[12]) {
            return Err(Error::UnknownKind(block[12]));
        }
        let cluster = ClusterId(number(&block[16..24]));
        Ok(Some(Self {
            owner: Owner { cluster, node: NodeId(number(&block[24..32])) },
            volume: VolumeId(number(&block[32..36]) as u32),
            generation: number(&block[40..48]),
            salt: Salt(number(&block[48..56])),
        }))
    }
}
