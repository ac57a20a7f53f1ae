//! Every system call that is not portable. Linux has the tuned versions, and other Unixes get by.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::Space;
use crate::model::extent::Extent;

#[cfg(target_os = "linux")]
pub use linux::*;
#[cfg(not(target_os = "linux"))]
pub use portable::*;

/// The kernel or the file system will never do this.
#[derive(Debug, PartialEq, Eq)]
pub struct Unsupported;

/// Takes all the file descriptors that this process may have, and says how many that is.
pub fn raise_descriptor_limit() -> u64 {
    let maximum = getrlimit(Resource::Nofile).maximum;
    // Some systems refuse their own maximum, and the limit then stays as it was.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

pub fn space(folder: &Path) -> io::Result<Space> {
    let stats = rustix::fs::statvfs(folder)?;
    let bytes = |blocks: u64| blocks.saturating_mul(stats.f_frsize);
    Ok(Space { total_bytes: bytes(stats.f_blocks), free_bytes: bytes(stats.f_bavail) })
}

pub fn check_writable(folder: &Path) -> io::Result<()> {
    Ok(rustix::fs::access(folder, rustix::fs::Access::WRITE_OK)?)
}

/// Fills `buffer` unless the file ends first, and returns the bytes read.
fn fill(file: &File, offset: u64, buffer: &mut [u8], unit_bytes: usize) -> io::Result<usize> {
    let mut filled = 0;
    while filled < buffer.len() && filled.is_multiple_of(unit_bytes) {
        match file.read_at(&mut buffer[filled..], offset + filled as u64) {
            Ok(0) => break,
            Ok(read) => filled += read,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(filled)
}

pub fn read(file: &File, extent: Extent) -> io::Result<Vec<u8>> {
    let mut buffer = vec![0; extent.bytes as usize];
    let filled = fill(file, extent.offset, &mut buffer, 1)?;
    buffer.truncate(filled);
    Ok(buffer)
}

#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
mod linux {
    use std::io::IoSlice;
    use std::os::fd::AsRawFd;

    use bytes::Bytes;
    use rustix::fs::{Advice, FallocateFlags, IFlags, Mode, OFlags};
    use rustix::io::Errno;

    use super::*;
    use crate::model::extent::BLOCK_BYTES;

    const IOV_MAX: usize = 1024;

    pub fn sync_file_system(folder: &Path) -> io::Result<()> {
        Ok(rustix::fs::syncfs(File::open(folder)?)?)
    }

    /// A read is one needle, so reading ahead only wastes the disk's time.
    pub fn disable_read_ahead(file: &File) {
        // Advice that is refused costs speed and nothing else.
        let _ = rustix::fs::fadvise(file, 0, None, Advice::Random);
    }

    /// Dirty pages stay.
    pub fn forget_cached(file: &File) -> io::Result<()> {
        Ok(rustix::fs::fadvise(file, 0, None, Advice::DontNeed)?)
    }

    /// Any other failure, a short read included, sends the caller to a blocking read this once.
    pub fn read_cached(file: &File, extent: Extent) -> Result<Option<Vec<u8>>, Unsupported> {
        let (Ok(length), Ok(offset)) =
            (usize::try_from(extent.bytes), libc::off_t::try_from(extent.offset))
        else {
            return Ok(None);
        };
        let mut buffer: Vec<u8> = Vec::with_capacity(length);
        let target = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: length };
        // SAFETY: `target` describes `length` bytes that `buffer` owns for the whole call.
        let read = unsafe { libc::preadv2(file.as_raw_fd(), &target, 1, offset, libc::RWF_NOWAIT) };
        // A sandbox refuses a call that it does not know with either of the last two.
        let refusals = [libc::EOPNOTSUPP, libc::ENOSYS, libc::EPERM].map(Some);
        if read < 0 && refusals.contains(&io::Error::last_os_error().raw_os_error()) {
            return Err(Unsupported);
        }
        if usize::try_from(read) != Ok(length) {
            return Ok(None);
        }
        // SAFETY: the kernel has just written all `length` bytes.
        unsafe { buffer.set_len(length) };
        Ok(Some(buffer))
    }

    pub fn pins_extents(folder: &Path) -> bool {
        const BTRFS_MAGIC: u32 = 0x9123_683e;
        rustix::fs::statfs(folder).is_ok_and(|stats| stats.f_type as u32 == BTRFS_MAGIC)
    }

    /// The kernel's `struct fiemap`, with room for its answers.
    #[repr(C)]
    #[derive(Default)]
    struct Fiemap {
        start: u64,
        length: u64,
        flags: u32,
        mapped_extents: u32,
        extent_count: u32,
        reserved: u32,
        extents: [FiemapExtent; 32],
    }

    #[repr(C)]
    #[derive(Default)]
    struct FiemapExtent {
        logical: u64,
        physical: u64,
        length: u64,
        reserved64: [u64; 2],
        flags: u32,
        reserved: [u32; 3],
    }

    const _: () = assert!(size_of::<FiemapExtent>() == 56 && size_of::<Fiemap>() == 32 + 32 * 56);

    /// Leaves out what a snapshot shares, which writing again would only double.
    pub fn movable_extents(file: &File, within: Extent) -> io::Result<Vec<Extent>> {
        const FIEMAP: rustix::ioctl::Opcode =
            rustix::ioctl::opcode::read_write::<[u64; 4]>(b'f', 11);
        const UNWRITTEN_OR_SHARED: u32 = 0x800 | 0x2000;
        let mut movable = Vec::new();
        let mut start = within.offset;
        if rustix::fs::ioctl_getflags(file)?.contains(IFlags::NOCOW) {
            return Ok(movable);
        }
        while start < within.end() {
            let mut map = Fiemap { start, length: within.end() - start, ..Fiemap::default() };
            map.extent_count = map.extents.len() as u32;
            // SAFETY: `map` has the kernel's layout, and room for the `extent_count` that it gives.
            unsafe {
                rustix::ioctl::ioctl(file, rustix::ioctl::Updater::<FIEMAP, _>::new(&mut map))
            }?;
            let asked_from = start;
            for found in map.extents.iter().take(map.mapped_extents as usize) {
                let end = (found.logical + found.length).min(within.end());
                if found.flags & UNWRITTEN_OR_SHARED == 0 {
                    movable.push(Extent::between(found.logical.max(start), end));
                }
                start = start.max(end);
            }
            if start == asked_from {
                break;
            }
        }
        Ok(movable)
    }

    /// Opens the same file again through `/proc`, since its name may have gone to another.
    pub fn open_direct(file: &File) -> Option<File> {
        let access = rustix::fs::fcntl_getfl(file).ok()? & OFlags::RWMODE;
        let path = format!("/proc/self/fd/{}", file.as_raw_fd());
        rustix::fs::open(path, access | OFlags::DIRECT | OFlags::CLOEXEC, Mode::empty())
            .ok()
            .map(File::from)
    }

    pub fn read_direct(file: &File, extent: Extent) -> io::Result<Vec<u8>> {
        let Some(direct) = open_direct(file) else { return portable::read_direct(file, extent) };
        let block = BLOCK_BYTES as usize;
        let lead = (extent.offset % BLOCK_BYTES) as usize;
        let wanted = lead + extent.bytes as usize;
        let mut buffer = vec![0; wanted.next_multiple_of(block) + block];
        let start = buffer.as_ptr().addr().next_multiple_of(block) - buffer.as_ptr().addr();
        let aligned = &mut buffer[start..start + wanted.next_multiple_of(block)];
        let filled = match fill(&direct, extent.offset - lead as u64, aligned, block) {
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
                return portable::read_direct(file, extent);
            }
            filled => filled?,
        };
        buffer.truncate(start + filled.clamp(lead, wanted));
        buffer.drain(..start + lead);
        Ok(buffer)
    }

    pub fn write(file: &File, mut offset: u64, pieces: &[Bytes]) -> io::Result<()> {
        let pieces = pieces.iter().filter(|piece| !piece.is_empty());
        let mut slices: Vec<IoSlice<'_>> = pieces.map(|piece| IoSlice::new(piece)).collect();
        let mut rest = slices.as_mut_slice();
        while !rest.is_empty() {
            match rustix::io::pwritev(file, &rest[..rest.len().min(IOV_MAX)], offset) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => {
                    offset += written as u64;
                    IoSlice::advance_slices(&mut rest, written);
                }
                Err(Errno::INTR) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    pub fn allocate(file: &File, extent: Extent) -> io::Result<()> {
        match fallocate(file, FallocateFlags::empty(), extent) {
            Err(Errno::OPNOTSUPP) => portable::allocate(file, extent),
            outcome => Ok(outcome?),
        }
    }

    pub fn punch(file: &File, extent: Extent) -> io::Result<()> {
        match fallocate(file, FallocateFlags::PUNCH_HOLE, extent) {
            Err(Errno::OPNOTSUPP) => portable::punch(file, extent),
            outcome => Ok(outcome?),
        }
    }

    fn fallocate(file: &File, flags: FallocateFlags, extent: Extent) -> Result<(), Errno> {
        if extent.bytes == 0 {
            return Ok(());
        }
        let flags = flags | FallocateFlags::KEEP_SIZE;
        rustix::io::retry_on_intr(|| {
            rustix::fs::fallocate(file, flags, extent.offset, extent.bytes)
        })
    }

    /// Reads the pages in at once, which turns a bad sector into an error and not a `SIGBUS`.
    pub fn map(file: &File) -> io::Result<Bytes> {
        // SAFETY: only index files are mapped. They are replaced by renaming and never changed in
        // place, and a lock on the data folder keeps other Hayloft processes out.
        let mapping = unsafe { memmap2::Mmap::map(file) }?;
        match mapping.advise(memmap2::Advice::PopulateRead) {
            Ok(()) => Ok(Bytes::from_owner(mapping)),
            Err(_) => portable::map(file),
        }
    }
}

/// Compiled everywhere, since Linux falls back on parts of it.
#[cfg_attr(target_os = "linux", allow(dead_code))]
mod portable {
    use bytes::Bytes;

    use super::*;

    pub fn sync_file_system(_: &Path) -> io::Result<()> {
        rustix::fs::sync();
        Ok(())
    }

    pub fn disable_read_ahead(_: &File) {}

    pub fn forget_cached(_: &File) -> io::Result<()> {
        Ok(())
    }

    pub fn open_direct(_: &File) -> Option<File> {
        None
    }

    pub fn read_cached(_: &File, _: Extent) -> Result<Option<Vec<u8>>, Unsupported> {
        Err(Unsupported)
    }

    pub fn pins_extents(_: &Path) -> bool {
        false
    }

    pub fn movable_extents(_: &File, _: Extent) -> io::Result<Vec<Extent>> {
        Ok(Vec::new())
    }

    pub fn read_direct(file: &File, extent: Extent) -> io::Result<Vec<u8>> {
        read(file, extent)
    }

    pub fn write(file: &File, mut offset: u64, pieces: &[Bytes]) -> io::Result<()> {
        for piece in pieces {
            file.write_all_at(piece, offset)?;
            offset += piece.len() as u64;
        }
        Ok(())
    }

    pub fn allocate(_: &File, _: Extent) -> io::Result<()> {
        Ok(())
    }

    /// The bytes go, and the room comes back at the next compaction.
    pub fn punch(file: &File, extent: Extent) -> io::Result<()> {
        static ZEROS: [u8; 65_536] = [0; 65_536];
        let end = extent.end().min(file.metadata()?.len());
        (extent.offset..end).step_by(ZEROS.len()).try_for_each(|offset| {
            file.write_all_at(&ZEROS[..ZEROS.len().min((end - offset) as usize)], offset)
        })
    }

    pub fn map(file: &File) -> io::Result<Bytes> {
        Ok(read(file, Extent::between(0, file.metadata()?.len()))?.into())
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::*;

    #[test]
    fn tuned_and_portable_calls_agree() {
        let pieces: Vec<Bytes> = (0..3000).map(|n| vec![n as u8 | 1; n % 97].into()).collect();
        let hole = Extent::between(100, 70_001);
        let mut expected = [&[0; 5][..], &pieces.concat()].concat();
        expected[100..70_001].fill(0);

        let tuned = tempfile::tempfile().unwrap();
        let plain = tempfile::tempfile().unwrap();
        write(&tuned, 5, &pieces).unwrap();
        allocate(&tuned, Extent::between(0, 1 << 20)).unwrap();
        punch(&tuned, hole).unwrap();
        portable::write(&plain, 5, &pieces).unwrap();
        portable::punch(&plain, hole).unwrap();

        assert_eq!(map(&tuned).unwrap(), expected);
        assert_eq!(portable::map(&plain).unwrap(), expected);
        for (start, end) in [(0, 10), (4095, 90_001), (77_777, 1 << 20), (1 << 20, 1 << 21)] {
            let want = &expected[start.min(expected.len())..end.min(expected.len())];
            let extent = Extent::between(start as u64, end as u64);
            assert_eq!(read_direct(&tuned, extent).unwrap(), want);
            assert_eq!(portable::read_direct(&plain, extent).unwrap(), want);
        }
        assert_eq!(read_cached(&tuned, Extent::between(0, 1 << 20)).unwrap_or(None), None);
    }
}
