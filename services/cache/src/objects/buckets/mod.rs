//! The operations on buckets and their objects. The native keys are the bucket `photos`.
//!
//! Each acts on the bucket's settings and the rows that it is given. If those have changed it is
//! refused, with nothing changed, and the caller looks again.

mod by_address;
mod photos;
mod registry;
mod target;
mod uploads;
mod versions;

pub use by_address::ByAddress;
pub use photos::{KeyState, Photos, WatchPhotos};
pub use registry::{Registry, bucket_changed};
pub use target::Target;
pub use uploads::{Uploads, part_table};
pub use versions::Versions;
