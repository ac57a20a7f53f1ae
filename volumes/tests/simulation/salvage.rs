//! A 2+1 stripe loses its first member, and another of its files has a bad block, at each offset in
//! turn. What is left is decoded into a new file, with the power cut before every I/O step.

use std::sync::Arc;

use fastrand::Rng;
use hayloft_common::model::extent::BLOCK_BYTES;
use hayloft_common::model::ids::Epoch;
use hayloft_common::model::needle::{Fate, Part, Upload};
use hayloft_volumes::{Error, Extent, Pieces, Volume, Write, segments};

use crate::disk::{FakeDisk, Image};
use crate::stripes::{IDS, PARITY, Running, with_witness};
use crate::support::{EPOCH, OWNER, append, change, membership, photo};

/// A needle's header and metadata are no further than this from its data.
const PREAMBLE_BYTES_MAX: u64 = 200;
const CELL_BYTES: u64 = BLOCK_BYTES + 12;

/// Of the member that is lost.
struct Shot {
    upload: Upload,
    is_deleted: bool,
}

fn disks(images: &[Image]) -> Vec<FakeDisk> {
    images.iter().map(|image| FakeDisk::new(image.clone(), 0, None)).collect()
}

fn striped(random: &mut Rng) -> (Vec<Image>, Vec<Shot>) {
    let disks = disks(&vec![Image::default(); 3]);
    let mut shots = Vec::new();
    for (place, id) in IDS.into_iter().enumerate() {
        let replicas = [place, PARITY].map(|disk| {
            Volume::create(Arc::new(disks[disk].clone()), id, OWNER, membership(EPOCH)).unwrap()
        });
        for number in 1..8 {
            let bytes = [40, 700, 3000, 9000][random.usize(..4)];
            let upload = photo(number + 100 * place as u64, &[bytes, 300][..random.usize(1..3)]);
            let is_deleted = number % 3 == 0;
            for replica in &replicas {
                append(replica, &upload);
                if is_deleted {
                    change(replica, upload.id.0, Fate::Gone);
                }
            }
            shots.extend((place == 0).then_some(Shot { upload, is_deleted }));
        }
    }
    let running = Running::start(&disks);
    for place in 0..2 {
        running.pledge(place, 1).unwrap();
    }
    running.encode(1).unwrap();
    running.each(|volume| volume.assign(with_witness(2, true))).unwrap();
    for place in 0..2 {
        let seal = running.layout(1).bodies[place].seal;
        let index = running.member(place).sealed_index(seal).unwrap();
        running.on(PARITY, place).unwrap().become_witness(Epoch(2), seal, &index).unwrap();
    }
    (disks.iter().map(FakeDisk::image).collect(), shots)
}

fn fill(running: &Running) -> Result<(), Error> {
    let parity = running.parity().remove(0);
    let layout = &parity.layout;
    let witness = running.on(PARITY, 0).unwrap();
    let body = layout.bodies[0];
    let index = witness.sealed_index(body.seal)?;
    let mut fill =
        witness.start_fill(running.disks[PARITY].clone(), layout.stripe.clone(), body, &index)?;
    for segment in segments(0, body.seal.bytes) {
        let mut pieces = Pieces::new(layout.clone(), segment);
        pieces.add_cells(0, parity.read(segment)?);
        pieces.add_member(
            1,
            running.member(1).read_body(layout.stripe.id, layout.bodies[1], segment)?.bytes,
        );
        fill.push(&[pieces.salvage(0)])?;
    }
    witness.finish_fill(fill)
}

/// Returns the photos that it calls damaged. Only those that `may_be_lost` can be among them.
fn judge<'a>(
    volume: &Volume,
    shots: &'a [Shot],
    may_be_lost: impl Fn(&Part) -> bool,
) -> Vec<&'a Shot> {
    assert_eq!(volume.usage().unidentified_damage, 0);
    let mut damaged = Vec::new();
    for shot @ Shot { upload, is_deleted } in shots {
        for part in &upload.parts {
            match volume.read(upload.id, part.alternate, upload.cookie) {
                Ok(None) if *is_deleted => {}
                Ok(Some(needle)) if !is_deleted => assert!(needle.data == part.data),
                Err(Error::Damaged(_)) if !is_deleted && may_be_lost(part) => damaged.push(shot),
                other => panic!("needle {}: {:?}", upload.id, other.map(|it| it.is_some())),
            }
        }
    }
    damaged
}

pub fn run(seed: u64) {
    let mut random = Rng::with_seed(seed);
    let (mut sound, shots) = striped(&mut random);
    let parity_name = Running::start(&disks(&sound)).parity()[0].name();
    let member = std::mem::take(&mut sound[0]).content("7.hay").unwrap().to_vec();
    let mut losses = 0;
    for block in 0..member.len() as u64 / BLOCK_BYTES {
        let bad = Extent { offset: block * BLOCK_BYTES, bytes: BLOCK_BYTES };
        let may_be_lost = |part: &Part| {
            let start = member.windows(32).position(|it| *it == part.data[..32]).unwrap() as u64;
            let end = start + part.data.len() as u64;
            Extent::between(start - PREAMBLE_BYTES_MAX, end + PREAMBLE_BYTES_MAX).overlaps(bad)
        };
        let mut images = sound.clone();
        let (disk, name, offset) = match random.bool() {
            true => (PARITY, &*parity_name, 2 * BLOCK_BYTES + block * CELL_BYTES),
            false => (1, "8.hay", bad.offset),
        };
        images[disk].rot(name, |bytes| {
            for byte in bytes.iter_mut().skip(offset as usize + 1000).take(1) {
                *byte ^= 1;
            }
        });

        let live = disks(&images);
        let running = Running::start(&live);
        let witness = running.on(PARITY, 0).unwrap();
        let lost = judge(witness, &shots, may_be_lost);
        assert!(witness.usage().is_whole(), "a failed decode was recorded as a loss");
        losses += lost.len();
        let timeline = FakeDisk::watch_together(&live);
        fill(&running).unwrap();
        let mut moments = timeline.moments();
        moments.push(live.iter().map(FakeDisk::image).collect());
        for images in moments {
            let cut = Vec::from_iter(images.into_iter().map(|it| it.after_power_cut(&mut random)));
            let running = Running::start(&disks(&cut));
            assert_eq!(
                judge(running.on(PARITY, 0).unwrap(), &shots, may_be_lost).len(),
                lost.len()
            );
        }
        check_that_a_purge_heals(witness, &shots, &lost);
    }
    assert!(losses > 0);
}

fn check_that_a_purge_heals(copy: &Volume, shots: &[Shot], lost: &[&Shot]) {
    assert_eq!(copy.usage().damaged_needles, lost.len() as u64);
    let fates = lost.iter().map(|shot| (shot.upload.id, Fate::Gone)).collect();
    copy.commit(&[Write::Change(copy.epoch(), fates)]).remove(0).unwrap();
    copy.assign(with_witness(3, false)).unwrap();
    for (stripe, _) in copy.seal_report().unwrap().pledges {
        copy.release(Epoch(3), stripe.id).unwrap();
    }
    copy.unseal(Epoch(3)).unwrap();
    while copy.has_unerased() {
        copy.erase().unwrap();
    }
    copy.scrub_all().unwrap();
    assert!(copy.usage().is_whole());
    let after = |shot: &Shot| Shot {
        upload: shot.upload.clone(),
        is_deleted: shot.is_deleted || lost.iter().any(|it| it.upload.id == shot.upload.id),
    };
    judge(copy, &Vec::from_iter(shots.iter().map(after)), |_| false);
}
