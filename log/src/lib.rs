//! The numbered log of the Directory's commits, as files that describe themselves.
//!
//! A folder has a snapshot of every row, and segments of the entries that follow it. Together they
//! make the database again. This crate knows nothing of what the rows mean, and all of it blocks.

// A part of the `hayloft` binary. The public Rust API is `hayloft-client`.
#![doc(hidden)]

mod error;
mod folder;
mod format;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;

pub use error::LogError;
pub use folder::{Draft, FIRST_SCRUB_DELAY_MAX, LogFolder, Outline, Scrub, StoredSnapshot};
pub use format::changes::{Change, Changes};
pub use format::entry::Entry;
pub use format::snapshot::{Piece, SnapshotEncoder, SnapshotReader};
