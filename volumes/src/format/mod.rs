//! The bytes of a volume file. Nothing here touches a disk, and no input can cause a panic.

pub mod note;
pub mod parity;
pub mod record;
pub mod superblock;

/// Reads a little-endian number of up to eight bytes.
fn number(bytes: &[u8]) -> u64 {
    let mut padded = [0; 8];
    padded[..bytes.len()].copy_from_slice(bytes);
    u64::from_le_bytes(padded)
}

/// Writes the low bytes of `value` over all of `target`.
fn put_number(target: &mut [u8], value: u64) {
    target.copy_from_slice(&value.to_le_bytes()[..target.len()]);
}
