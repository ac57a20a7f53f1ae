//! What the Directory does for the buckets, of which `photos` is one.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::api::{ListedObject, ObjectName};
use super::auth::Secret;
use super::directory::BindRequest;
use super::rpc::{Batchable, Batcher, service};
use crate::model::fault::{Code, Fault};
use crate::model::ids::{Address, BucketId, Sequence, random_u64};
use crate::model::ids::{NeedleId, VolumeId};
use crate::model::position::Position;
use crate::model::s3::{
    Bucket, Frozen, Identity, ObjectInfo, ObjectKey, ObjectRow, PartRow, UploadRow, VersionId,
};
use crate::model::units::Timestamp;
use crate::protocol::directory::Row;
use crate::protocol::lost::LostRow;

service! {
    /// Every call but the first fails while the catalog cannot be trusted.
    trait BucketsApi at "buckets/", called "Directory", batching Batcher<Lookup, Decision<Option<Listed>>> {
        /// Always true. A Cache of 0.2.0 asks before it makes a bucket, or an upload in parts.
        fn check_release(()) -> bool, within 5;
        fn access_key(String) -> Option<AccessKey>, within 3;
        /// For a backup.
        fn access_keys(()) -> Vec<AccessKey>, within 10;
        /// Likewise. A page of lost-and-found, after that needle.
        fn lost_and_found(Option<(VolumeId, NeedleId)>) -> Vec<LostRow>, within 30;
        fn has_user(String) -> bool, within 3;
        fn bucket(BucketRef) -> Option<Bucket>, within 3;
        /// In order of name.
        fn buckets(()) -> Vec<Identity>, within 10;
        /// Makes a bucket, or replaces the one of that revision. Queues the needle that it replaces.
        fn save_bucket(SaveBucket) -> Decision<Bucket>, within 8 once;
        /// Only if it is empty. Queues its needle.
        fn delete_bucket(Fence) -> Decision<()>, within 10 once;
        fn object(Lookup) -> Decision<Option<Listed>>, within 3 batched(objects);
        fn objects(Vec<Lookup>) -> Vec<Option<Decision<Option<Listed>>>>, within 3;
        /// Current versions that are not delete markers.
        fn list_objects(PageRequest) -> Decision<Page<Listed>>, within 30;
        fn list_versions(PageRequest) -> Decision<Page<Listed>>, within 30;
        /// The keys of the bucket `photos`, with all that the native API says of them. It takes no
        /// notice of the fence.
        fn list_keys(PageRequest) -> Decision<Page<Row>>, within 30;
        /// Returns the version that it has displaced and queued for deletion, which may be its own.
        fn put_version(PutObject) -> Decision<Option<ObjectRow>>, within 8 once;
        /// The same, as Caches of 0.2.0 call it. A Directory of theirs would misfile a photo, so it
        /// must lack the call above.
        fn put_object(PutObject) -> Decision<Option<ObjectRow>>, within 8 once;
        /// Returns the version that it has removed and queued for deletion.
        fn remove_object(RemoveObject) -> Decision<Option<ObjectRow>>, within 8 once;
        /// Changes the tags, the ACL or the lock of a version.
        fn update_object(UpdateObject) -> Decision<()>, within 8 once;
        fn create_upload((Fence, ObjectKey, UploadRow)) -> Decision<()>, within 8 once;
        fn upload(UploadRef) -> Decision<UploadRow>, within 3;
        /// Those that are not done.
        fn list_uploads(PageRequest) -> Decision<Page<UploadRow>>, within 30;
        /// Queues the chunks of a part that it replaces.
        fn put_part((UploadRef, PartRow)) -> Decision<()>, within 8 once;
        /// Up to that many parts after that number.
        fn parts((UploadRef, u16, usize)) -> Decision<Vec<PartRow>>, within 30;
        /// Ends the taking of parts, if those that it is to be made of are still these.
        fn freeze_upload((UploadRef, Frozen, Vec<PartRow>)) -> Decision<()>, within 30 once;
        /// How a Cache of 0.2.0 ends an upload to `photos`, and binds its key.
        fn bind_upload((UploadRef, BindRequest)) -> Decision<()>, within 30 once;
        /// Ends a resumable upload with those bytes as its outcome. Only a Cache of 0.2.0 gives a key.
        fn close_upload((UploadRef, bytes::Bytes, Option<BindRequest>)) -> Decision<()>, within 30 once;
        fn abort_upload(UploadRef) -> Decision<()>, within 30 once;
        /// For a backup: some rows from that key on, as they are stored, of the tables that name no needle.
        fn settings_rows(Vec<u8>) -> Vec<(Vec<u8>, Vec<u8>)>, within 30;
        /// For a backup: the head of the log. Fails if an absent data folder may alone have that earlier one.
        fn position_after(Option<Position>) -> Option<Position>, within 30;
        /// Returns once no recovery can miss any commit so far. A Directory of 0.2.0 lacks it.
        fn secure_log(()) -> (), within 30;
    }
}

