//! The bytes that clients store. Each photo opens with a mark by which it can be found on a drive.

use std::collections::BTreeSet;

use bytes::Bytes;
use hayloft_common::model::units::{KIB, MIB};
use md5::{Digest, Md5};
use memchr::memmem;

use crate::world::chance;

const MAGIC: &[u8; 8] = b"\xf1hayl\0ft";
const MARK_BYTES: u64 = 16;
pub const PART_BYTES: usize = 5 * MIB as usize;

/// Also stands for a token or an S3 key, and for a delete marker.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Photo(pub usize);

impl Photo {
    pub fn body(self, bytes: u64) -> Bytes {
        let mut body = vec![0; bytes.max(MARK_BYTES) as usize];
        chance::fill(&mut body);
        body[..8].copy_from_slice(MAGIC);
        body[8..12].copy_from_slice(&(self.0 as u32).to_le_bytes());
        body[12..16].copy_from_slice(&(!(self.0 as u32)).to_le_bytes());
        body.into()
    }

    /// By the mark that `bytes` starts with.
    pub fn marked(bytes: &[u8]) -> Option<Self> {
        let (number, rest) = bytes.strip_prefix(MAGIC)?.split_first_chunk()?;
        let number = u32::from_le_bytes(*number);
        (u32::from_le_bytes(*rest.first_chunk()?) == !number).then_some(Self(number as usize))
    }

    pub fn all_in(bytes: &[u8]) -> BTreeSet<Self> {
        memmem::find_iter(bytes, MAGIC).filter_map(|at| Self::marked(&bytes[at..])).collect()
    }
}

pub fn etags(body: &[u8]) -> [String; 2] {
    let digests_of_parts: Vec<u8> = body.chunks(PART_BYTES).flat_map(Md5::digest).collect();
    let in_hex = |bytes| Md5::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect();
    [body, &digests_of_parts].map(in_hex)
}

pub fn usual_size() -> u64 {
    match chance::number(1..=10) {
        1..=4 => chance::number(MARK_BYTES..=4 * KIB),
        5..=9 => chance::number(4 * KIB..=48 * KIB),
        _ => chance::number(64 * KIB..=200 * KIB),
    }
}
