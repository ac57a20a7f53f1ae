//! Wiring the services into processes.

mod certificates;
pub mod flags;
mod process;
mod separate;
mod serve;

pub use separate::{CacheRole, DirectoryRole, StoreRole};
pub use serve::Serve;
