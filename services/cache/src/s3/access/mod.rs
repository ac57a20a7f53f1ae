//! Whether a request is allowed. One pure function decides, in the order that AWS documents, and what
//! nothing allows is denied.

pub mod acl;
mod actions;
mod arn;
mod condition;
mod facts;
pub mod json;
mod pattern;
pub mod policy;
#[cfg(test)]
mod tests;

use hayloft_common::model::s3::{Bucket, ObjectInfo, Ownership, Permission, ROOT};
use hayloft_common::protocol::buckets::AccessKey;

pub use self::condition::Context;
pub use self::facts::Facts;
use self::policy::{Effect, Policy};

/// An action of AWS's, without its `s3:`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Action(pub &'static str);

enum Needs {
    OnBucket(Permission),
    OnObject(Permission),
    Policy,
}

impl Action {
    fn is_read(self) -> bool {
        self.0.starts_with("Get") || self.0.starts_with("List")
    }

    /// What allows it to someone who owns nothing.
    fn needs(self) -> Needs {
        match self.0 {
            "ListBucket" | "ListBucketVersions" | "ListBucketMultipartUploads" => {
                Needs::OnBucket(Permission::Read)
            }
            "PutObject" | "DeleteObject" => Needs::OnBucket(Permission::Write),
            "GetBucketAcl" => Needs::OnBucket(Permission::ReadAcp),
            "PutBucketAcl" => Needs::OnBucket(Permission::WriteAcp),
            "GetObject"
            | "GetObjectVersion"
            | "GetObjectAttributes"
            | "GetObjectVersionAttributes" => Needs::OnObject(Permission::Read),
            "GetObjectAcl" | "GetObjectVersionAcl" => Needs::OnObject(Permission::ReadAcp),
            "PutObjectAcl" | "PutObjectVersionAcl" => Needs::OnObject(Permission::WriteAcp),
            _ => Needs::Policy,
        }
    }
}

pub struct Question<'a> {
    /// Missing if the request is not signed.
    pub key: Option<&'a AccessKey>,
    pub action: Action,
    pub bucket: &'a Bucket,
    pub policy: Option<&'a Policy>,
    pub object_key: Option<&'a str>,
    /// The version that is acted on, or that is to be written.
    pub object: Option<&'a ObjectInfo>,
    /// The caller began the multipart upload that is acted on.
    pub is_initiator: bool,
    /// It sets the ACL or the tags of an object that is being written, as any owner of one may.
    pub comes_with_write: bool,
    pub context: Context<'a>,
}

/// Whether the key's own limits let it try.
pub fn is_within_key(key: &AccessKey, action: Action, bucket: &str) -> bool {
    key.bucket.as_ref().is_none_or(|only| only == bucket) && (!key.is_read_only || action.is_read())
}

/// A key that is narrowed is one that an application holds, so it has no way round a denial.
fn is_whole(key: &AccessKey) -> bool {
    key.bucket.is_none() && !key.is_read_only
}

pub fn is_above_policies(key: &AccessKey) -> bool {
    key.user == ROOT && is_whole(key)
}

pub fn is_allowed(question: &Question<'_>) -> bool {
    let &Question { key, action, bucket, policy, object, .. } = question;
    let user = key.map(|key| &*key.user);
    let bucket_owner = &*bucket.identity.owner;
    let owns_bucket = user == Some(bucket_owner);
    let block = bucket.settings.public_access_block.unwrap_or_default();
    if key.is_some_and(|key| !is_within_key(key, action, &bucket.identity.name)) {
        return false;
    }
    // No policy can lock a bucket's owner out of changing it.
    let mends_own_policy = owns_bucket && action.0.ends_with("BucketPolicy");
    if key.is_some_and(|key| is_above_policies(key) || mends_own_policy && is_whole(key)) {
        return true;
    }
    let effect = policy
        .and_then(|policy| policy.evaluate(user, action.0, question.object_key, question.context));
    let is_restricted =
        block.restricts_buckets && !owns_bucket && policy.is_some_and(Policy::is_public);
    let has_policy_leave = match effect {
        Some(Effect::Deny) => return false,
        _ if user == Some(ROOT) => return true,
        Some(Effect::Allow) => !is_restricted,
        None => false,
    };
    let grants = |acl: Option<&[_]>, permission| {
        bucket.settings.ownership != Some(Ownership::BucketOwnerEnforced)
            && acl.is_some_and(|acl| acl::allows(acl, user, permission, block.ignores_acls))
    };
    match if question.comes_with_write {
        Needs::OnBucket(Permission::Write)
    } else {
        action.needs()
    } {
        Needs::OnBucket(permission) => {
            owns_bucket || has_policy_leave || grants(bucket.settings.acl.as_deref(), permission)
        }
        // A bucket's policy cannot give away an object that belongs to someone else.
        Needs::OnObject(permission) => {
            let (owner, acl) = object.map_or((bucket_owner, None), |object| object.access(bucket));
            user == Some(owner)
                || has_policy_leave && owner == bucket_owner
                || grants(acl, permission)
        }
        Needs::Policy => owns_bucket || has_policy_leave || question.is_initiator,
    }
}
