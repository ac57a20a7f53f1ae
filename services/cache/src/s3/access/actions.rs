//! The actions that a policy can name, and which of them have an object or a condition key. These
//! follow AWS's Service Authorization Reference.

use std::collections::HashMap;
use std::sync::LazyLock;

use super::pattern::{self, Work};

/// AWS's, whether or not they are built here. A misspelt one would deny nothing.
const ACTIONS: &str = "\
    AbortMultipartUpload BypassGovernanceRetention CreateBucket DeleteBucket DeleteBucketPolicy \
    DeleteBucketWebsite DeleteObject DeleteObjectTagging DeleteObjectVersion \
    DeleteObjectVersionTagging GetAccelerateConfiguration GetAnalyticsConfiguration GetBucketAcl \
    GetBucketCORS GetBucketLocation GetBucketLogging GetBucketNotification \
    GetBucketObjectLockConfiguration GetBucketOwnershipControls GetBucketPolicy \
    GetBucketPolicyStatus GetBucketPublicAccessBlock GetBucketRequestPayment GetBucketTagging \
    GetBucketVersioning GetBucketWebsite GetEncryptionConfiguration \
    GetIntelligentTieringConfiguration GetInventoryConfiguration GetLifecycleConfiguration \
    GetMetricsConfiguration GetObject GetObjectAcl GetObjectAttributes GetObjectLegalHold \
    GetObjectRetention GetObjectTagging GetObjectTorrent GetObjectVersion GetObjectVersionAcl \
    GetObjectVersionAttributes GetObjectVersionForReplication GetObjectVersionTagging \
    GetObjectVersionTorrent GetReplicationConfiguration ListAllMyBuckets ListBucket \
    ListBucketMultipartUploads ListBucketVersions ListMultipartUploadParts \
    ObjectOwnerOverrideToBucketOwner PutAccelerateConfiguration PutAnalyticsConfiguration \
    PutBucketAcl PutBucketCORS PutBucketLogging PutBucketNotification \
    PutBucketObjectLockConfiguration PutBucketOwnershipControls PutBucketPolicy \
    PutBucketPublicAccessBlock PutBucketRequestPayment PutBucketTagging PutBucketVersioning \
    PutBucketWebsite PutEncryptionConfiguration PutIntelligentTieringConfiguration \
    PutInventoryConfiguration PutLifecycleConfiguration PutMetricsConfiguration PutObject \
    PutObjectAcl PutObjectLegalHold PutObjectRetention PutObjectTagging PutObjectVersionAcl \
    PutObjectVersionTagging PutReplicationConfiguration ReplicateDelete ReplicateObject \
    ReplicateTags RestoreObject";

/// By name in lower case, each action's bit.
static BITS: LazyLock<HashMap<String, u128>> = LazyLock::new(|| {
    assert!(ACTIONS.split(' ').count() <= u128::BITS as usize);
    ACTIONS.split(' ').zip(0..).map(|(name, at)| (name.to_ascii_lowercase(), 1 << at)).collect()
});

static ON_OBJECTS: LazyLock<Actions> = LazyLock::new(|| {
    Actions::of_patterns(
        "abortmultipartupload bypassgovernanceretention deleteobject* getobject* \
         listmultipartuploadparts objectowner* putobject* replicate* restoreobject",
    )
});

/// The start of a condition key's name, and the actions whose requests can have it. The first that
/// fits counts, and every request has the keys that none fits.
static WITH_KEYS: LazyLock<Vec<(&str, Actions)>> = LazyLock::new(|| {
    let table = [
        ("s3:x-amz-content-sha256", "*"),
        ("s3:x-amz-acl", "createbucket putbucketacl putobject putobject*acl"),
        ("s3:x-amz-grant-", "createbucket putbucketacl putobject putobject*acl"),
        ("s3:x-amz-storage-class", "putobject putobject*acl"),
        ("s3:x-amz-", "putobject replicateobject"),
        (
            "s3:existingobjecttag/",
            "getobject* deleteobject*tagging putobject*acl putobject*tagging putobjectlegalhold \
             putobjectretention",
        ),
        ("s3:requestobjecttag", "putobject putobject*tagging"),
        ("s3:object-lock-legal-hold", "putobject putobjectlegalhold"),
        ("s3:object-lock-", "putobject putobjectretention"),
        ("s3:if-match", "putobject deleteobject deleteobjectversion"),
        ("s3:if-none-match", "putobject"),
        ("s3:versionid", "*objectversion* *objectlegalhold *objectretention bypass*"),
        ("s3:prefix", "listbucket*"),
        ("s3:delimiter", "listbucket*"),
        ("s3:max-keys", "listbucket listbucketversions"),
    ];
    table.into_iter().map(|(start, patterns)| (start, Actions::of_patterns(patterns))).collect()
});

/// A set of actions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Actions(u128);

impl Actions {
    pub const ALL: Self = Self(u128::MAX);

    pub fn named(action: &str) -> Self {
        Self(*BITS.get(&action.to_ascii_lowercase()).expect("every action that is built is listed"))
    }

    /// `pattern` is in lower case, without its `s3:`.
    pub fn matching(pattern: &str) -> Self {
        if let Some(&bit) = BITS.get(pattern) {
            return Self(bit);
        }
        let matched =
            BITS.iter().filter(|(name, _)| pattern::matches(pattern, name, &Work::default()));
        Self(matched.fold(0, |all, (_, bit)| all | bit))
    }

    fn of_patterns(patterns: &str) -> Self {
        patterns.split(' ').map(Self::matching).fold(Self::default(), Self::and)
    }

    pub fn on_objects() -> Self {
        *ON_OBJECTS
    }

    pub fn on_buckets() -> Self {
        Self(!ON_OBJECTS.0)
    }

    /// `key` is in lower case.
    pub fn with_key(key: &str) -> Self {
        WITH_KEYS.iter().find(|(start, _)| key.starts_with(start)).map_or(Self::ALL, |it| it.1)
    }

    pub fn and(self, others: Self) -> Self {
        Self(self.0 | others.0)
    }

    pub fn meets(self, others: Self) -> bool {
        self.0 & others.0 != 0
    }
}
