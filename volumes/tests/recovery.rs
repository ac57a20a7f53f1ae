//! Each row of the recovery table, and the jobs that change a file, on a real disk.

mod support;

use std::fs;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use hayloft_common::model::holdings::Exported;
use hayloft_common::model::ids::{Alternate, NeedleId, VolumeId};
use hayloft_common::model::needle::{Fate, Standing, Upload};
use hayloft_common::model::units::Timestamp;
use hayloft_common::runtime::disk::{Descriptors, Disk, OsDisk};
use hayloft_volumes::{
    Error, Recovery, Volume, Write, examine, list_set_aside, remove_set_aside, set_aside,
};
use support::*;

struct Fixture {
    folder: tempfile::TempDir,
    disk: Arc<OsDisk>,
}

fn numbered(id: u64) -> Upload {
    photo(id, &[20_000])
}

impl Fixture {
    /// With a closed volume of photos 1 to 5.
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let disk = Arc::new(OsDisk::new(folder.path(), Descriptors::new(2)));
        let volume = create(disk.clone()).unwrap();
        for id in 1..=5 {
            append(&volume, &numbered(id));
        }
        volume.close().unwrap();
        Self { folder, disk }
    }

    fn open(&self) -> (Volume, Recovery) {
        Volume::open(self.disk.clone(), ID, OWNER).unwrap()
    }

    fn scan(&self) -> Volume {
        self.disk.remove("7.idx").unwrap();
        self.open().0
    }

    fn bytes(&self, name: &str) -> Vec<u8> {
        fs::read(self.folder.path().join(name)).unwrap()
    }

    fn file(&self) -> fs::File {
        fs::File::options().write(true).open(self.folder.path().join("7.hay")).unwrap()
    }

    fn spoil(&self, offset: u64, bytes: usize) {
        self.file().write_all_at(&vec![0xa5; bytes], offset).unwrap();
    }

    fn offset_of(&self, id: u64) -> u64 {
        let mut offset = None;
        let mut note = |seen: hayloft_volumes::RecordInfo| {
            offset = offset.or(seen.needle.filter(|it| it.0.0 == id).map(|_| seen.extent.offset));
        };
        examine(&*self.disk, "7.hay", drop, Some(&mut note)).unwrap();
        offset.unwrap()
    }
}

/// For photos 1 to 6: `y` served, `-` not found, `D` damaged, `?` maybe lost.
fn survey(volume: &Volume) -> String {
    let letter = |id| match serves(volume, &numbered(id)) {
        Ok(true) => 'y',
        Ok(false) => '-',
        Err(Error::Damaged(_)) => 'D',
        Err(Error::MaybeLost(_)) => '?',
        Err(other) => panic!("{other}"),
    };
    (1..=6).map(letter).collect()
}

#[test]
fn drafts_are_removed() {
    let fixture = Fixture::new();
    fixture.disk.create("7.hay.tmp").and(fixture.disk.create("7.idx.tmp")).unwrap();
    assert_eq!(survey(&fixture.open().0), "yyyyy-");
    assert_eq!(fixture.disk.list().unwrap().len(), 2);
}

#[test]
fn a_file_of_another_volume_is_refused() {
    let fixture = Fixture::new();
    fixture.disk.open("7.hay").unwrap().rename("8.hay").unwrap();
    let refusal = Volume::open(fixture.disk.clone(), VolumeId(8), OWNER).err();
    assert!(matches!(refusal, Some(Error::Misplaced { volume: ID, .. })));
}

#[test]
fn damaged_superblocks_are_written_again() {
    for (offset, bytes, copies) in [(0, 100, 1), (4096, 100, 1), (0, 8192, 2)] {
        let fixture = Fixture::new();
        fixture.spoil(offset, bytes);
        fixture.disk.remove("7.idx").unwrap();
        let (volume, recovery) = fixture.open();
        assert_eq!((&*survey(&volume), recovery.superblocks_rewritten), ("yyyyy-", copies));
        assert_eq!(fixture.open().1.superblocks_rewritten, 0);
    }
}

#[test]
fn a_bad_or_foreign_index_file_is_ignored() {
    let fixture = Fixture::new();
    let other = Fixture::new();
    let mut flipped = fixture.bytes("7.idx");
    flipped[40] ^= 1;
    for index in [flipped, other.bytes("7.idx"), Vec::new()] {
        fs::write(fixture.folder.path().join("7.idx"), index).unwrap();
        let (volume, recovery) = fixture.open();
        assert_eq!((&*survey(&volume), recovery.used_index_file), ("yyyyy-", false));
    }
}

