//! Buckets and their objects, as the catalog and the needles hold them.
//!
//! These types are stored with the names of their fields, so they can gain fields that have defaults.

mod attributes;
mod bucket;
pub mod lifecycle;
mod names;
mod object;
mod rule;
mod upload;

pub use attributes::{Grant, Grantee, LockMode, Permission, Retention, Tags};
pub use bucket::{
    Bucket, Configured, CorsRule, DefaultRetention, Identity, ObjectLock, Ownership,
    PublicAccessBlock, Settings, Usage, Versioning,
};
pub use names::{ANONYMOUS, ObjectKey, PHOTOS, ROOT, VersionId, check_bucket_name};
pub use object::{Algorithm, Digests, Label, ObjectChecksum, ObjectInfo, ObjectRow, Summary};
pub use upload::{Frozen, PartRow, UploadRow, UploadState};
