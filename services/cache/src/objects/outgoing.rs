//! The memory for photos that are on their way to readers.
//!
//! Invariant: a reader holds bytes that count here, or else one small piece. A reader who finds no room
//! is served piece by piece, so those who read slowly keep nobody out.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use hayloft_common::model::units::KIB;
use hayloft_common::runtime::web::tied;
use parking_lot::Mutex;

use super::budget::{Budget, Room};

/// What any reader may hold uncounted. It is one block, as the Stores check them.
pub const SMALL_PIECE_BYTES: u64 = 64 * KIB;

#[derive(Clone, Copy)]
pub enum Source {
    /// It can be read again in pieces.
    Stored,
    /// It cannot, so a quarter of the room is kept for these.
    Rendered,
}

/// Where some bytes are in memory, and how many.
type Place = (usize, usize);

pub struct Outgoing {
    pub budget: Budget,
    /// So that the readers of one cached photo count once.
    shared: Mutex<HashMap<Place, Weak<Share>>>,
}

struct Share {
    outgoing: Arc<Outgoing>,
    place: Place,
    _room: Room,
}

impl Drop for Share {
    fn drop(&mut self) {
        let mut shared = self.outgoing.shared.lock();
        if shared.get(&self.place).is_some_and(|share| share.strong_count() == 0) {
            shared.remove(&self.place);
        }
    }
}

impl Outgoing {
    pub fn new(total_bytes: u64) -> Self {
        Self { budget: Budget::new(total_bytes, "reads"), shared: Mutex::default() }
    }

    pub fn try_take(&self, bytes: u64, source: Source) -> Option<Room> {
        let kept_bytes = match source {
            Source::Stored => self.budget.total_bytes / 4,
            Source::Rendered => 0,
        };
        let bytes = bytes.min(self.budget.total_bytes - kept_bytes);
        if self.budget.free_bytes() < bytes + kept_bytes {
            return None;
        }
        self.budget.try_take(bytes)
    }

    /// Makes `part` count as all of `whole`, which it keeps in memory. `None` if there is no room.
    pub fn hold(self: &Arc<Self>, whole: &Bytes, part: Bytes, source: Source) -> Option<Bytes> {
        let place = (whole.as_ptr().addr(), whole.len());
        let mut shared = self.shared.lock();
        if let Some(share) = shared.get(&place).and_then(Weak::upgrade) {
            return Some(tied(part, share));
        }
        let room = self.try_take(whole.len() as u64, source)?;
        let share = Arc::new(Share { outgoing: self.clone(), place, _room: room });
        shared.insert(place, Arc::downgrade(&share));
        Some(tied(part, share))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_photo_counts_once_for_as_long_as_anyone_holds_part_of_it() {
        let outgoing = Arc::new(Outgoing::new(1000));
        let hold = |photo: &Bytes, source| outgoing.hold(photo, photo.slice(..1), source);
        let [one, other] = [1, 2].map(|byte| Bytes::from(vec![byte; 500]));
        let first = hold(&one, Source::Stored).unwrap();
        let second = hold(&one, Source::Stored).unwrap();
        assert_eq!(outgoing.budget.used_bytes(), 500);
        assert!(hold(&other, Source::Stored).is_none());
        assert!(hold(&other, Source::Rendered).is_some());
        drop(first);
        assert_eq!(outgoing.budget.used_bytes(), 500);
        drop(second);
        assert_eq!(outgoing.budget.used_bytes(), 0);
        assert!(outgoing.shared.lock().is_empty());
    }
}