#[test]
fn a_torn_tail_is_saved_aside_and_the_volume_stays_writable() {
    let fixture = Fixture::new();
    let start = fixture.bytes("7.hay").len();
    append(&fixture.open().0, &numbered(6));
    fixture.file().set_len(start as u64 + 9000).unwrap();
    let torn = fixture.bytes("7.hay").split_off(start);

    let (volume, recovery) = fixture.open();
    assert!(fixture.bytes(&recovery.torn_tail.unwrap()) == torn);
    assert_eq!(survey(&volume), "yyyyy-");
    append(&volume, &numbered(6));
    assert_eq!(survey(&fixture.scan()), "yyyyyy");
}

#[test]
fn damage_costs_only_the_needle_it_hit_even_through_compaction() {
    let in_data = 5000;
    let in_header = 10;
    for (id, at, has_index, expected) in [
        (3, in_data, true, "yyDyy-"),
        (3, in_data, false, "yyDyy-"),
        (5, in_data, false, "yyyyD-"),
        (3, in_header, true, "yyDyy-"),
        (3, in_header, false, "yy?yy?"),
    ] {
        let fixture = Fixture::new();
        fixture.spoil(fixture.offset_of(id) + at, 8);
        let volume = if has_index { fixture.open().0 } else { fixture.scan() };
        assert_eq!(survey(&volume), expected);
        for _ in 0..2 {
            volume.compact_all().unwrap();
            assert_eq!([survey(&volume), survey(&fixture.scan())], [expected; 2]);
        }
        volume.forget_unidentified().unwrap();
        assert_eq!(survey(&fixture.scan()), expected.replace('?', "-"));
    }
}

#[test]
fn needles_cut_off_by_a_short_file_are_damaged() {
    let fixture = Fixture::new();
    fixture.file().set_len(fixture.offset_of(4) + 100).unwrap();
    let (volume, _) = fixture.open();
    append(&volume, &numbered(6));
    assert_eq!((&*survey(&volume), volume.usage().damaged_needles), ("yyyDDy", 2));
}

#[test]
fn a_note_with_one_good_copy_is_written_again() {
    let fixture = Fixture::new();
    let first = fixture.bytes("7.hay").len() as u64;
    change(&fixture.open().0, 2, Fate::Gone);
    let copy = first.next_multiple_of(4096);
    fixture.spoil(first + 68, 2);
    assert_eq!(survey(&fixture.scan()), "y-yyy-");
    fixture.spoil(copy + 68, 2);
    assert_eq!(survey(&fixture.scan()), "y-yyy-");
}

#[test]
fn a_folder_that_can_only_be_read_is_served_as_it_is() {
    let fixture = Fixture::new();
    fixture.spoil(fixture.bytes("7.hay").len() as u64, 99);
    let before = fixture.bytes("7.hay");
    let disk = (*fixture.disk).clone().read_only();
    let (volume, _) = Volume::open(Arc::new(disk), ID, OWNER).unwrap();
    assert_eq!(survey(&volume), "yyyyy-");
    assert!(volume.check_running().is_err() && fixture.bytes("7.hay") == before);
}

#[test]
fn an_uploaded_volume_file_is_never_taken_for_records() {
    let fixture = Fixture::new();
    let mut copy = photo(9, &[0]);
    copy.parts[0].data = fixture.bytes("7.hay").into();
    let (volume, _) = fixture.open();
    change(&volume, 2, trashed(1));
    append(&volume, &copy);
    volume.close().unwrap();
    fixture.spoil(fixture.offset_of(9), 64);
    let volume = fixture.scan();
    assert_eq!((&*survey(&volume), volume.usage().needles), ("y-yyy?", 5));
}

#[test]
fn offsets_past_32_gib_work() {
    let fixture = Fixture::new();
    let mut index = fixture.bytes("7.idx");
    let end = postcard::to_stdvec(&(fixture.bytes("7.hay").len() as u64)).unwrap();
    let at = index.windows(end.len()).position(|bytes| bytes == end).unwrap();
    index.splice(at..at + end.len(), postcard::to_stdvec(&(33u64 << 30)).unwrap());
    let checksum = crc32fast::hash(&index[12..]).to_le_bytes();
    index[8..12].copy_from_slice(&checksum);
    fs::write(fixture.folder.path().join("7.idx"), index).unwrap();
    fixture.file().set_len(33 << 30).unwrap();

    append(&fixture.open().0, &numbered(6));
    fixture.open().0.close().unwrap();
    let (volume, _) = fixture.open();
    assert_eq!((&*survey(&volume), volume.usage().bytes >> 30), ("yyyyyy", 33));
}

