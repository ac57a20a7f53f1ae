//! The elements that each of a request's documents may have.

use super::xml::Schema;

const TAG: (&str, &str) = ("Tag", "Key Value");

pub const ACL: Schema = &[
    ("AccessControlPolicy", "Owner AccessControlList"),
    ("Owner", "ID DisplayName"),
    ("AccessControlList", "Grant*"),
    ("Grant", "Grantee Permission"),
    ("Grantee", "ID DisplayName EmailAddress URI Type"),
];
pub const COMPLETION: Schema = &[
    ("CompleteMultipartUpload CompleteMultipartUploadRequest", "Part*"),
    // Some clients send back all that ListParts has told them.
    (
        "Part",
        "PartNumber ETag ChecksumCRC32 ChecksumCRC32C ChecksumCRC64NVME ChecksumSHA1 ChecksumSHA256 \
         LastModified Size",
    ),
];
pub const CORS: Schema = &[
    ("CORSConfiguration", "CORSRule*"),
    ("CORSRule", "ID AllowedOrigin* AllowedMethod* AllowedHeader* ExposeHeader* MaxAgeSeconds"),
];
pub const DELETE: Schema =
    &[("Delete", "Object* Quiet"), ("Object", "Key VersionId ETag LastModifiedTime Size")];
pub const LEGAL_HOLD: Schema = &[("LegalHold", "Status")];
pub const LIFECYCLE: Schema = &[
    ("LifecycleConfiguration", "Rule*"),
    (
        "Rule",
        "ID Status Prefix Filter Expiration NoncurrentVersionExpiration \
         AbortIncompleteMultipartUpload Transition* NoncurrentVersionTransition*",
    ),
    ("Filter", "And Prefix Tag ObjectSizeGreaterThan ObjectSizeLessThan"),
    ("And", "Prefix Tag* ObjectSizeGreaterThan ObjectSizeLessThan"),
    TAG,
    ("Expiration", "Days Date ExpiredObjectDeleteMarker"),
    ("NoncurrentVersionExpiration", "NoncurrentDays NewerNoncurrentVersions"),
    ("AbortIncompleteMultipartUpload", "DaysAfterInitiation"),
    // These are well formed, and get `NotImplemented`.
    ("Transition", "Date Days StorageClass"),
    ("NoncurrentVersionTransition", "NoncurrentDays NewerNoncurrentVersions StorageClass"),
];
pub const NEW_BUCKET: Schema =
    &[("CreateBucketConfiguration", "LocationConstraint Tags"), ("Tags", "Tag*"), TAG];
pub const OBJECT_LOCK: Schema = &[
    ("ObjectLockConfiguration", "ObjectLockEnabled Rule"),
    ("Rule", "DefaultRetention"),
    ("DefaultRetention", "Mode Days Years"),
];
pub const OWNERSHIP: Schema = &[("OwnershipControls", "Rule"), ("Rule", "ObjectOwnership")];
pub const PUBLIC_ACCESS_BLOCK: Schema = &[(
    "PublicAccessBlockConfiguration",
    "BlockPublicAcls IgnorePublicAcls BlockPublicPolicy RestrictPublicBuckets",
)];
pub const RETENTION: Schema = &[("Retention", "Mode RetainUntilDate")];
pub const TAGGING: Schema = &[("Tagging", "TagSet"), ("TagSet", "Tag*"), TAG];
pub const VERSIONING: Schema = &[("VersioningConfiguration", "Status MfaDelete MFADelete")];
