//! The operations that are built, and how a request names each.

use crate::s3::error::{Code, Result};
use crate::s3::request::Request;

/// Something of a bucket's that can be read and set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setting {
    Acl,
    Cors,
    Lifecycle,
    ObjectLock,
    Ownership,
    Policy,
    PublicAccessBlock,
    Tags,
    Versioning,
}

/// Something of a stored version's that can be read and set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Property {
    Acl,
    LegalHold,
    Retention,
    Tags,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    ListBuckets,
    CreateBucket,
    HeadBucket,
    DeleteBucket,
    GetLocation,
    GetPolicyStatus,
    GetSetting(Setting),
    PutSetting(Setting),
    DeleteSetting(Setting),
    ListObjects,
    ListObjectsV2,
    ListVersions,
    ListUploads,
    DeleteObjects,
    /// Also HeadObject.
    GetObject,
    GetAttributes,
    PutObject,
    PostObject,
    CopyObject,
    DeleteObject,
    GetProperty(Property),
    PutProperty(Property),
    DeleteTags,
    CreateUpload,
    UploadPart,
    UploadPartCopy,
    CompleteUpload,
    AbortUpload,
    ListParts,
}

impl Setting {
    fn named(subresource: &str) -> Option<Self> {
        Some(match subresource {
            "acl" => Self::Acl,
            "cors" => Self::Cors,
            "lifecycle" => Self::Lifecycle,
            "object-lock" => Self::ObjectLock,
            "ownershipControls" => Self::Ownership,
            "policy" => Self::Policy,
            "publicAccessBlock" => Self::PublicAccessBlock,
            "tagging" => Self::Tags,
            "versioning" => Self::Versioning,
            _ => return None,
        })
    }

    fn can_be_deleted(self) -> bool {
        !matches!(self, Self::Acl | Self::ObjectLock | Self::Versioning)
    }
}

impl Property {
    fn named(subresource: &str) -> Option<Self> {
        Some(match subresource {
            "acl" => Self::Acl,
            "legal-hold" => Self::LegalHold,
            "retention" => Self::Retention,
            "tagging" => Self::Tags,
            _ => return None,
        })
    }
}

impl Operation {
    pub(super) fn of(request: &Request, subresource: &str) -> Result<Self> {
        let found = match (&request.bucket, &request.key) {
            (None, _) if request.method == "GET" && subresource.is_empty() => {
                Some(Self::ListBuckets)
            }
            (None, _) => None,
            (Some(_), None) => Self::on_bucket(request, subresource),
            (Some(_), Some(_)) => Self::on_object(request, subresource),
        };
        found.ok_or_else(|| {
            Code::MethodNotAllowed.because("this resource does not take that method")
        })
    }

    fn on_bucket(request: &Request, subresource: &str) -> Option<Self> {
        Some(match (request.method.as_str(), subresource) {
            ("PUT", "") => Self::CreateBucket,
            ("HEAD", "") => Self::HeadBucket,
            ("DELETE", "") => Self::DeleteBucket,
            ("GET", "") if request.parameter("list-type") == Some("2") => Self::ListObjectsV2,
            ("GET", "") => Self::ListObjects,
            ("GET", "versions") => Self::ListVersions,
            ("GET", "uploads") => Self::ListUploads,
            ("GET", "location") => Self::GetLocation,
            ("GET", "policyStatus") => Self::GetPolicyStatus,
            ("POST", "delete") => Self::DeleteObjects,
            ("GET", name) => Self::GetSetting(Setting::named(name)?),
            ("PUT", name) => Self::PutSetting(Setting::named(name)?),
            ("DELETE", name) => {
                Self::DeleteSetting(Setting::named(name).filter(|it| it.can_be_deleted())?)
            }
            _ => return None,
        })
    }

    fn on_object(request: &Request, subresource: &str) -> Option<Self> {
        let is_copy = || request.headers.contains_key("x-amz-copy-source");
        Some(match (request.method.as_str(), subresource) {
            ("GET" | "HEAD", "") => Self::GetObject,
            ("PUT", "") if is_copy() => Self::CopyObject,
            ("PUT", "") => Self::PutObject,
            ("DELETE", "") => Self::DeleteObject,
            ("GET", "attributes") => Self::GetAttributes,
            ("POST", "uploads") => Self::CreateUpload,
            ("PUT", "uploadId") if is_copy() => Self::UploadPartCopy,
            ("PUT", "uploadId") => Self::UploadPart,
            ("POST", "uploadId") => Self::CompleteUpload,
            ("DELETE", "uploadId") => Self::AbortUpload,
            ("GET", "uploadId") => Self::ListParts,
            ("DELETE", "tagging") => Self::DeleteTags,
            ("GET", name) => Self::GetProperty(Property::named(name)?),
            ("PUT", name) => Self::PutProperty(Property::named(name)?),
            _ => return None,
        })
    }

    /// Whether it lists a bucket's keys, under a prefix.
    pub fn is_listing(self) -> bool {
        matches!(
            self,
            Self::ListObjects | Self::ListObjectsV2 | Self::ListVersions | Self::ListUploads
        )
    }
}
