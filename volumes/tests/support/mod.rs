//! Photos that follow from their ids, and volumes to put them in.

// Each test program uses its own share of this.
#![allow(dead_code)]

use std::sync::Arc;

use hayloft_common::model::ids::{Alternate, ClusterId, Cookie, Epoch, NeedleId, NodeId, VolumeId};
use hayloft_common::model::membership::Membership;
use hayloft_common::model::metadata::Metadata;
use hayloft_common::model::needle::{Fate, Part, Upload, Version};
use hayloft_common::model::units::Timestamp;
use hayloft_common::runtime::disk::Disk;
use hayloft_volumes::{Error, Owner, Volume, Write};

pub const ID: VolumeId = VolumeId(7);
pub const OWNER: Owner = Owner { cluster: ClusterId(1), node: NodeId(2) };
pub const EPOCH: Epoch = Epoch(1);

pub fn membership(epoch: Epoch) -> Membership {
    Membership { epoch, capacity_bytes: 1 << 40, ..Membership::default() }
}

pub fn create(disk: Arc<dyn Disk>) -> Result<Volume, Error> {
    Volume::create(disk, ID, OWNER, membership(EPOCH))
}

pub fn cookie(id: u64) -> Cookie {
    Cookie(id.wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

/// One part for each of `sizes`.
pub fn photo(id: u64, sizes: &[usize]) -> Upload {
    let part = |(alternate, &bytes): (u8, &usize)| {
        let mut data = vec![0; bytes];
        fastrand::Rng::with_seed(id << 8 | u64::from(alternate)).fill(&mut data);
        let listed = if alternate == 0 { sizes.len() - 1 } else { 0 };
        let names = ["thumb", "small", "medium", "large"][..listed].iter();
        let metadata = Metadata {
            content_type: format!("about {id}"),
            stored_sizes: names.map(|name| name.to_string()).collect(),
            ..Metadata::default()
        };
        Part { alternate: Alternate(alternate), metadata: metadata.encode(), data: data.into() }
    };
    let parts = (0..).zip(sizes).map(part).collect();
    Upload {
        id: NeedleId(id),
        cookie: cookie(id),
        created: Timestamp(id),
        expires: None,
        keyed: false,
        parts,
    }
}

pub fn append(volume: &Volume, photo: &Upload) {
    volume.commit(&[Write::Append(EPOCH, vec![photo.clone()])]).remove(0).unwrap();
}

pub fn change(volume: &Volume, id: u64, fate: Fate) {
    volume.commit(&[Write::Change(EPOCH, vec![(NeedleId(id), fate)])]).remove(0).unwrap();
}

pub fn version(counter: u32) -> Version {
    Version { epoch: EPOCH, counter }
}

pub fn trashed(counter: u32) -> Fate {
    Fate::Trashed { version: version(counter), until: Timestamp::MAX }
}

/// Whether the volume serves all of `photo` or none of it. Panics at anything in between.
#[track_caller]
pub fn serves(volume: &Volume, photo: &Upload) -> Result<bool, Error> {
    let mut found = Vec::new();
    for part in &photo.parts {
        let needle = volume.read(photo.id, part.alternate, photo.cookie)?;
        if let Some(needle) = &needle {
            assert!(
                needle.data == part.data && needle.head.metadata == part.metadata,
                "wrong bytes in {}",
                photo.id
            );
            assert_eq!((needle.head.created, needle.head.expires), (photo.created, photo.expires));
        }
        found.push(needle.is_some());
    }
    assert!(
        found.iter().all(|&it| it == found[0]),
        "needle {} has only some of its sizes",
        photo.id
    );
    Ok(found[0])
}