/// After a refusal nothing has changed.
pub type Decision<T> = Result<T, Refusal>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Refusal {
    /// The bucket is gone, or its settings are not those that the caller acted on.
    BucketChanged,
    BucketExists,
    BucketNotEmpty,
    TooManyBuckets,
    OverQuota,
    /// The object, or the upload's parts, are not what the caller acted on.
    Changed,
    /// The needle is being deleted, so no key may name it.
    Claimed,
    /// A restore would displace another object.
    KeyTaken,
    Locked,
    NoSuchUpload,
    /// The cluster's format number has yet to rise. No request of 0.2.0 is refused so.
    AwaitsUpgrade,
}

impl Refusal {
    /// Whether the caller need only look again, and decide anew.
    pub fn is_race(self) -> bool {
        matches!(self, Self::BucketChanged | Self::Changed | Self::Claimed)
    }
}

/// For the native API, which words few of them.
impl From<Refusal> for Fault {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Locked => Self::new(Code::Forbidden, "this version is under object lock"),
            Refusal::OverQuota => {
                Self::new(Code::NoSpace, "this would take the bucket past its quota")
            }
            Refusal::AwaitsUpgrade => Self::unavailable(
                "the bucket photos takes versions, tags, ACLs, lifecycle rules and a quota once \
                 every node has been upgraded; see `hayloft status`",
            ),
            _ => Self::unavailable("the object or its bucket has just changed; try again"),
        }
    }
}

impl From<Stop> for Fault {
    fn from(stop: Stop) -> Self {
        match stop {
            Stop::Refused(refusal) => refusal.into(),
            Stop::Failed(fault) => fault,
        }
    }
}

/// Why an operation ended early.
#[derive(Debug)]
pub enum Stop {
    Refused(Refusal),
    Failed(Fault),
}

pub type Decided<T> = Result<T, Stop>;

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Self {
        Self::Failed(fault)
    }
}

/// A bucket, as of the settings that the caller acted on.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Fence {
    pub bucket: BucketId,
    pub revision: Sequence,
}

