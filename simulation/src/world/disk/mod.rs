//! Drives in memory that do all that `docs/internals/format.md` allows a real one to do.

mod content;
mod drive;
mod erasures;
mod file_system;
mod handles;
mod mounts;
mod names;
mod tree;

pub(super) use self::drive::take_hung_drive;
pub use self::drive::{Condition, DriveId};
pub use self::erasures::{Erasure, watch_erasures};
pub(super) use self::file_system::VirtualFileSystem;
pub(super) use self::handles::release_locks;
pub(super) use self::mounts::cut_power;
pub use self::mounts::{mount, unmount};
