//! A manifest's data: the chunks of a large blob, in order.

use bytes::Bytes;

use crate::model::ids::{Address, Cookie, NeedleId, VolumeId};
use crate::model::needle::Checksum;
use crate::model::units::MIB;

/// Anything larger is stored in chunks.
pub const INLINE_BYTES_MAX: u64 = 8 * MIB;
const ENCODED_BYTES: usize = 28;

#[derive(Clone, Copy, Debug)]
pub struct Chunk {
    pub address: Address,
    pub checksum: Checksum,
    pub bytes: u64,
}

impl Chunk {
    pub fn encode(&self) -> Vec<u8> {
        let Address { volume, needle, cookie } = self.address;
        let small = [volume.0, self.checksum.0, self.bytes as u32].map(u32::to_le_bytes);
        [small.as_flattened(), &needle.0.to_le_bytes(), &cookie.0.to_le_bytes()].concat()
    }

    fn decode(encoded: &[u8; ENCODED_BYTES]) -> Self {
        let number = |at: usize, bytes: usize| {
            encoded[at..at + bytes].iter().rfold(0, |sum, &byte| sum << 8 | u64::from(byte))
        };
        let needle = NeedleId(number(12, 8));
        let cookie = Cookie(number(20, 8));
        let address = Address { volume: VolumeId(number(0, 4) as u32), needle, cookie };
        Self { address, checksum: Checksum(number(4, 4) as u32), bytes: number(8, 4) }
    }
}

pub fn chunks(manifest: Bytes) -> impl Iterator<Item = Chunk> {
    (0..manifest.len() / ENCODED_BYTES).map(move |at| Chunk::decode(&manifest.as_chunks().0[at]))
}
