//! The bytes of a log's files. Numbers are little-endian. `docs/internals/format.md` has the tables.

pub mod changes;
pub mod entry;
pub mod header;
pub mod segment;
pub mod snapshot;

fn take_u32(bytes: &mut &[u8]) -> Option<u32> {
    Some(u32::from_le_bytes(bytes.split_off(..4)?.try_into().ok()?))
}

fn take_u64(bytes: &mut &[u8]) -> Option<u64> {
    Some(u64::from_le_bytes(bytes.split_off(..8)?.try_into().ok()?))
}
