//! Hayloft's storage engine: append-only files of checksummed needles, found through an index in
//! memory. It has no network and no async runtime, and reaches files only through `Disk`.
//!
//! `format` has the bytes, `index` what is kept in memory, `recovery` the way from a file to both,
//! and `volume` every operation. Each uses only those before it.
//!
//! `docs/internals/format.md` gives the bytes and the recovery table.

// A part of the `hayloft` binary. The public Rust API is `hayloft-client`.
#![doc(hidden)]

mod appender;
mod compat;
mod error;
mod examine;
mod extent;
mod format;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
mod index;
mod local_stripes;
mod names;
mod parity;
mod recovery;
mod replay;
mod shared_map;
mod sparse;
mod unchanged;
mod view;
mod volume;
mod walker;
mod witness;

pub use compat::*;
pub use error::Error;
pub use examine::{Findings, RecordInfo, examine};
pub use extent::Extent;
pub use format::superblock::Owner;
pub use names::{
    list_parity, list_set_aside, list_volumes, remove_set_aside, remove_striping_drafts,
    remove_unused, set_aside, set_aside_for_good, set_parity_aside, settle_moves,
    volume as volume_file,
};
pub use recovery::{Recovery, has_written_off_copy, owner_of};
pub use unchanged::open_unchanged;
pub use volume::commit::{Write, Written};
pub use volume::compaction::{Compaction, Progress};
pub use volume::read::{Attempt, PlannedRead};

pub use volume::Volume;
pub use volume::rewrite::REWRITE_STEP_BYTES;
pub use volume::scrub::ScrubCursor;

pub use format::parity::are_intact as are_cells_intact;
pub use local_stripes::LocalStripes;
pub use parity::coding::{Pieces, Salvage, encode as encode_parity};
pub use parity::file::{ParityDraft, ParityFile};
pub use volume::body::segments;
pub use volume::fill::Fill;
pub use volume::replace::Relocation;
pub use volume::sealing::Pledging;
pub use witness::Rebuilder;
