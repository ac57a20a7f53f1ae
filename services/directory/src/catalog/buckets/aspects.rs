//! The parts of a bucket that a merge takes from one side or the other. Each has its own stamp.

use hayloft_common::model::ids::BucketId;
use hayloft_common::model::s3::Bucket;

use super::keys::{BUCKETS, by_bucket};
use crate::metadata::{Batch, stamps};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Aspect {
    /// That it has been made or deleted.
    Existence = 0,
    /// Who may use it.
    Access = 1,
    Lifecycle = 2,
    Cors = 3,
    Tags = 4,
    Quota = 5,
}

impl Aspect {
    pub const SETTINGS: [Self; 5] =
        [Self::Access, Self::Lifecycle, Self::Cors, Self::Tags, Self::Quota];

    pub fn subject(self, bucket: BucketId) -> Vec<u8> {
        [by_bucket(BUCKETS, bucket), vec![self as u8]].concat()
    }

    pub fn copy(self, from: &Bucket, to: &mut Bucket) {
        match self {
            Self::Existence => {}
            Self::Access => {
                to.settings.acl.clone_from(&from.settings.acl);
                to.settings.policy.clone_from(&from.settings.policy);
                to.settings.ownership = from.settings.ownership;
                to.settings.public_access_block = from.settings.public_access_block;
                to.rebuilds = from.rebuilds;
            }
            Self::Lifecycle => to.settings.lifecycle.clone_from(&from.settings.lifecycle),
            Self::Cors => to.settings.cors.clone_from(&from.settings.cors),
            Self::Tags => to.settings.tags.clone_from(&from.settings.tags),
            Self::Quota => to.settings.quota_bytes = from.settings.quota_bytes,
        }
    }

    pub fn differs(self, one: &Bucket, other: &Bucket) -> bool {
        let mut mixed = one.clone();
        self.copy(other, &mut mixed);
        mixed != *one
    }
}

pub fn note_changes(batch: &mut Batch, before: Option<&Bucket>, after: &Bucket) {
    let built_in = after.is_photos().then(Bucket::photos);
    let before = before.or(built_in.as_ref());
    for aspect in Aspect::SETTINGS.into_iter().chain([Aspect::Existence]) {
        if before.is_none_or(|before| aspect.differs(before, after)) {
            stamps::note_change(batch, &aspect.subject(after.id()));
        }
    }
}
