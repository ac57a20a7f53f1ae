//! Buckets and their objects, as the catalog and the needles hold them.
//!
//! These types are stored with the names of their fields, so they can gain fields that have defaults.

mod bucket;
pub mod lifecycle;
mod names;
mod object;
mod upload;

pub use bucket::{
    Bucket, Configured, CorsRule, DefaultRetention, Identity, ObjectLock, Ownership,
    PublicAccessBlock, Settings, Usage, Versioning,
};
pub use names::{ANONYMOUS, ObjectKey, PHOTOS, ROOT, VersionId, check_bucket_name};
pub use object::{
    Algorithm, Digests, Grant, Grantee, Label, LockMode, ObjectChecksum, ObjectInfo, ObjectRow,
    Permission, Retention, Summary, Tags,
};
pub use upload::{Frozen, PartRow, UploadRow, UploadState};
