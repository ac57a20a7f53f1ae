//! Wiring the services into processes. This is the only code that knows all three of them.
//!
//! It may use `commands`. A role announces itself only once all its listeners are bound.

mod certificates;
mod flags;
mod folders;
mod kept_files;
mod process;
mod s3;
mod separate;
mod serve;

pub use separate::{CacheRole, DirectoryRole, StoreRole};
pub use serve::Serve;
