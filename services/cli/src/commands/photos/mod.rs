//! Commands on photos, through the public API.

mod get;
mod list;
mod names;
mod plan;
mod put;
mod remove;
mod restore;

pub use self::get::Get;
pub use self::list::{DiskUsage, List};
pub use self::put::{Put, open};
pub use self::remove::Remove;
pub use self::restore::Restore;
