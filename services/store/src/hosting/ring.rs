//! Reads through io_uring, which need no thread of their own. Containers often forbid it.
//!
//! One task owns the ring, and submits together all the reads that are waiting.

use std::sync::Arc;

use bytes::Bytes;
use hayloft_common::model::extent::Extent;
use hayloft_common::runtime::disk::Opened;
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};

/// Callers keep fewer reads than this under way.
pub const READS_MAX: usize = 64;

#[cfg_attr(not(target_os = "linux"), allow(dead_code))]
struct Read {
    file: Arc<Opened>,
    extent: Extent,
    is_direct: bool,
    reply: oneshot::Sender<Bytes>,
    _turn: OwnedSemaphorePermit,
}

pub struct Ring(mpsc::Sender<Read>);

impl Ring {
    /// `None` where there is no io_uring.
    pub fn start() -> Option<Self> {
        let (sender, receiver) = mpsc::channel(READS_MAX);
        driver::start(receiver)
            .inspect_err(|error| {
                tracing::debug!("reading on threads, since io_uring failed: {error}")
            })
            .ok()?;
        Some(Self(sender))
    }

    /// `None` after any failure. A blocking read then finds out what it was.
    pub async fn read(
        &self,
        file: Arc<Opened>,
        extent: Extent,
        is_direct: bool,
        turn: OwnedSemaphorePermit,
    ) -> Option<Bytes> {
        let (reply, bytes) = oneshot::channel();
        self.0.try_send(Read { file, extent, is_direct, reply, _turn: turn }).ok()?;
        bytes.await.ok()
    }
}

#[cfg(not(target_os = "linux"))]
mod driver {
    pub fn start(_: super::mpsc::Receiver<super::Read>) -> std::io::Result<()> {
        Err(std::io::ErrorKind::Unsupported.into())
    }
}

#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
mod driver {
    use std::collections::HashMap;
    use std::io;
    use std::ops::Range;
    use std::os::fd::AsRawFd;
    use std::time::Duration;

    use hayloft_common::model::extent::BLOCK_BYTES;
    use io_uring::{IoUring, opcode, types};
    use tokio::io::Interest;
    use tokio::io::unix::AsyncFd;

    use super::*;

    const RETRY_DELAY: Duration = Duration::from_millis(10);

    /// The kernel may write to `buffer` until the read's completion has been seen.
    struct InFlight {
        read: Read,
        buffer: Vec<u8>,
        /// Where in the buffer the kernel starts, and where the extent will be.
        start: usize,
        wanted: Range<usize>,
    }

    struct Driver {
        ring: AsyncFd<IoUring>,
        in_flight: HashMap<u64, InFlight>,
        next_id: u64,
    }

    impl Drop for Driver {
        fn drop(&mut self) {
            // Closing the ring does not wait for the reads under way.
            self.in_flight.drain().for_each(|(_, it)| std::mem::forget(it.buffer));
        }
    }

    pub fn start(reads: mpsc::Receiver<Read>) -> io::Result<()> {
        let ring = IoUring::new(READS_MAX as u32)?;
        // SAFETY: the ring owns its descriptor, and the driver never puts another ring in its place.
        let ring = unsafe { AsyncFd::register_with_interest(ring, Interest::READABLE) }?;
        tokio::spawn(Driver { ring, in_flight: HashMap::new(), next_id: 0 }.run(reads));
        Ok(())
    }

    impl Driver {
        async fn run(mut self, mut reads: mpsc::Receiver<Read>) -> Option<()> {
            loop {
                let has_unsubmitted = !self.ring.get_mut().submission().is_empty();
                tokio::select! {
                    read = reads.recv() => {
                        self.push(read?);
                        // One call then tells the disk of every request that was ready.
                        tokio::task::yield_now().await;
                        while let Ok(read) = reads.try_recv() { self.push(read); }
                    }
                    ready = self.ring.readable() => ready.ok()?.clear_ready(),
                    () = tokio::time::sleep(RETRY_DELAY), if has_unsubmitted => {}
                }
                if !self.ring.get_mut().submission().is_empty()
                    && let Err(error) = self.ring.get_ref().submit()
                    && !matches!(
                        error.kind(),
                        io::ErrorKind::Interrupted
                            | io::ErrorKind::WouldBlock
                            | io::ErrorKind::ResourceBusy
                    )
                {
                    tracing::warn!(
                        "reading on threads from now on, since io_uring failed: {error}"
                    );
                    return None;
                }
                self.reap();
            }
        }

        fn push(&mut self, read: Read) {
            let direct = read.is_direct.then(|| read.file.direct()).flatten();
            let (file, unit) =
                direct.map_or((&**read.file, 1), |file| (file, BLOCK_BYTES as usize));
            let lead = (read.extent.offset % unit as u64) as usize;
            let length = (lead + read.extent.bytes as usize).next_multiple_of(unit);
            let mut buffer: Vec<u8> = Vec::with_capacity(length + unit - 1);
            let start = buffer.as_ptr().addr().next_multiple_of(unit) - buffer.as_ptr().addr();
            buffer.resize(start, 0);
            let target = buffer.spare_capacity_mut().as_mut_ptr().cast();
            self.next_id += 1;
            let entry = opcode::Read::new(types::Fd(file.as_raw_fd()), target, length as u32)
                .offset(read.extent.offset - lead as u64)
                .build()
                .user_data(self.next_id);
            // SAFETY: `target` has room for `length` bytes. Its buffer and the file are kept in
            // `in_flight` until the completion is reaped, and the buffer is leaked if it never is.
            if unsafe { self.ring.get_mut().submission().push(&entry) }.is_ok() {
                let wanted = start + lead..start + lead + read.extent.bytes as usize;
                self.in_flight.insert(self.next_id, InFlight { read, buffer, start, wanted });
            }
        }

        fn reap(&mut self) {
            for completion in self.ring.get_mut().completion() {
                let Some(InFlight { read, mut buffer, start, wanted }) =
                    self.in_flight.remove(&completion.user_data())
                else {
                    continue;
                };
                if usize::try_from(completion.result())
                    .is_ok_and(|bytes| start + bytes >= wanted.end)
                {
                    // SAFETY: the bytes before `start` were zeroed, and the kernel has written the rest.
                    unsafe { buffer.set_len(wanted.end) };
                    let _ = read.reply.send(Bytes::from(buffer).slice(wanted));
                }
            }
        }
    }
}
