//! A volume on a real disk behaves as a plain map, however it is reopened.

mod support;

use std::collections::BTreeMap;
use std::sync::Arc;

use hayloft_common::model::ids::{Alternate, Cookie, NeedleId};
use hayloft_common::model::needle::{Fate, Upload};
use hayloft_common::runtime::disk::{Descriptors, Disk, OsDisk};
use hayloft_volumes::{Error, Volume, Write};
use support::*;

const IDS: u64 = 1500;

fn check(volume: &Volume, model: &BTreeMap<u64, Option<Upload>>) {
    for id in 1..IDS {
        match model.get(&id) {
            Some(Some(photo)) => assert!(serves(volume, photo).unwrap(), "{id} is lost"),
            _ => assert!(!serves(volume, &photo(id, &[0])).unwrap(), "{id} should not be there"),
        }
        assert!(volume.read(NeedleId(id), Alternate::ORIGINAL, Cookie(0)).unwrap().is_none());
    }
    assert_eq!(
        volume.usage().needles as usize,
        model.values().flatten().map(|it| it.parts.len()).sum::<usize>()
    );
}

fn run(seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let folder = tempfile::tempdir().unwrap();
    let disk = Arc::new(OsDisk::new(folder.path(), Descriptors::new(1)));
    let mut volume = create(disk.clone()).unwrap();
    let mut model = BTreeMap::new();
    let mut has_index_file = false;
    for _ in 0..120 {
        match random.u8(..12) {
            0..6 => {
                let mut ids: Vec<u64> = random.choose_multiple(1..IDS, 20);
                random.shuffle(&mut ids);
                ids.retain(|id| !matches!(model.get(id), Some(Some(_))));
                let mut size = || [0, 1, 8, 700, 5000, 70_000][random.usize(..6)];
                let photos = ids
                    .iter()
                    .map(|&id| photo(id, &[size(), size(), size()][..1 + id as usize % 3]));
                let photos: Vec<Upload> = photos.collect();
                let writes: Vec<Write> =
                    photos.iter().map(|photo| Write::Append(EPOCH, vec![photo.clone()])).collect();
                for (photo, outcome) in photos.into_iter().zip(volume.commit(&writes)) {
                    assert_eq!(
                        matches!(outcome, Err(Error::IdTaken(_))),
                        model.contains_key(&photo.id.0)
                    );
                    model.entry(photo.id.0).or_insert(Some(photo));
                }
            }
            6..9 => {
                let ids = random.choose_multiple(1..IDS, 8);
                let fates = ids.iter().map(|&id| (NeedleId(id), Fate::Gone)).collect();
                volume.commit(&[Write::Change(EPOCH, fates)]).remove(0).unwrap();
                model.extend(ids.into_iter().map(|id| (id, None)));
            }
            9 => {
                volume.checkpoint().unwrap();
                has_index_file = true;
            }
            _ => {
                if random.bool() {
                    volume.close().unwrap();
                    has_index_file = true;
                }
                if random.u8(..3) == 0 {
                    disk.remove("7.idx").unwrap();
                    has_index_file = false;
                }
                let recovery;
                (volume, recovery) = Volume::open(disk.clone(), ID, OWNER).unwrap();
                assert_eq!((recovery.used_index_file, recovery.torn_tail), (has_index_file, None));
                check(&volume, &model);
            }
        }
    }
    check(&volume, &model);
}

#[test]
fn random_puts_deletes_and_reopens() {
    for seed in 0..6 {
        println!("seed {seed}");
        run(seed);
    }
}
