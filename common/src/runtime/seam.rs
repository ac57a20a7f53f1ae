//! A place where a simulation can stand in for the operating system.
//!
//! The services reach files, threads, the network and the time since boot only through these.

use std::sync::OnceLock;

pub struct Seam<Part: ?Sized + 'static>(OnceLock<&'static Part>);

impl<Part: ?Sized> Seam<Part> {
    pub(super) const fn new() -> Self {
        Self(OnceLock::new())
    }

    /// For the whole process and for good, so it comes before any service starts.
    pub fn install(&self, stand_in: &'static Part) {
        assert!(self.0.set(stand_in).is_ok(), "a seam takes one stand-in");
    }

    pub fn stand_in(&self) -> Option<&'static Part> {
        self.0.get().copied()
    }
}