#[test]
fn an_expiry_is_exact_and_outlasts_compaction() {
    let fixture = Fixture::new();
    let (volume, _) = fixture.open();
    let expiring = |id, expires| Upload { expires: Some(expires), ..numbered(id) };
    let far = expiring(9, Timestamp(Timestamp::MAX.0 - 1));
    append(&volume, &far);
    append(&volume, &expiring(6, Timestamp::now()));
    volume.compact_all().unwrap();
    let volume = fixture.scan();
    assert!(serves(&volume, &far).unwrap() && survey(&volume) == "yyyyy-");
    let soon = Timestamp(Timestamp::now().0 + 1000);
    assert_eq!(volume.purge_due(soon, ..=soon, || ()).unwrap(), 1);
    assert_eq!(volume.standing(NeedleId(6)), Standing::Gone);
}

#[test]
fn a_scrub_finds_damage_and_resumes_across_a_reopen() {
    let fixture = Fixture::new();
    let (volume, _) = fixture.open();
    for id in 10..20 {
        append(&volume, &photo(id, &[1 << 20]));
    }
    volume.close().unwrap();
    fixture.spoil(fixture.offset_of(19) + 3000, 1);
    let mut cursor = Some(Default::default());
    let mut read_bytes = 0;
    while let Some(at) = cursor {
        let (volume, _) = fixture.open();
        let (next, progress) = volume.scrub(at).unwrap();
        cursor = next;
        read_bytes += progress.step_bytes;
        volume.close().unwrap();
    }
    assert_eq!(read_bytes, volume.usage().bytes - 8192);
    assert_eq!(fixture.open().0.damaged(9), [(NeedleId(19), Alternate::ORIGINAL)]);
}

#[test]
fn small_dead_needles_give_their_blocks_back_with_no_second_copy() {
    use std::os::unix::fs::MetadataExt;
    let fixture = Fixture::new();
    let (volume, _) = fixture.open();
    let writes: Vec<Write> =
        (10..3000).map(|id| Write::Append(EPOCH, vec![photo(id, &[1000])])).collect();
    assert!(volume.commit(&writes).iter().all(Result::is_ok));
    change(&volume, 2, trashed(1));
    let dead = (10..3000).filter(|id| id % 100 != 0).map(|id| (NeedleId(id), Fate::Gone));
    volume.commit(&[Write::Change(EPOCH, dead.collect())]).remove(0).unwrap();
    let blocks = || fixture.file().metadata().unwrap().blocks();
    let before = blocks();

    assert!(volume.free_gaps(drop).unwrap() && !volume.free_gaps(drop).unwrap());
    while volume.has_unerased() {
        volume.erase().unwrap();
    }
    assert!((before - blocks()) * 512 > 2_500_000);
    let volume = fixture.scan();
    assert_eq!((&*survey(&volume), volume.usage().needles), ("y-yyy-", 5 + 29));
    assert!(serves(&volume, &photo(2900, &[1000])).unwrap());
}

#[test]
fn reads_uploads_and_deletes_go_on_during_compaction() {
    let fixture = Fixture::new();
    let (volume, _) = fixture.open();
    let large = |id| photo(id, &[300_000, 50]);
    for id in 10..40 {
        append(&volume, &large(id));
    }
    let is_done = AtomicBool::new(false);
    let until_done = |work: &dyn Fn()| {
        while !is_done.load(Ordering::SeqCst) {
            work();
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(|| until_done(&|| assert_eq!(survey(&volume), "yyyyy-")));
        scope.spawn(|| until_done(&|| volume.compact_all().unwrap()));
        scope.spawn(|| until_done(&|| volume.scrub_all().unwrap()));
        for id in 10..70 {
            append(&volume, &large(id + 30));
            change(&volume, id, Fate::Gone);
            volume.erase().unwrap();
        }
        is_done.store(true, Ordering::SeqCst);
    });
    for volume in [volume, fixture.scan()] {
        assert!((10..100).all(|id| serves(&volume, &large(id)).unwrap() == (id >= 70)));
        assert_eq!(volume.damaged(1), []);
    }
}

