use std::path::PathBuf;
use std::sync::Arc;

use hayloft_common::model::ids::TokenId;

use super::Mirrored;
use crate::metadata::{Batch, Engine, LOST_COMMITS, schema};

fn folders(root: &tempfile::TempDir, names: &str) -> Vec<PathBuf> {
    names.chars().map(|name| root.path().join(name.to_string()).join("directory")).collect()
}

async fn open(folders: &[PathBuf], wanted: usize) -> Arc<Mirrored> {
    let mirrored =
        Mirrored::open(folders, true, |root| root.len() as u64).await.unwrap().1.unwrap();
    put(&mirrored, b"c", Some(b"root")).await;
    while mirrored.keep_in(folders, wanted).await.unwrap() {}
    mirrored
}

async fn put(engine: &Mirrored, key: &[u8], value: Option<&[u8]>) {
    let writes = vec![(key.to_vec(), value.map(<[u8]>::to_vec))];
    engine.commit(Batch { conditions: Vec::new(), writes }).await.unwrap();
}

async fn has(engine: &Mirrored, key: &[u8]) -> bool {
    engine.get(key.to_vec()).await.unwrap().is_some()
}

#[tokio::test]
async fn a_copy_that_is_filled_during_commits_has_them_all() {
    let root = tempfile::tempdir().unwrap();
    let (all, key) =
        (folders(&root, "ab"), |number: u32| [&b"k"[..], &number.to_be_bytes()].concat());
    let mirrored = open(&all[..1], 1).await;
    let writes = (0..5000).map(|number| (key(number), Some(vec![1]))).collect();
    mirrored.commit(Batch { conditions: Vec::new(), writes }).await.unwrap();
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
    let (root, token) = (tempfile::tempdir().unwrap(), schema::token(TokenId(5)));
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
