//! The embedded metadata engines.

use std::fs::{self, File};

use hayloft_directory::metadata::{EngineError, open};

use crate::harness::{Layout, Site, conformance, flip};

#[test]
fn redb_conforms() {
    let folder = tempfile::tempdir().unwrap();
    conformance::check(&format!("redb:{}", folder.path().display()));
}

#[test]
fn redb_is_checked_unless_it_is_as_a_clean_close_left_it() {
    let mut site = Site::start(Layout::Serve, &[]);
    let url = site.front.put("/photos/a", b"a").field("url");
    let catalog = site.catalog_file();
    let mut reasons = Vec::new();
    let mut resume = |site: &mut Site, reason: Option<&'static str>| {
        site.resume();
        site.front.assert_serves(&url, b"a");
        // This flushes the log.
        site.stop();
        reasons.extend(reason);
        let log = site.processes[0].log();
        let checks = log.lines().filter_map(|it| it.split_once("metadata.redb, since "));
        assert_eq!(checks.map(|(_, reason)| reason).collect::<Vec<_>>(), reasons);
    };
    site.stop();
    resume(&mut site, None);
    resume(&mut site, None);

    site.resume();
    site.kill();
    resume(&mut site, Some("there is no record of a clean close"));

    let modified = fs::metadata(&catalog).unwrap().modified().unwrap();
    for _ in 0..2 {
        flip(&catalog, 5000);
    }
    File::open(&catalog).unwrap().set_modified(modified).unwrap();
    resume(&mut site, Some("it has changed since it was closed"));

    let path = catalog.with_extension("closed");
    for days in [-8, 8] {
        let mut marker: serde_json::Value =
            serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
        let seconds = &mut marker["checked"]["secs_since_epoch"];
        *seconds = (seconds.as_i64().unwrap() + days * 86_400).into();
        fs::write(&path, marker.to_string()).unwrap();
        resume(&mut site, Some("its last check is not from the past week"));
    }
    resume(&mut site, None);
}

#[tokio::test]
async fn the_folder_is_locked_for_nfs_and_for_the_first_release() {
    let folder = tempfile::tempdir().unwrap();
    let url = format!("redb:{}", folder.path().display());
    let file = folder.path().join("directory.lock");
    for path in [folder.path(), &file] {
        let engine = open(&url).await.unwrap();
        let other = File::open(path).unwrap();
        assert!(other.try_lock().is_err());
        engine.close().await;
        other.try_lock().unwrap();
        assert!(matches!(open(&url).await, Err(EngineError::InUse(_))));
        other.unlock().unwrap();
    }
}

#[cfg(feature = "sled")]
#[test]
fn sled_conforms_and_keeps_a_catalog_through_a_kill() {
    let folder = tempfile::tempdir().unwrap();
    conformance::check(&format!("sled:{}/suite", folder.path().display()));
    let mut site =
        Site::start(Layout::Serve, &[&format!("--metadata=sled:{}/site", folder.path().display())]);
    let url = site.front.put("/photos/a", b"a").field("url");
    site.kill();
    site.resume();
    site.front.assert_serves(&url, b"a");
}