#[test]
fn damage_that_passes_gives_the_needle_back() {
    for upkeep in [Volume::compact_all, Volume::scrub_all, Volume::forget_unidentified] {
        let fixture = Fixture::new();
        let sound = fixture.bytes("7.hay");
        let offset = fixture.offset_of(3);
        fixture.spoil(offset, 8);
        let volume = fixture.scan();
        fixture.file().write_all_at(&sound, 0).unwrap();
        assert_eq!(survey(&volume), "yy?yy?");
        upkeep(&volume).unwrap();
        assert_eq!([survey(&volume), survey(&fixture.scan())], ["yyyyy-"; 2]);
    }
}

#[test]
fn a_reopen_never_cuts_what_it_has_acknowledged() {
    let fixture = Fixture::new();
    let (volume, _) = fixture.open();
    append(&volume, &numbered(6));
    fixture.spoil(volume.usage().bytes - 100, 8);
    assert_eq!(volume.reopen().unwrap().torn_tail, None);
    assert_eq!(survey(&volume), "yyyyyD");
}

#[test]
fn replicas_are_alike_whatever_their_order_and_compaction() {
    let one = Fixture::new();
    let other = Fixture::new();
    one.spoil(one.offset_of(3) + 200, 8);
    let volume = one.open().0;
    let peer = other.open().0;
    change(&volume, 1, Fate::Gone);
    for id in [8, 6] {
        append(&peer, &numbered(id));
    }
    change(&peer, 8, trashed(1));
    assert_ne!(volume.digests(), peer.digests());
    assert!(matches!(volume.export(NeedleId(3)).unwrap(), Exported::Unavailable));

    let export = |id| match peer.export(NeedleId(id)).unwrap() {
        Exported::Whole(photo) => photo,
        other => panic!("{other:?}"),
    };
    volume.import_fates(&[(NeedleId(8), trashed(1))]).unwrap();
    volume.import(&[1, 2, 3, 6, 8].map(export)).unwrap();
    peer.import_fates(&[(NeedleId(1), Fate::Gone)]).unwrap();
    peer.compact_all().unwrap();
    assert_eq!((one.scan().digests(), &*survey(&volume)), (peer.digests(), "-yyyyy"));
}

#[test]
fn a_file_that_is_set_aside_replaces_no_earlier_one() {
    let fixture = Fixture::new();
    let disk = &*fixture.disk;
    let whole = fixture.bytes("7.hay");
    set_aside(disk, ID).unwrap();
    for _ in 0..2 {
        let partial = create(fixture.disk.clone()).unwrap();
        append(&partial, &numbered(1));
        partial.retire();
        set_aside(disk, ID).unwrap();
    }
    assert!(fixture.bytes("7.removed") == whole);

    remove_set_aside(disk, "7.removed").unwrap();
    let others = ["7.old.removed", "7.written-off", "71.removed"];
    for name in &others {
        fs::write(fixture.folder.path().join(name), "").unwrap();
    }
    let listed = list_set_aside(disk).unwrap();
    let its = Vec::from_iter(listed.iter().filter(|(_, id)| **id == ID).map(|(name, _)| name));
    assert_eq!(its, ["7.2.removed", "7.3.removed"]);
    for name in &its {
        remove_set_aside(disk, name).unwrap();
    }
    let mut left = disk.list().unwrap();
    left.sort();
    assert_eq!(left, others);
}

#[test]
fn a_moved_file_is_set_aside_where_another_has_its_place() {
    let fixture = Fixture::new();
    let whole = fixture.bytes("7.hay");
    fixture.disk.open("7.hay").unwrap().rename("7.moved").unwrap();
    hayloft_volumes::settle_moves(&*fixture.disk, |_| true).unwrap();
    assert!(fixture.bytes("7.removed") == whole);
}

#[test]
fn a_file_that_cannot_be_read_whole_is_not_moved_to_another_disk() {
    let fixture = Fixture::new();
    let (volume, _) = fixture.open();
    let slow = tempfile::tempdir().unwrap();
    let disk = Arc::new(OsDisk::new(slow.path(), Descriptors::new(2)));
    let relocation = volume.start_relocation(disk.clone()).unwrap();
    fixture.file().set_len(50_000).unwrap();
    assert!(volume.finish_relocation(relocation).is_err());
    assert_eq!(fixture.bytes("7.hay").len(), 50_000);
    assert!(disk.list().unwrap().is_empty());
}
