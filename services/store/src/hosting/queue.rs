//! The queue that turns concurrent writes to a volume into batches.
//!
//! There is no timer. A lone write goes at once, and all that arrive during its sync go next.
//! A write that has been queued is carried out even if its caller leaves.

use std::collections::VecDeque;
use std::sync::Arc;

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::needle::{Fate, Upload};
use hayloft_common::model::s3::Label;
use hayloft_common::model::units::{KIB, MIB};
use hayloft_common::protocol::labels;
use hayloft_common::runtime::disk::Need;
use hayloft_common::runtime::jobs::blocking;
use hayloft_volumes::Volume;
use hayloft_volumes::{Error, Write, Written};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use crate::hosting::disk::HostDisk;
use crate::hosting::faults::fault;
use crate::hosting::limits::{QUEUED_BYTES_MAX, wait_for};

const BATCH_BYTES_MAX: u64 = 16 * MIB;
/// Every write counts as this much more, which also bounds how many there can be.
const WRITE_OVERHEAD_BYTES: u64 = 4 * KIB;
const FATE_BYTES: u64 = 64;

pub struct Queue {
    volume: Arc<Volume>,
    disk: Arc<HostDisk>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    waiting: VecDeque<(Write, Ticket)>,
    is_draining: bool,
}

struct Ticket {
    reply: oneshot::Sender<Result<Written, Error>>,
    _room: OwnedSemaphorePermit,
}

fn weight(write: &Write) -> u64 {
    WRITE_OVERHEAD_BYTES
        + match write {
            Write::Append(_, uploads) => uploads.iter().map(Upload::bytes).sum(),
            Write::Complete(_, upload) => upload.bytes(),
            Write::Change(_, fates) => FATE_BYTES * fates.len() as u64,
        }
}

/// In a bucket with versions that is the delete, so it may use the reserve as a tombstone does.
fn is_delete_marker(uploads: &[Upload]) -> bool {
    let [Upload { parts, .. }] = uploads else { return false };
    let [part] = &parts[..] else { return false };
    matches!(labels::label(&part.metadata), Some(Label::Object { info, .. }) if info.is_delete_marker)
}

impl Queue {
    pub fn new(volume: Arc<Volume>, disk: Arc<HostDisk>) -> Arc<Self> {
        Arc::new(Self { volume, disk, state: Mutex::default() })
    }

    /// `None` ends the draining, and the next write starts it again.
    fn next_batch(&self) -> Option<Vec<(Write, Ticket)>> {
        let mut state = self.state.lock();
        assert!(state.is_draining, "one task drains a queue, so that writes keep their order");
        let mut bytes = 0;
        let fits = |(write, _): &&(Write, Ticket)| {
            bytes += weight(write);
            bytes <= BATCH_BYTES_MAX
        };
        let count = state.waiting.iter().take_while(fits).count().max(1);
        state.is_draining = !state.waiting.is_empty();
        state.is_draining.then(|| state.waiting.drain(..count).collect())
    }

    /// Returns once the write is durable. Waits a while for room in the queue, then gives up.
    pub async fn submit(self: &Arc<Self>, write: Write) -> Result<Written, Fault> {
        let permits = weight(&write).min(QUEUED_BYTES_MAX) as u32;
        let room = wait_for(&self.disk.write_limits.queued_bytes, permits).await?;
        let (reply, outcome) = oneshot::channel();
        let was_draining = {
            let mut state = self.state.lock();
            state.waiting.push_back((write, Ticket { reply, _room: room }));
            std::mem::replace(&mut state.is_draining, true)
        };
        if !was_draining {
            tokio::spawn(self.clone().drain());
        }
        let outcome = outcome.await.map_err(|_| Fault::new(Code::Internal, "a commit was lost"))?;
        outcome.map_err(|error| fault(self.volume.id(), &error))
    }

    async fn drain(self: Arc<Self>) {
        loop {
            let _turn = self.disk.write_limits.commits.acquire().await;
            let Some(batch) = self.next_batch() else { return };
            let queue = self.clone();
            if let Err(fault) = blocking(move || queue.commit(batch)).await {
                tracing::error!(volume = %self.volume.id(), "{fault}");
            }
        }
    }

    fn commit(&self, batch: Vec<(Write, Ticket)>) {
        let reserve = &self.disk.reserve;
        let mut spare_bytes = reserve.spare_bytes();
        let mut writes = Vec::new();
        let mut tickets = Vec::new();
        for (write, ticket) in batch {
            match (&write, spare_bytes.checked_sub(weight(&write))) {
                (_, Some(left_bytes)) => spare_bytes = left_bytes,
                (Write::Append(_, uploads), None) if is_delete_marker(uploads) => {
                    reserve.make_room(weight(&write), Need::Routine);
                }
                (Write::Append(..) | Write::Complete(..), None) => {
                    let _ = ticket.reply.send(Err(Error::NoSpace));
                    continue;
                }
                (Write::Change(_, fates), None) => {
                    let frees_room = fates.iter().all(|&(_, fate)| fate == Fate::Gone);
                    let need = if frees_room { Need::Reclaim } else { Need::Routine };
                    reserve.make_room(weight(&write), need);
                }
            }
            writes.push(write);
            tickets.push(ticket);
        }
        let outcomes = self.volume.commit(&writes);
        assert_eq!(outcomes.len(), tickets.len(), "each write gets its own outcome");
        for (ticket, outcome) in tickets.into_iter().zip(outcomes) {
            // The caller may have left, which changes nothing.
            let _ = ticket.reply.send(outcome);
        }
    }
}
