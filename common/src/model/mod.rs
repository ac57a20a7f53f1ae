//! The data model: ids, keys, needles, manifests, memberships and errors.
//!
//! It uses nothing else in the workspace, and does no I/O. Several of these types are stored on
//! disk, so the order of their fields and variants never changes.

pub mod added;
pub mod extent;
pub mod fault;
pub mod format;
pub mod holdings;
pub mod ids;
pub mod key;
pub mod manifest;
pub mod membership;
pub mod metadata;
pub mod needle;
pub mod position;
pub mod s3;
pub mod stripe;
pub mod units;
pub mod usage;
