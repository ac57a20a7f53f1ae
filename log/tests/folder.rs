//! A log's folder on a real disk: whole, torn, rotten, another cluster's and newer.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use hayloft_common::model::ids::ClusterId;
use hayloft_common::model::position::{Index, Position, Term};
use hayloft_log::{Changes, Entry, LogError, LogFolder, Piece, Scrub, SnapshotEncoder};
use tempfile::TempDir;

const CLUSTER: ClusterId = ClusterId(7);
const FOR_GOOD: Duration = Duration::MAX;

struct Bench {
    folder: TempDir,
    log: Arc<LogFolder>,
    written: Vec<Entry>,
}

impl Bench {
    fn with_entries(count: usize) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let log = Arc::new(LogFolder::open(folder.path(), Some(CLUSTER)).unwrap());
        let mut bench = Self { folder, log, written: Vec::new() };
        bench.append(count);
        bench
    }

    fn head(&self) -> Position {
        self.written.last().map_or(Position::START, |entry| entry.position)
    }

    fn next_entry(&mut self, value_bytes: usize) -> Entry {
        let key = format!("the key {}.", self.written.len() + 1);
        let changes = Changes::from([(key.into_bytes(), Some(vec![1; value_bytes]))]);
        self.written.push(Entry::new(self.head(), Term(1), &changes, &[]).unwrap());
        self.written.last().unwrap().clone()
    }

    fn append(&mut self, count: usize) {
        for _ in 0..count {
            let entry = self.next_entry(50);
            self.log.append(CLUSTER, &[entry]).unwrap();
        }
    }

    fn snapshot(&self) {
        let mut draft = self.log.draft_snapshot().unwrap();
        let (mut encoder, first) = SnapshotEncoder::begin(CLUSTER, self.head());
        draft.write(first).unwrap();
        for entry in &self.written {
            draft.write(encoder.changes(entry.changes())).unwrap();
        }
        draft.write(encoder.end(self.head())).unwrap();
        assert_eq!(draft.finish().unwrap(), self.head());
        self.log.note_applied(self.head().index);
    }

    fn reopen(&mut self) {
        self.log.close();
        self.log = Arc::new(LogFolder::open(self.folder.path(), Some(CLUSTER)).unwrap());
    }

    fn read_after(&self, mut after: Position) -> Vec<Entry> {
        let mut all = Vec::new();
        while let page @ [.., last] = &self.log.entries_after(after, Index::MAX, 300).unwrap()[..] {
            after = last.position;
            all.extend_from_slice(page);
        }
        all
    }

    fn files(&self, suffix: &str) -> Vec<PathBuf> {
        let all = fs::read_dir(self.folder.path()).unwrap().map(|it| it.unwrap().path());
        let mut files = Vec::from_iter(all.filter(|it| it.to_str().unwrap().ends_with(suffix)));
        files.sort();
        files
    }

    fn contents(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        let files = [self.files(".log"), self.files(".snapshot"), self.files(".draft")].concat();
        files.into_iter().map(|path| (path.clone(), fs::read(path).unwrap())).collect()
    }

    fn spoil(&self, suffix: &str, text: &str) {
        for path in self.files(suffix) {
            let mut bytes = fs::read(&path).unwrap();
            if let Some(at) = memchr::memmem::find(&bytes, text.as_bytes()) {
                bytes[at] ^= 1;
                return fs::write(path, bytes).unwrap();
            }
        }
        panic!("no file has {text:?}");
    }

    fn scrub(&self) {
        let mut scrub = Scrub::of(&self.log);
        while scrub.step().is_some() {}
    }
}

#[test]
fn entries_come_back_in_order_through_segments_and_starts() {
    let mut bench = Bench::with_entries(5);
    for _ in 0..4 {
        let large = bench.next_entry(3 << 20);
        bench.log.append(CLUSTER, &[large]).unwrap();
        bench.append(3);
        bench.reopen();
    }
    bench.scrub();
    assert_eq!(bench.files(".log").len(), 1 + 1);
    assert!(bench.log.outline().is_whole && bench.log.outline().head == Some(bench.head()));
    assert_eq!(bench.read_after(Position::START), bench.written);
    assert_eq!(bench.read_after(bench.written[6].position), bench.written[7..]);
}

#[test]
fn what_does_not_follow_is_neither_taken_nor_given() {
    let mut bench = Bench::with_entries(3);
    let rival = Entry::new(bench.written[0].position, Term(2), &Changes::new(), &[]).unwrap();
    assert!(bench.read_after(rival.position).is_empty());
    assert!(bench.log.go_on_from(CLUSTER, rival.position).is_err());
    let refusal = bench.log.append(CLUSTER, &[rival]);
    assert!(matches!(refusal, Err(LogError::DoesNotFollow { .. })));
    bench.append(1);
    bench.scrub();
    assert!(bench.log.outline().is_whole);
}

#[test]
fn a_torn_entry_is_cut_off_and_kept() {
    let mut bench = Bench::with_entries(3);
    bench.spoil(".log", "the key 3.");
    bench.reopen();
    bench.written.pop();
    assert_eq!(bench.log.outline().head, Some(bench.head()));
    assert_eq!(bench.files(".torn").len(), 1);
    bench.append(2);
    bench.reopen();
    assert!(bench.log.outline().is_whole);
    assert_eq!(bench.read_after(Position::START), bench.written);
}

