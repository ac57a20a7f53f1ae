//! The operations on buckets and their objects, made from the same parts as those on native keys.
//!
//! Each acts on the bucket's settings and the rows that it is given. If those have changed it is
//! refused, with nothing changed, and the caller looks again.

mod by_address;
mod registry;
mod uploads;
mod versions;

pub use by_address::ByAddress;
pub use registry::{Registry, bucket_changed};
pub use uploads::{Uploads, part_table};
pub use versions::{Target, Versions};
