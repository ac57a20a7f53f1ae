//! One block goes bad. It may cost the needles in it, and nothing else.

use std::sync::Arc;

use fastrand::Rng;
use hayloft_common::runtime::disk::Disk;
use hayloft_volumes::{Error, Extent, Volume, examine};

use crate::disk::{FakeDisk, Image};
use crate::model::Model;
use crate::run::{FILE, INDEX_FILE};
use crate::support::*;

const BLOCK_BYTES: usize = 4096;

fn open(disk: &FakeDisk) -> Volume {
    Volume::open(Arc::new(disk.clone()), ID, OWNER).unwrap().0
}

/// Spoils each block of the file in turn, and returns how many there were.
pub fn check(image: Image, model: &Model, random: &mut Rng) -> u64 {
    let sound = FakeDisk::new(image, 0, None);
    open(&sound).close().unwrap();
    let mut needles = Vec::new();
    let mut note = |seen: hayloft_volumes::RecordInfo| {
        needles.extend(seen.needle.map(|it| (it.0, seen.extent)))
    };
    examine(&sound, FILE, drop, Some(&mut note)).unwrap();

    let length = sound.image().content(FILE).unwrap().len();
    for start in (0..length).step_by(BLOCK_BYTES) {
        let end = (start + BLOCK_BYTES).min(length);
        let mut image = sound.image();
        let bit = random.usize(start * 8..end * 8);
        let is_wiped = random.bool();
        image.rot(FILE, |bytes| match is_wiped {
            true => bytes[start..end].fill(0),
            false => bytes[bit / 8] ^= 1 << (bit % 8),
        });
        let block = Extent::between(start as u64, end as u64);
        let verify = |volume: &Volume, when: &str| {
            for (&id, photo) in &model.photos {
                let is_hit =
                    needles.iter().any(|&(hit, extent)| hit == id && extent.overlaps(block));
                match serves(volume, photo) {
                    Ok(is_served) if is_served == model.standing(id).is_live() => {}
                    Err(Error::Damaged(_) | Error::MaybeLost(_)) if is_hit => {}
                    other => panic!("needle {id} gives {other:?} {when}, with {block:?} spoiled"),
                }
            }
        };

        let disk = FakeDisk::new(image, 0, None);
        if random.bool() {
            disk.remove(INDEX_FILE).unwrap();
        }
        let volume = open(&disk);
        verify(&volume, "at first");
        if random.bool() {
            volume.scrub_all().unwrap();
            volume.free_gaps(drop).unwrap();
            volume.erase().unwrap();
        } else {
            volume.compact_all().unwrap();
        }
        verify(&volume, "after upkeep");
        disk.remove(INDEX_FILE).unwrap();
        verify(&open(&disk), "after a full scan");
    }
    length.div_ceil(BLOCK_BYTES) as u64
}