#[test]
fn a_rotten_entry_hides_no_other_and_its_file_is_set_aside_after_a_snapshot() {
    for is_found_at_a_start in [true, false] {
        let mut bench = Bench::with_entries(5);
        bench.spoil(".log", "the key 3.");
        if is_found_at_a_start {
            bench.reopen()
        } else {
            bench.scrub()
        }
        let outline = bench.log.outline();
        assert!(!outline.is_whole && outline.head == Some(bench.head()));
        assert_eq!(bench.read_after(Position::START), bench.written[..2]);
        assert_eq!(bench.read_after(bench.written[2].position), bench.written[3..]);

        bench.append(1);
        assert!(bench.log.is_snapshot_due(FOR_GOOD));
        bench.snapshot();
        bench.log.trim(FOR_GOOD).unwrap();
        assert!(bench.log.outline().is_whole && !bench.log.is_snapshot_due(FOR_GOOD));
        assert_eq!(bench.files(".log.set-aside").len(), 1);
    }
}

#[test]
fn no_damage_to_any_file_goes_unnoticed() {
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..150 {
        let mut bench = Bench::with_entries(2);
        bench.snapshot();
        bench.append(2);
        bench.log.end_segment().unwrap();
        bench.append(2);
        bench.log.trim(Duration::ZERO).unwrap();
        let files = [bench.files(".snapshot"), bench.files(".log").into_iter().rev().collect()];
        let path = files.concat()[random.usize(..3)].clone();
        let mut bytes = fs::read(&path).unwrap();
        let at = random.usize(..=bytes.iter().rposition(|&byte| byte != 0).unwrap());
        match round % 3 {
            0 => bytes[at] ^= 1 << random.u8(..8),
            1 => bytes.truncate(at),
            _ => bytes.clear(),
        }
        fs::write(&path, bytes).unwrap();
        bench.scrub();
        assert!(bench.log.is_snapshot_due(FOR_GOOD), "round {round}: {path:?} at {at}");
        bench.snapshot();
        bench.log.trim(FOR_GOOD).unwrap();
        assert_eq!(bench.files(".set-aside").len(), 1, "round {round}");
        bench.reopen();
        bench.scrub();
        assert!(bench.log.outline().is_whole && !bench.log.is_snapshot_due(FOR_GOOD));
    }
}

#[test]
fn a_gap_or_a_missing_segment_shows_until_the_next_snapshot() {
    let mut bench = Bench::with_entries(2);
    bench.next_entry(1);
    bench.log.go_on_from(CLUSTER, bench.head()).unwrap();
    bench.append(1);
    assert!(!bench.log.outline().is_whole);
    bench.snapshot();
    for _ in 0..2 {
        bench.append(1);
        bench.log.end_segment().unwrap();
    }
    assert!(bench.log.outline().is_whole);
    fs::remove_file(&bench.files(".log")[3]).unwrap();
    bench.reopen();
    assert!(!bench.log.outline().is_whole);
}

#[test]
fn an_idle_log_ends_as_one_snapshot_and_an_empty_segment() {
    let mut bench = Bench::with_entries(3);
    let moment = Duration::from_millis(1);
    std::thread::sleep(3 * moment);
    assert!(bench.log.is_snapshot_due(moment) && !bench.log.is_snapshot_due(FOR_GOOD));
    bench.snapshot();
    bench.append(1);
    bench.snapshot();
    bench.log.trim(FOR_GOOD).unwrap();
    assert_eq!(bench.read_after(Position::START), bench.written);

    std::thread::sleep(3 * moment);
    bench.log.note_applied(Index(3));
    bench.log.trim(moment).unwrap();
    assert_eq!(bench.files(".log").len(), 2, "no database has the last entry");
    bench.log.note_applied(Index(4));
    bench.log.trim(moment).unwrap();
    assert_eq!(bench.contents().len(), 2);
    assert!(bench.log.outline().is_whole && !bench.log.is_snapshot_due(moment));

    let mut snapshot = bench.log.read_snapshot(bench.head()).unwrap();
    let mut rows = 0;
    while let Piece::Changes(block) = snapshot.next_piece().unwrap() {
        rows += block.changes().count();
    }
    assert_eq!(rows, 4);
}

#[test]
fn another_clusters_log_and_a_newer_one_are_named_and_left_as_they_are() {
    let bench = Bench::with_entries(3);
    fs::write(bench.folder.path().join("0123456789abcdef.draft"), "unfinished").unwrap();
    bench.spoil(".log", "the key 3.");
    let path = bench.folder.path();
    assert!(matches!(LogFolder::open(path, None), Err(LogError::InUse(_))));
    bench.log.close();
    let segment = bench.files(".log").remove(0);
    let assert_refused = |cluster, words: &str| {
        let before = bench.contents();
        let said = LogFolder::open(path, cluster).err().unwrap().to_string();
        assert!(said.contains(words) && said.contains(segment.to_str().unwrap()), "{said}");
        assert_eq!(bench.contents(), before);
    };
    assert_refused(Some(ClusterId(8)), "is of cluster 0000000000000007");

    let mut bytes = fs::read(&segment).unwrap();
    bytes[8] = 2;
    let checksum = xxhash_rust::xxh3::xxh3_64(&bytes[..88]);
    bytes[88..96].copy_from_slice(&checksum.to_le_bytes());
    fs::write(&segment, bytes).unwrap();
    assert_refused(None, "a newer Hayloft");
}
