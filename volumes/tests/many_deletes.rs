//! Clearing up after many scattered deletes, while commits go on.

mod support;

use std::sync::Arc;

use hayloft_common::model::ids::NeedleId;
use hayloft_common::model::needle::{Fate, Standing};
use hayloft_common::model::units::Timestamp;
use hayloft_common::runtime::disk::{Descriptors, Disk, OsDisk};
use hayloft_volumes::{Volume, Write};
use support::*;

const PHOTOS: u64 = 30_000;

struct Filled {
    volume: Volume,
    disk: Arc<OsDisk>,
    _folder: tempfile::TempDir,
}

fn due() -> Fate {
    Fate::Trashed { version: version(1), until: Timestamp(1) }
}

impl Filled {
    fn with(fate_of: impl Fn(u64) -> Option<Fate>) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let disk = Arc::new(OsDisk::new(folder.path(), Descriptors::new(4)));
        let volume = create(disk.clone()).unwrap();
        let mut writes: Vec<_> =
            (1..=PHOTOS).map(|id| Write::Append(EPOCH, vec![photo(id, &[100])])).collect();
        let fates = (1..=PHOTOS).filter_map(|id| Some((NeedleId(id), fate_of(id)?)));
        writes.push(Write::Change(EPOCH, fates.collect()));
        assert!(volume.commit(&writes).iter().all(Result::is_ok));
        Self { volume, disk, _folder: folder }
    }

    fn standings(&self) -> Vec<Standing> {
        (1..=PHOTOS + 1).map(|id| self.volume.standing(NeedleId(id))).collect()
    }

    /// Checks that the file alone gives these standings.
    fn assert_scans_as(mut self, expected: &[Standing]) {
        self.disk.remove("7.idx").unwrap();
        self.volume = Volume::open(self.disk.clone(), ID, OWNER).unwrap().0;
        assert!(self.standings() == expected);
        assert_eq!(self.volume.usage().unidentified_damage, 0);
    }
}

#[test]
fn the_trash_is_emptied_in_short_rounds_that_respect_a_restore() {
    let filled = Filled::with(|id| (id % 100 == 0).then(due));
    let volume = &filled.volume;
    let now = Timestamp(1);
    let restore = || change(volume, 100, Fate::Restored { version: version(2) });
    let mut purged = volume.purge_due(now, ..=now, restore).unwrap();
    assert!((1..100).contains(&purged), "one round took {purged}");
    while let more @ 1.. = volume.purge_due(now, ..=now, || ()).unwrap() {
        purged += more;
    }
    assert_eq!(purged, 299);
    assert!(serves(volume, &photo(100, &[100])).unwrap());
}

#[test]
fn the_last_step_of_a_compaction_writes_only_what_is_new() {
    let filled = Filled::with(|id| [None, Some(Fate::Gone), Some(trashed(1))][id as usize % 3]);
    let volume = &filled.volume;
    let mut steps = 0;
    let mut draft_bytes = 0;
    let mut compaction = volume.start_compaction().unwrap();
    while let Some((next, _)) = volume.compact(compaction).unwrap() {
        compaction = next;
        steps += 1;
        draft_bytes = filled.disk.open("7.hay.tmp").unwrap().length().unwrap();
        change(volume, 9 * steps, Fate::Gone);
        change(volume, 9 * steps + 2, Fate::Restored { version: version(2) });
        change(volume, 9 * steps + 3, trashed(1));
    }
    assert!(volume.usage().bytes - draft_bytes < 8192);
    for first in (1..=steps).map(|step| 9 * step) {
        let [gone, restored, in_trash] = [0, 2, 3].map(|at| volume.standing(NeedleId(first + at)));
        assert!(gone == Standing::Gone && restored.is_live());
        assert!(matches!(in_trash, Standing::Trashed { .. }));
    }
    assert_eq!(
        filled.standings().iter().filter(|it| it.is_live()).count(),
        10_000 - steps as usize
    );
    let expected = filled.standings();
    filled.assert_scans_as(&expected);
}

#[test]
fn what_is_committed_while_gaps_are_freed_is_kept() {
    let filled = Filled::with(|id| Some(if id <= 10_000 { trashed(1) } else { Fate::Gone }));
    let volume = &filled.volume;
    let late = photo(PHOTOS + 1, &[9000]);
    let mut expected = Vec::new();
    let commit = |_| {
        append(volume, &late);
        change(volume, 5, Fate::Restored { version: version(2) });
        expected = filled.standings();
    };
    assert!(volume.free_gaps(commit).unwrap());
    while volume.has_unerased() {
        volume.erase().unwrap();
    }
    assert!(serves(volume, &late).unwrap());
    filled.assert_scans_as(&expected);
}
