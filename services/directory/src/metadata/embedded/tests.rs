use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use hayloft_common::model::ids::{ClusterId, VolumeId};
use hayloft_common::protocol::directory::MapVersion;

use super::{Attendance, Home, Opening, Redb};
use crate::metadata::{Batch, Engine, EngineError, LOST_COMMITS, Upkeep, schema, stamps};

const CLUSTER: ClusterId = ClusterId(7);
const BRIEFLY: Upkeep =
    Upkeep { kept_for: Duration::from_millis(1), scrub_interval: Duration::from_millis(50) };

type Model = BTreeMap<Vec<u8>, Vec<u8>>;

/// Data folders, each named by a letter.
struct Shelf(tempfile::TempDir);

impl Shelf {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self, path: &str) -> PathBuf {
        self.0.path().join(path)
    }

    async fn homes(&self, letters: &str) -> Vec<Home> {
        let mut homes = Vec::new();
        for letter in letters.chars() {
            homes.push(Home::in_data_folder_at(&self.path(&letter.to_string())).await.unwrap());
        }
        homes
    }

    async fn try_open(&self, letters: &str, upkeep: Upkeep) -> Result<Redb, EngineError> {
        let attendance = if letters.len() > 1 { Attendance::Complete } else { Attendance::Alone };
        let homes = self.homes(letters).await;
        let opening = Opening { attendance, cluster: Some(CLUSTER), upkeep };
        let engine = Redb::open_in(homes.clone(), opening).await?;
        if engine.is_empty() {
            put(&engine, &schema::cluster(), Some(&root(CLUSTER, 1, 0))).await;
        }
        engine.keep_in(homes, letters.len().min(2));
        until("it has all its copies", || engine.is_complete()).await;
        Ok(engine)
    }

    async fn open(&self, letters: &str) -> Redb {
        self.try_open(letters, Upkeep::NONE).await.unwrap()
    }

    fn copy(&self, from: &str, to: &str) {
        let _ = fs::remove_dir_all(self.path(to));
        fs::create_dir_all(self.path(to)).unwrap();
        for file in self.files(from, "").iter().filter(|it| !it.ends_with("reserve")) {
            fs::copy(file, self.path(to).join(file.file_name().unwrap())).unwrap();
        }
    }

    /// What a kill would leave, if nothing is being written.
    fn copy_home(&self, from: &str, to: &str) {
        for folder in ["directory", "log"] {
            self.copy(&format!("{from}/{folder}"), &format!("{to}/{folder}"));
        }
    }

    fn files(&self, folder: &str, suffix: &str) -> Vec<PathBuf> {
        let all = fs::read_dir(self.path(folder)).into_iter().flatten().flatten();
        let mut files = Vec::from_iter(all.map(|it| it.path()));
        files.retain(|it| it.to_str().unwrap().ends_with(suffix));
        files.sort();
        files
    }
}

