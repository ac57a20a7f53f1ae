//! Writes that pass the page cache by. To fill it costs more CPU than all the rest of an upload.
//!
//! Only whole blocks can be written so. The parts of a block at either end go through the page cache
//! as usual, so the file's bytes and length are the same either way.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use parking_lot::Mutex;

use super::sys;
use crate::model::extent::BLOCK_BYTES;
use crate::model::units::{KIB, MIB};

/// A smaller write saves less than its own wait for the disk costs.
const WRITE_BYTES_MIN: u64 = 192 * KIB;
const BUFFER_BYTES: usize = 4 * MIB as usize;
const IDLE_BUFFERS_MAX: usize = 4;

/// They are used again, since each fresh page costs a fault.
static IDLE_BUFFERS: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

pub fn is_worthwhile(pieces: &[Bytes]) -> bool {
    total_bytes(pieces) >= WRITE_BYTES_MIN
}

fn total_bytes(pieces: &[Bytes]) -> u64 {
    pieces.iter().map(|piece| piece.len() as u64).sum()
}

/// Copies from a run of pieces, in order.
struct Source<'a> {
    current: &'a [u8],
    rest: std::slice::Iter<'a, Bytes>,
}

impl Source<'_> {
    fn fill(&mut self, mut target: &mut [u8]) {
        while !target.is_empty() {
            if self.current.is_empty() {
                let Some(next) = self.rest.next() else { return };
                self.current = next;
            }
            let (bytes, filled, taken);
            bytes = target.len().min(self.current.len());
            (filled, target) = target.split_at_mut(bytes);
            (taken, self.current) = self.current.split_at(bytes);
            filled.copy_from_slice(taken);
        }
    }
}

/// `direct` is `file` opened for direct I/O. Says whether the file system took that. If it did not,
/// all of `pieces` has been written through the page cache.
pub fn write(file: &File, direct: &File, offset: u64, pieces: &[Bytes]) -> io::Result<bool> {
    let block = BLOCK_BYTES as usize;
    let mut buffer = IDLE_BUFFERS.lock().pop().unwrap_or_else(|| vec![0; BUFFER_BYTES + block]);
    let start = buffer.as_ptr().addr().next_multiple_of(block) - buffer.as_ptr().addr();
    let written =
        write_in_parts(file, direct, offset, pieces, &mut buffer[start..][..BUFFER_BYTES]);
    let mut idle = IDLE_BUFFERS.lock();
    if idle.len() < IDLE_BUFFERS_MAX {
        idle.push(buffer);
    }
    drop(idle);
    match written {
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
            sys::write(file, offset, pieces).map(|()| false)
        }
        written => written.map(|()| true),
    }
}

fn write_in_parts(
    file: &File,
    direct: &File,
    mut offset: u64,
    pieces: &[Bytes],
    aligned: &mut [u8],
) -> io::Result<()> {
    let end = offset + total_bytes(pieces);
    let mut source = Source { current: &[], rest: pieces.iter() };
    while offset < end {
        let block_bytes = (end - offset) / BLOCK_BYTES * BLOCK_BYTES;
        let (target, bytes) = if offset.is_multiple_of(BLOCK_BYTES) && block_bytes > 0 {
            (direct, block_bytes.min(aligned.len() as u64))
        } else {
            (file, (offset + 1).next_multiple_of(BLOCK_BYTES).min(end) - offset)
        };
        let part = &mut aligned[..bytes as usize];
        source.fill(part);
        target.write_all_at(part, offset)?;
        offset += bytes;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_pieces_at_any_offset_give_the_same_file_as_a_plain_write() {
        let mut random = fastrand::Rng::with_seed(1);
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("file");
        let file = File::options().read(true).write(true).create_new(true).open(&path).unwrap();
        let direct = sys::open_direct(&file).unwrap_or_else(|| file.try_clone().unwrap());
        let mut expected = Vec::new();
        for round in 0..40 {
            let sizes = [0, 1, 8, 4095, 4096, 70_000];
            let piece = |at| {
                let length = if (round, at) == (9, 3) {
                    5 << 20
                } else {
                    sizes[random.usize(..sizes.len())]
                };
                let mut bytes = vec![0; length];
                random.fill(&mut bytes);
                Bytes::from(bytes)
            };
            let pieces: Vec<Bytes> = (0..round % 12).map(piece).collect();
            write(&file, &direct, expected.len() as u64, &pieces).unwrap();
            expected.extend(pieces.concat());
            assert_eq!(file.metadata().unwrap().len(), expected.len() as u64);
        }
        assert!(expected.len() > BUFFER_BYTES && std::fs::read(path).unwrap() == expected);
    }
}
