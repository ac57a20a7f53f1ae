//! Hayloft's storage engine: append-only files of checksummed needles, found through an index in
//! memory. It has no network and no async runtime, and reaches files only through [`Disk`].
//!
//! `docs/format.md` gives the bytes and the recovery table.

// A part of the `hayloft` binary. The public Rust API is `hayloft-client`.
#![doc(hidden)]

mod appender;
mod checkpoint;
mod commit;
mod compaction;
mod disk;
mod error;
mod examine;
mod exchange;
mod extent;
mod format;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod index;
mod names;
mod read;
mod reclaim;
mod recovery;
mod replay;
mod reserve;
mod rewrite;
mod scrub;
mod shared_map;
mod volume;
mod walker;

pub use commit::{Write, Written};
pub use compaction::{Compaction, Progress};
pub use disk::{
    Descriptors, Disk, File, OsDisk, Space, create_folder, lock_folder, raise_descriptor_limit,
    sync_file_system,
};
pub use error::Error;
pub use examine::{Findings, Sighting, examine};
pub use extent::Extent;
pub use format::superblock::Owner;
pub use names::{
    list_set_aside, list_volumes, remove_set_aside, set_aside, set_aside_for_good,
    volume as volume_file,
};
pub use read::Attempt;
pub use recovery::{Recovery, owner_of};
pub use reserve::{Need, Reserve};
pub use rewrite::REWRITE_STEP_BYTES;
pub use scrub::ScrubCursor;
pub use volume::Volume;