fn root(cluster: ClusterId, format: u16, revision: u64) -> Vec<u8> {
    format!(r#"{{"format":{format},"root":{{"cluster":"{cluster}","tick":{revision}}}}}"#).into()
}

async fn until(what: &str, holds: impl Fn() -> bool) {
    for _ in 0..3000 {
        if holds() {
            return;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    panic!("gave up waiting until {what}");
}

async fn put(engine: &Redb, key: &[u8], value: Option<&[u8]>) {
    let writes = vec![(key.to_vec(), value.map(<[u8]>::to_vec))];
    engine.commit(Batch { writes, ..Batch::default() }).await.unwrap();
}

async fn has(engine: &Redb, key: &[u8]) -> bool {
    engine.get(key.to_vec()).await.unwrap().is_some()
}

async fn table(engine: &Redb, prefix: &[u8]) -> Model {
    engine.scan(schema::under(prefix.to_vec()), usize::MAX).await.unwrap().into_iter().collect()
}

async fn has_lost_commits(engine: &Redb) -> bool {
    !table(engine, LOST_COMMITS).await.is_empty()
}

async fn fill(engine: &Redb, numbers: std::ops::Range<u32>) -> Model {
    let row = |number| (format!("key {number:05}.").into_bytes(), Some(vec![1; 40]));
    engine.commit(Batch { writes: numbers.map(row).collect(), ..Batch::default() }).await.unwrap();
    table(engine, b"k").await
}

fn spoil(path: &Path, text: &str) {
    let mut bytes = fs::read(path).unwrap();
    let windows = bytes.windows(text.len()).enumerate();
    let places = Vec::from_iter(windows.filter(|it| it.1 == text.as_bytes()).map(|it| it.0));
    assert!(!places.is_empty(), "{path:?} lacks {text:?}");
    for place in places {
        bytes[place + text.len() - 2] ^= 2;
    }
    let file = fs::File::options().write(true).open(path).unwrap();
    std::os::unix::fs::FileExt::write_all_at(&file, &bytes, 0).unwrap();
}

#[tokio::test]
async fn reads_match_a_model_through_checkpoints_and_crashes() {
    let shelf = Shelf::new();
    let mut random = fastrand::Rng::with_seed(1);
    let engine = shelf.open("a").await;
    let mut model = Model::new();
    for round in 0..300 {
        let mut batch = Batch::default();
        for _ in 0..random.usize(1..6) {
            let key = vec![b'k', random.u8(..40)];
            let value = vec![random.u8(..); random.usize(..90)];
            if random.bool() {
                batch.put(key.clone(), value.clone());
                model.insert(key, value);
            } else {
                model.remove(&key);
                batch.delete(key);
            }
        }
        engine.commit(batch).await.unwrap();
        if random.u8(..12) == 0 {
            engine.crew.sequencer.rows.checkpoint().await.unwrap();
        }
        let range = vec![b'k', random.u8(..20)]..vec![b'k', random.u8(20..45)];
        let limit = random.usize(1..30);
        let expected = model.range(range.clone()).take(limit).map(|(k, v)| (k.clone(), v.clone()));
        assert_eq!(engine.scan(range.clone(), limit).await.unwrap(), Vec::from_iter(expected));
        assert_eq!(
            engine.get(range.start.clone()).await.unwrap().as_ref(),
            model.get(&range.start)
        );
        if round % 50 == 49 {
            let no_checkpoint = engine.crew.sequencer.rows.checkpointing.lock().await;
            shelf.copy_home("a", "b");
            drop(no_checkpoint);
            let crashed = shelf.open("b").await;
            assert_eq!(table(&crashed, b"k").await, model);
            crashed.close().await;
        }
    }
}

#[tokio::test]
async fn a_database_that_is_lost_old_or_rotten_comes_back_from_the_log() {
    for upkeep in [Upkeep::NONE, BRIEFLY] {
        let shelf = Shelf::new();
        let open = async || shelf.try_open("a", upkeep).await.unwrap();
        let engine = open().await;
        fill(&engine, 0..100).await;
        engine.close().await;
        shelf.copy("a/directory", "old");
        let engine = open().await;
        let expected = fill(&engine, 100..5000).await;
        engine.crew.sequencer.rows.checkpoint().await.unwrap();
        let has_expired = || shelf.files("a/log", ".log").len() == 1 && has_only_header(&shelf);
        until("the log has expired", || upkeep.kept_for == Duration::MAX || has_expired()).await;
        engine.close().await;

        for (mishap, set_aside) in [("lost", 0), ("old", 0), ("rotten", 1)] {
            match mishap {
                "lost" => fs::remove_dir_all(shelf.path("a/directory")).unwrap(),
                "old" => shelf.copy("old", "a/directory"),
                _ => spoil(&shelf.path("a/directory/metadata.redb"), "key 04321."),
            }
            let engine = open().await;
            assert!(table(&engine, b"k").await == expected, "{mishap}");
            assert!(!has_lost_commits(&engine).await, "{mishap}");
            assert_eq!(shelf.files("a/directory", "set-aside").len(), set_aside, "{mishap}");
            engine.close().await;
        }
    }
}

fn has_only_header(shelf: &Shelf) -> bool {
    shelf.files("a/log", ".log").iter().all(|it| fs::metadata(it).is_ok_and(|it| it.len() < 100))
}

#[tokio::test]
async fn a_key_that_rots_while_it_runs_is_never_missed() {
    for letters in ["a", "ab"] {
        let shelf = Shelf::new();
        let engine = shelf.open(letters).await;
        fill(&engine, 0..5000).await;
        engine.close().await;
        let engine = shelf.open(letters).await;
        let databases = || engine.crew.sequencer.rows.view.read().databases().to_vec();
        let rotten = databases().remove(0);
        spoil(&rotten.folder().join("metadata.redb"), "key 02500.");
        assert!(has(&engine, b"key 02500.").await, "{letters}");
        assert!(rotten.failure().is_some(), "{letters}");
        until("it is made again", || engine.is_complete()).await;
        assert!(databases().iter().all(|it| it.get(b"key 02500.").unwrap().is_some()));
    }
}

#[tokio::test]
async fn the_scrub_finds_rot_that_no_read_has_met() {
    let shelf = Shelf::new();
    let engine = shelf.try_open("ab", Upkeep { kept_for: Duration::MAX, ..BRIEFLY }).await.unwrap();
    fill(&engine, 0..5000).await;
    engine.crew.sequencer.rows.checkpoint().await.unwrap();
    let standby = engine.crew.sequencer.rows.view.read().databases()[1].clone();
    spoil(&standby.folder().join("metadata.redb"), "key 02500.");
    spoil(&shelf.files("a/log", ".log")[0], "key 02500.");
    until("the database is made again", || standby.failure().is_some() && engine.is_complete())
        .await;
    until("the segment is set aside", || shelf.files("a/log", "set-aside").len() == 1).await;
}

#[tokio::test]
async fn a_log_that_is_lost_old_or_rotten_comes_back_from_the_database() {
    let shelf = Shelf::new();
    shelf.open("a").await.close().await;
    shelf.copy("a/log", "old");
    for (number, mishap) in (0..).zip(["rotten", "lost", "old"]) {
        let engine = shelf.open("a").await;
        fill(&engine, 10 * number..10 * number + 5).await;
        let expected = fill(&engine, 10 * number + 5..10 * number + 10).await;
        engine.close().await;
        match mishap {
            "rotten" => spoil(&shelf.files("a/log", ".log")[0], "key 00002."),
            "lost" => fs::remove_dir_all(shelf.path("a/log")).unwrap(),
            _ => shelf.copy("old", "a/log"),
        }
        shelf.open("a").await.close().await;
        fs::remove_dir_all(shelf.path("a/directory")).unwrap();
        let engine = shelf.open("a").await;
        assert!(
            table(&engine, b"k").await == expected && !has_lost_commits(&engine).await,
            "{mishap}"
        );
        engine.close().await;
    }
}

#[tokio::test]
async fn entries_that_no_copy_has_are_reported_and_none_after_them_is_applied() {
    let shelf = Shelf::new();
    let engine = shelf.open("a").await;
    let before = fill(&engine, 0..1).await;
    for number in 1..3 {
        fill(&engine, number..number + 1).await;
    }
    engine.close().await;
    fs::remove_dir_all(shelf.path("a/directory")).unwrap();
    spoil(&shelf.files("a/log", ".log")[0], "key 00001.");
    let engine = shelf.open("a").await;
    assert!(table(&engine, b"k").await == before && has_lost_commits(&engine).await);
    assert_eq!(shelf.files("a/log", ".log.set-aside").len(), 1);
}

#[tokio::test]
async fn a_copy_that_is_made_during_commits_has_them_all() {
    let shelf = Shelf::new();
    let engine = shelf.open("a").await;
    fill(&engine, 0..20_000).await;
    engine.keep_in(shelf.homes("ab").await, 2);
    let mut step = 0;
    while !engine.is_complete() {
        put(&engine, format!("key {step:05}.").as_bytes(), None).await;
        put(&engine, format!("key {:05}.", 19_999 - step).as_bytes(), Some(&[2])).await;
        step += 1;
    }
    let expected = table(&engine, b"k").await;
    engine.close().await;
    assert!(step > 2);
    for _with_its_database_then_without in 0..2 {
        let engine = shelf.open("b").await;
        assert!(table(&engine, b"k").await == expected);
        engine.close().await;
        fs::remove_dir_all(shelf.path("b/directory")).unwrap();
    }
}

#[tokio::test]
async fn a_folder_that_goes_is_replaced_and_its_old_copy_never_wins() {
    let shelf = Shelf::new();
    let engine = shelf.open("abc").await;
    put(&engine, b"t1", Some(b"token")).await;
    engine.keep_in(shelf.homes("bc").await, 2);
    until("the third has a copy", || shelf.path("c/log").exists() && engine.is_complete()).await;
    put(&engine, b"t1", None).await;
    engine.close().await;
    let engine = shelf.open("ac").await;
    assert!(!has(&engine, b"t1").await && !has_lost_commits(&engine).await);
    engine.close().await;

    fs::write(shelf.path("c/directory/notes"), "the owner's").unwrap();
    let engine = shelf.open("abc").await;
    let holders =
        || ["a", "b", "c"].iter().filter(|it| shelf.path(it).join("log").exists()).count();
    until("the copy that is too many has gone", || holders() == 2).await;
    assert!(shelf.path("c/directory/notes").exists() && !has_lost_commits(&engine).await);
}

#[tokio::test]
async fn a_copy_that_went_on_alone_is_kept_for_a_merge_and_then_set_aside() {
    for (is_late, has_database) in [(false, true), (true, true), (false, false), (true, false)] {
        let shelf = Shelf::new();
        let engine = shelf.open("ab").await;
        put(&engine, &stamps::key_of(b"t0"), Some(b"")).await;
        engine.close().await;
        for (alone, revision) in [("a", 1), ("b", 2)] {
            let engine = shelf.open(alone).await;
            put(&engine, &stamps::key_of(format!("t{alone}").as_bytes()), Some(b"")).await;
            put(&engine, &schema::cluster(), Some(&root(CLUSTER, 1, revision))).await;
            engine.close().await;
        }
        if !has_database {
            fs::remove_dir_all(shelf.path("a/directory")).unwrap();
        }
        let homes = shelf.homes(if is_late { "b" } else { "ab" }).await;
        let opening = Opening { cluster: Some(CLUSTER), ..Opening::alone(Upkeep::NONE) };
        let engine = Redb::open_in(homes, opening).await.unwrap();
        engine.keep_in(shelf.homes("ab").await, 2);
        until("it has found the fork", || !engine.is_judging() && engine.forks().len() == 1).await;
        let fork = engine.forks().remove(0);
        let common = fork.last_common_index(&engine).await.unwrap().unwrap();
        assert_eq!(stamps::changed_in(&*fork.engine, b't', common).await.unwrap(), [b"ta"]);
        assert_eq!(stamps::changed_in(&engine, b't', common).await.unwrap(), [b"tb"]);
        assert!(shelf.files("a/log", "set-aside").is_empty());

        engine.commit(fork.record_of_merge(&engine).await.unwrap()).await.unwrap();
        until("both are in step", || engine.is_complete()).await;
        assert!(engine.forks().is_empty() && !has_lost_commits(&engine).await);
        assert_eq!(shelf.files("a/directory", "set-aside").len(), 1);
        assert!(!shelf.files("a/log", "set-aside").is_empty());
    }
}

#[tokio::test]
async fn an_entry_that_only_an_absent_folder_got_is_no_fork() {
    for (entries, is_fork) in [(1, false), (2, true)] {
        let shelf = Shelf::new();
        let engine = shelf.open("ab").await;
        fill(&engine, 0..1).await;
        shelf.copy("b/log", "c/log");
        for number in 1..=entries {
            fill(&engine, number..number + 1).await;
        }
        engine.close().await;
        let engine = shelf.open("c").await;
        put(&engine, &schema::cluster(), Some(&root(CLUSTER, 1, 9))).await;
        engine.close().await;
        let engine = Redb::open_in(shelf.homes("ac").await, Opening::alone(Upkeep::NONE)).await;
        assert_eq!(engine.unwrap().forks().len(), usize::from(is_fork));
    }
}

#[tokio::test]
async fn a_database_is_never_set_aside_over_an_earlier_one() {
    let shelf = Shelf::new();
    shelf.open("ab").await.close().await;
    for damage in ["first", "second"] {
        fs::write(shelf.path("b/directory/metadata.redb"), damage.repeat(100)).unwrap();
        shelf.open("ab").await.close().await;
    }
    let kept = |name: &str| fs::read_to_string(shelf.path("b/directory").join(name)).unwrap();
    assert_eq!(kept("metadata.redb.set-aside"), "first".repeat(100));
    assert_eq!(kept("metadata.redb.2.set-aside"), "second".repeat(100));
}

#[tokio::test]
async fn another_clusters_log_or_database_is_refused_by_name() {
    let shelf = Shelf::new();
    let other = Redb::open(&shelf.path("other")).await.unwrap();
    put(&other, &schema::cluster(), Some(&root(ClusterId(8), 1, 0))).await;
    put(&other, &schema::volume(MapVersion(1), VolumeId(1)), Some(b"volume")).await;
    other.close().await;
    shelf.open("a").await.close().await;
    fs::copy(shelf.path("other/metadata.redb"), shelf.path("a/directory/metadata.redb")).unwrap();
    shelf.copy("other/log", "b/log");
    for (letters, name) in [("a", "metadata.redb"), ("b", ".log")] {
        let said = shelf.try_open(letters, Upkeep::NONE).await.err().unwrap().to_string();
        assert!(said.contains(&format!("{name}\" is of cluster 0000000000000008")), "{said}");
    }
}

#[tokio::test]
async fn a_clean_stop_leaves_an_unnumbered_cluster_as_the_release_before_reads_it() {
    let shelf = Shelf::new();
    let engine = shelf.open("ab").await;
    put(&engine, &schema::cluster(), Some(&root(CLUSTER, 0, 5))).await;
    let expected = fill(&engine, 0..10).await;
    engine.close().await;
    for home in ["a", "b"] {
        use redb::{ReadableDatabase, ReadableTableMetadata};
        let file = redb::Database::open(shelf.path(home).join("directory/metadata.redb")).unwrap();
        let plain = redb::TableDefinition::<&[u8], &[u8]>::new("metadata");
        assert_eq!(file.begin_read().unwrap().open_table(plain).unwrap().len().unwrap(), 11);
        assert!(!shelf.path(home).join("log").exists());
    }
    let engine = shelf.open("ab").await;
    assert!(table(&engine, b"k").await == expected && !has_lost_commits(&engine).await);
}
