use std::path::PathBuf;
use std::sync::Arc;

use hayloft_common::model::ids::TokenId;

use super::{Attendance, Mirrored};
use crate::metadata::{Batch, Engine, LOST_COMMITS, schema};

fn folders(root: &tempfile::TempDir, names: &str) -> Vec<PathBuf> {
    names.chars().map(|name| root.path().join(name.to_string()).join("directory")).collect()
}

async fn open(folders: &[PathBuf], wanted: usize) -> Arc<Mirrored> {
    let mirrored = Mirrored::open(folders, Attendance::Complete, |root| root.len() as u64)
        .await
        .unwrap()
        .1
        .unwrap();
    put(&mirrored, b"c", Some(b"root")).await;
    while mirrored.keep_in(folders, wanted).await.unwrap() {}
    mirrored
}

async fn put(engine: &Mirrored, key: &[u8], value: Option<&[u8]>) {
    let writes = vec![(key.to_vec(), value.map(<[u8]>::to_vec))];
    engine.commit(Batch { writes, ..Batch::default() }).await.unwrap();
}

async fn has(engine: &Mirrored, key: &[u8]) -> bool {
    engine.get(key.to_vec()).await.unwrap().is_some()
}

#[tokio::test]
async fn a_copy_that_is_filled_during_commits_has_them_all() {
    let root = tempfile::tempdir().unwrap();
    let all = folders(&root, "ab");
    let key = |number: u32| [&b"k"[..], &number.to_be_bytes()].concat();
    let mirrored = open(&all[..1], 1).await;
    let writes = (0..5000).map(|number| (key(number), Some(vec![1]))).collect();
    mirrored.commit(Batch { writes, ..Batch::default() }).await.unwrap();
    let mut step = 0;
    while mirrored.keep_in(&all, 2).await.unwrap() {
        put(&mirrored, &key(step), None).await;
        put(&mirrored, &key(4999 - step), Some(&[2])).await;
        step += 1;
    }
    let everything =
        async |it: &Mirrored| it.scan(schema::under(b"k".to_vec()), usize::MAX).await.unwrap();
    let expected = everything(&mirrored).await;
    mirrored.close().await;
    assert!(step > 2 && everything(&*open(&all[1..], 1).await).await == expected);
}

#[tokio::test]
async fn a_folder_that_goes_is_replaced_and_its_old_copy_never_wins() {
    let root = tempfile::tempdir().unwrap();
    let mirrored = open(&folders(&root, "abc"), 2).await;
    put(&mirrored, b"t1", Some(b"token")).await;
    while mirrored.keep_in(&folders(&root, "bc"), 2).await.unwrap() {}
    put(&mirrored, b"t1", None).await;
    mirrored.close().await;
    let mirrored = open(&folders(&root, "ac"), 2).await;
    assert!(!has(&mirrored, b"t1").await && !has(&mirrored, LOST_COMMITS).await);
}

#[tokio::test]
async fn copies_that_went_on_alone_keep_both_revocations_and_ask_for_a_rebuild() {
    let root = tempfile::tempdir().unwrap();
    let all = folders(&root, "ab");
    let mirrored = open(&all, 2).await;
    for token in [b"t1", b"t2", b"t3"] {
        put(&mirrored, token, Some(b"token")).await;
    }
    mirrored.close().await;
    for (alone, token) in all.chunks(1).zip([b"t1", b"t2"]) {
        let mirrored = open(alone, 1).await;
        put(&mirrored, token, None).await;
        mirrored.close().await;
    }
    let mirrored = open(&all, 2).await;
    assert_eq!(
        [has(&mirrored, b"t1").await, has(&mirrored, b"t2").await, has(&mirrored, b"t3").await],
        [false, false, true]
    );
    assert!(has(&mirrored, LOST_COMMITS).await && all[1].with_extension("set-aside").exists());
}

#[tokio::test]
async fn a_copy_that_turns_up_late_still_revokes() {
    let root = tempfile::tempdir().unwrap();
    let token = schema::token(TokenId(5));
    let all = folders(&root, "ab");
    let mirrored = open(&all, 2).await;
    put(&mirrored, &token, Some(b"token")).await;
    mirrored.close().await;
    let mirrored = open(&all[1..], 1).await;
    put(&mirrored, &token, None).await;
    mirrored.close().await;
    let mirrored = open(&all[..1], 1).await;
    while mirrored.keep_in(&all, 2).await.unwrap() {}
    assert_eq!(mirrored.take_revoked(), [TokenId(5)]);
}

#[tokio::test]
async fn a_restored_database_outranks_an_older_one_with_more_commits() {
    let root = tempfile::tempdir().unwrap();
    let all = folders(&root, "ab");
    let older = open(&all[..1], 1).await;
    for _ in 0..9 {
        put(&older, b"t1", Some(b"token")).await;
    }
    let restored = open(&all[1..], 1).await;
    put(&restored, b"c", Some(b"a later revision")).await;
    older.close().await;
    restored.close().await;
    assert!(!has(&*open(&all, 2).await, b"t1").await);
}

#[tokio::test]
async fn a_copy_is_never_set_aside_over_an_earlier_one() {
    let root = tempfile::tempdir().unwrap();
    let all = folders(&root, "ab");
    open(&all, 2).await.close().await;
    for damage in ["first", "second"] {
        std::fs::write(all[1].join("metadata.redb"), damage).unwrap();
        open(&all, 2).await.close().await;
    }
    let kept = |name| std::fs::read(all[1].with_extension(name).join("metadata.redb")).unwrap();
    assert_eq!(kept("set-aside"), b"first");
    assert_eq!(kept("2.set-aside"), b"second");
}

#[tokio::test]
async fn an_old_copy_is_removed_and_the_files_beside_it_are_not() {
    let root = tempfile::tempdir().unwrap();
    let all = folders(&root, "ab");
    open(&all, 2).await.close().await;
    open(&all[..1], 1).await.close().await;
    std::fs::write(all[1].join("metadata.redb.before"), "the owner's").unwrap();
    open(&all, 2).await.close().await;
    assert!(all[1].join("metadata.redb.before").exists());
    assert!(!all[1].with_extension("set-aside").exists());
}

#[tokio::test]
async fn a_copy_that_is_ahead_of_a_snapshot_of_its_term_is_kept() {
    let root = tempfile::tempdir().unwrap();
    let all = folders(&root, "abs");
    let mirrored = open(&all[..2], 2).await;
    std::fs::create_dir_all(&all[2]).unwrap();
    for name in ["metadata.redb", "metadata.journal-0", "metadata.journal-1"] {
        std::fs::copy(all[0].join(name), all[2].join(name)).unwrap();
    }
    put(&mirrored, b"k-later", Some(b"row")).await;
    mirrored.close().await;

    let snapshot = open(&all[2..], 1).await;
    assert!(!has(&snapshot, b"k-later").await);
    while snapshot.keep_in(&all[1..], 2).await.unwrap() {}
    assert!(has(&*open(&[all[1].with_extension("set-aside")], 1).await, b"k-later").await);
}

#[tokio::test]
async fn a_database_that_is_closed_leaves_the_journal_of_one_that_covers_it() {
    let root = tempfile::tempdir().unwrap();
    let all = folders(&root, "ab");
    let covered = open(&all[..1], 1).await;
    std::fs::rename(&all[0], root.path().join("beneath")).unwrap();
    std::fs::create_dir(&all[0]).unwrap();
    std::fs::write(all[0].join("metadata.journal-0"), "commits").unwrap();
    covered.close().await;
    assert_eq!(std::fs::read(all[0].join("metadata.journal-0")).unwrap(), b"commits");
}
