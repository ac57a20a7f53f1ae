//! Lets a Store hold more volumes than it has file descriptors, by closing those least in use.

use std::collections::VecDeque;
use std::fs::File;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};

use super::opened::Opened;

/// A budget of open files, which any number of disks can share. Each takes up to two descriptors.
pub struct Descriptors {
    open_max: usize,
    clock: Mutex<VecDeque<Weak<Slot>>>,
}

/// One file's descriptor, while it has one.
#[derive(Default)]
pub(super) struct Slot {
    file: RwLock<Option<Arc<Opened>>>,
    used: AtomicBool,
    /// Set from a write until its sync: a descriptor opened later may never hear of a lost write.
    pub pinned: AtomicBool,
}

impl Slot {
    pub fn get(&self) -> Option<Arc<Opened>> {
        if !self.used.load(Ordering::Relaxed) {
            self.used.store(true, Ordering::Relaxed);
        }
        self.file.read().clone()
    }

    fn take_unless_pinned(&self) -> Option<Arc<Opened>> {
        let mut file = self.file.write();
        if self.pinned.load(Ordering::SeqCst) { None } else { file.take() }
    }
}

impl Descriptors {
    pub fn new(open_max: usize) -> Arc<Self> {
        Arc::new(Self { open_max: open_max.max(1), clock: Mutex::default() })
    }

    /// Puts `file` in `slot`, and closes others to stay within the budget.
    pub(super) fn admit(&self, slot: &Arc<Slot>, file: File) -> Arc<Opened> {
        let file = Arc::new(Opened::new(file));
        let mut closing = Vec::new();
        let mut clock = self.clock.lock();
        for _ in 0..2 * clock.len() {
            if clock.len() < self.open_max {
                break;
            }
            let Some(other) = clock.pop_front().and_then(|other| other.upgrade()) else { continue };
            let was_used = other.used.swap(false, Ordering::Relaxed);
            match if was_used { None } else { other.take_unless_pinned() } {
                Some(file) => closing.push(file),
                None => clock.push_back(Arc::downgrade(&other)),
            }
        }
        *slot.file.write() = Some(file.clone());
        clock.push_back(Arc::downgrade(slot));
        // Closing can be slow, so it waits until the lock is free.
        drop(clock);
        file
    }
}