impl From<&Bucket> for Fence {
    fn from(bucket: &Bucket) -> Self {
        Self { bucket: bucket.id(), revision: bucket.revision }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum BucketRef {
    Name(String),
    Id(BucketId),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SaveBucket {
    pub bucket: Bucket,
    pub is_new: bool,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct AccessKey {
    pub id: String,
    /// Signatures need it in the clear.
    pub secret: String,
    pub user: String,
    /// The only bucket that it reaches, if any.
    pub bucket: Option<String>,
    pub is_read_only: bool,
    /// A rebuild found it in a catalog that may have missed its revocation.
    pub is_suspended: bool,
    pub created: Timestamp,
}

fn check_text(what: &str, text: &str, least: usize, others: &str) -> Result<(), Fault> {
    let is_sound = (least..=128).contains(&text.len())
        && text.chars().all(|it| it.is_ascii_alphanumeric() || others.contains(it));
    is_sound.then_some(()).ok_or_else(|| {
        Fault::bad_request(format!("{what} is {least} to 128 letters, digits and {others}"))
    })
}

impl AccessKey {
    /// With no limits. A half that is not given is made at random.
    pub fn new(user: String, id: Option<String>, secret: Option<String>) -> Result<Self, Fault> {
        let id = id.unwrap_or_else(|| format!("HLAK{:016X}", random_u64()));
        let secret = secret.unwrap_or_else(|| Secret::random().expose()[..40].to_owned());
        check_text("a user's name", &user, 1, "_.@+-")?;
        check_text("an access key", &id, 3, "_.@+-")?;
        check_text("a secret key", &secret, 8, r##"!"#$%&'()*+,-./:;<=>?@[\]^_`{|}~"##)?;
        Ok(Self {
            id,
            secret,
            user,
            bucket: None,
            is_read_only: false,
            is_suspended: false,
            created: Timestamp::now(),
        })
    }
}

impl fmt::Debug for AccessKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "AccessKey({})", self.id)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lookup {
    /// It is checked only if there is no such version, so that a hit costs one read.
    pub fence: Fence,
    pub key: ObjectKey,
    /// Missing for the current version.
    pub version: Option<VersionId>,
    /// A write is to follow. The fence is then checked even if the key is there, and a version
    /// that has expired is found, since the next must come after it.
    #[serde(default)]
    pub is_for_write: bool,
}

impl Batchable for Lookup {
    fn is_batchable(&self) -> bool {
        true
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listed {
    pub row: ObjectRow,
    pub is_latest: bool,
    /// How many noncurrent versions its key has.
    pub noncurrent: u64,
}

impl Listed {
    /// `None` for a delete marker.
    pub fn describe(&self, bucket: &str, key: &ObjectKey) -> Option<ListedObject> {
        let row = &self.row;
        let version = self.row.info.version_id().to_string();
        let name = ObjectName { bucket: Some(bucket.into()), key: key.as_str().into(), version };
        (!row.info.is_delete_marker).then(|| ListedObject {
            name,
            is_current: self.is_latest,
            address: row.address.path(),
            link: None,
            size: row.bytes,
            created: row.created.to_string(),
        })
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PageRequest {
    pub fence: Fence,
    pub prefix: String,
    /// Empty for none.
    pub delimiter: String,
    pub after: Option<Marker>,
    pub limit: usize,
}

impl PageRequest {
    /// For `list_keys`, with no delimiter.
    pub fn of_keys(prefix: String, after: Option<String>, limit: usize) -> Self {
        Self {
            fence: Fence { bucket: BucketId::PHOTOS, revision: Sequence::default() },
            prefix,
            delimiter: String::new(),
            after: after.map(|key| Marker { key, version: None }),
            limit: limit.max(1),
        }
    }
}

/// A place in a listing: after all of a key, or after one of its versions or uploads.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Marker {
    pub key: String,
    pub version: Option<VersionId>,
}

impl fmt::Display for Marker {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "{}:{}",
            self.version.map(|it| it.to_string()).unwrap_or_default(),
            self.key
        )
    }
}

impl std::str::FromStr for Marker {
    type Err = Fault;

    fn from_str(text: &str) -> Result<Self, Fault> {
        let (version, key) = text
            .split_once(':')
            .ok_or_else(|| Fault::bad_request("pass the `next` of the page before"))?;
        Ok(Self {
            key: key.into(),
            version: (!version.is_empty()).then(|| version.parse()).transpose()?,
        })
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Page<T> {
    pub entries: Vec<(ObjectKey, T)>,
    pub prefixes: Vec<String>,
    /// A page can be short, or empty, and still have one.
    pub next: Option<Marker>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PutObject {
    pub fence: Fence,
    pub key: ObjectKey,
    pub row: ObjectRow,
    pub terms: Terms,
    /// The multipart upload that the same commit ends.
    pub upload: Option<Sequence>,
    /// Likewise a resumable upload, with its outcome.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resumable: Option<Box<(UploadRef, bytes::Bytes)>>,
}

impl PutObject {
    pub fn new(fence: Fence, key: ObjectKey, row: ObjectRow, terms: Terms) -> Self {
        Self { fence, key, row, terms, upload: None, resumable: None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Terms {
    /// It takes its place by its sequence, so it may be below a write that raced with it, unless that
    /// one had a condition. It does not change the cookie of a key.
    Unconditional,
    /// The current version must be the one at that address, or there must be none that has not expired.
    IfCurrent(Option<Address>),
    /// From the trash. It displaces nothing.
    Restore,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RemoveObject {
    pub fence: Fence,
    pub key: ObjectKey,
    pub version: VersionId,
    /// What the version must still be.
    pub expect: Option<ObjectRow>,
    /// Whether it must be the only version of its key, or must be a noncurrent one.
    pub must_be_alone: Option<bool>,
    pub bypasses_governance: bool,
    pub is_purge: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UpdateObject {
    pub fence: Fence,
    pub key: ObjectKey,
    pub before: ObjectRow,
    pub after: ObjectInfo,
    pub bypasses_governance: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UploadRef {
    pub fence: Fence,
    pub key: ObjectKey,
    pub id: Sequence,
}
