use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use super::tree::Tree;
use crate::metadata::Batch;
use crate::metadata::LOST_COMMITS;

fn put(tree: &Tree, key: u8, value: &[u8]) {
    let mut batch = Batch::default();
    batch.put(vec![key], value.to_vec());
    tree.commit(&[batch]).unwrap();
}

fn keys(tree: &Tree) -> Vec<u8> {
    tree.scan(&(vec![0]..vec![255]), 999).unwrap().iter().map(|(key, _)| key[0]).collect()
}

/// Opens what a crash would leave of `folder`, after `spoil` has had its journal.
fn after_crash(folder: &Path, spoil: impl Fn(&mut Vec<u8>)) -> (Tree, tempfile::TempDir) {
    let copy = tempfile::tempdir().unwrap();
    for name in ["metadata.redb", "metadata.journal-0", "metadata.journal-1"] {
        let mut bytes = fs::read(folder.join(name)).unwrap();
        if name.contains("journal") {
            spoil(&mut bytes);
        }
        fs::write(copy.path().join(name), bytes).unwrap();
    }
    (Tree::open(copy.path().to_owned()).unwrap(), copy)
}

fn flip(text: &'static [u8]) -> impl Fn(&mut Vec<u8>) {
    move |bytes| {
        if let Some(at) = bytes.windows(text.len()).position(|it| it == text) {
            bytes[at] ^= 1;
        }
    }
}

#[test]
fn reads_match_a_model_through_checkpoints_and_crashes() {
    let folder = tempfile::tempdir().unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let tree = Tree::open(folder.path().to_owned()).unwrap();
    let mut model = BTreeMap::new();
    for round in 0..300 {
        let mut batch = Batch::default();
        for _ in 0..random.usize(1..6) {
            let key = vec![random.u8(..40)];
            let value = vec![random.u8(..); random.usize(..90)];
            if random.bool() {
                batch.put(key.clone(), value.clone());
                model.insert(key, value);
            } else {
                model.remove(&key);
                batch.delete(key);
            }
        }
        tree.commit(&[batch]).unwrap();
        if random.u8(..12) == 0 {
            tree.checkpoint().unwrap();
        }
        let crashed = (round % 50 == 49).then(|| after_crash(folder.path(), |_| ()));
        let tree = crashed.as_ref().map_or(&tree, |(tree, _)| tree);
        let range = vec![random.u8(..20)]..vec![random.u8(20..45)];
        let limit = random.usize(1..30);
        let expected: Vec<_> = model
            .range(range.clone())
            .take(limit)
            .map(|(key, value)| (key.clone(), value.clone()))
            .collect();
        assert_eq!(tree.scan(&range, limit).unwrap(), expected);
        let key = &range.start;
        let value =
            tree.recent(key).unwrap_or_else(|| tree.get_checkpointed(&[key]).unwrap().remove(0));
        assert_eq!(value.as_ref(), model.get(key));
    }
}

#[test]
fn a_torn_last_record_is_dropped_and_damage_before_it_is_reported() {
    let folder = tempfile::tempdir().unwrap();
    let tree = Tree::open(folder.path().to_owned()).unwrap();
    put(&tree, 1, b"the first");
    put(&tree, 2, b"the second");
    put(&tree, 3, b"the third");
    let (torn, _copy) = after_crash(folder.path(), flip(b"the third"));
    assert_eq!(keys(&torn), [1, 2]);
    let (damaged, _copy) = after_crash(folder.path(), flip(b"the second"));
    assert_eq!(keys(&damaged), [1, LOST_COMMITS[0]]);
}

#[test]
fn a_journal_is_not_replayed_into_another_database_and_a_close_leaves_none() {
    let folder = tempfile::tempdir().unwrap();
    let open = || Tree::open(folder.path().to_owned()).unwrap();
    put(&open(), 1, b"x");
    fs::remove_file(folder.path().join("metadata.redb")).unwrap();
    let tree = open();
    put(&tree, 2, b"y");
    tree.close();
    assert!(!folder.path().join("metadata.journal-0").exists());
    assert_eq!(keys(&open()), [2]);
}
