//! Commands on photos, through the public API.

mod get;
mod list;
mod names;
mod plan;
mod put;
mod remove;
mod remove_objects;
mod restore;
mod trash;
mod usage;

pub use self::get::Get;
pub use self::list::List;
pub use self::names::{Versions, buckets_under, key_of, keys_under, objects_under};
pub use self::put::{Put, open};
pub use self::remove::Remove;
pub use self::restore::Restore;
pub use self::trash::EmptyTrash;
pub use self::usage::DiskUsage;
