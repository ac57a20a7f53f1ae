//! Reading and writing stretches of a file as they are, whatever records they hold.

use std::io;

use bytes::Bytes;
use hayloft_common::runtime::disk::File;

use crate::error::{Error, Result};
use crate::extent::{BLOCK_BYTES, Extent};
use crate::walker::{Unreadable, is_bad_sector};

/// Exactly that many bytes, with zeros for what is missing or unreadable.
pub fn read_past_damage(file: &dyn File, extent: Extent, is_direct: bool) -> Result<Vec<u8>> {
    let mut bytes = match if is_direct { file.read_direct(extent) } else { file.read(extent) } {
        Err(error) if is_bad_sector(&error) => Unreadable::default().read_by_block(file, extent)?,
        outcome => outcome?,
    };
    bytes.resize(extent.bytes as usize, 0);
    Ok(bytes)
}

/// Succeeds only once the disk gives the bytes back.
pub fn write_and_check(file: &dyn File, offset: u64, bytes: Bytes) -> Result<()> {
    file.write_direct(offset, std::slice::from_ref(&bytes))?;
    sync_and_check(file, offset, &bytes)
}

/// Like [`write_and_check`] at the end of a file, and leaves a hole for each block of zeros.
pub fn append_and_check(file: &dyn File, offset: u64, bytes: Bytes) -> Result<()> {
    file.truncate(offset + bytes.len() as u64)?;
    let blocks = bytes.chunks(BLOCK_BYTES as usize);
    let are_zeros: Vec<bool> = blocks.map(|block| block.iter().all(|&byte| byte == 0)).collect();
    let mut start = 0;
    for run in are_zeros.chunk_by(|one, next| one == next) {
        let end = bytes.len().min(start + run.len() * BLOCK_BYTES as usize);
        if !run[0] {
            file.write_direct(offset + start as u64, &[bytes.slice(start..end)])?;
        }
        start = end;
    }
    sync_and_check(file, offset, &bytes)
}

fn sync_and_check(file: &dyn File, offset: u64, bytes: &[u8]) -> Result<()> {
    file.sync()?;
    let is_kept = file.read_direct(Extent { offset, bytes: bytes.len() as u64 })? == bytes;
    is_kept.then_some(()).ok_or_else(|| {
        Error::from(io::Error::other("the disk does not give back what was written"))
    })
}
