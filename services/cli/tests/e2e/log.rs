//! A database that is lost, old or rotten comes back from the log, with no command.

use std::fs;

use serde_json::json;

use crate::harness::{Album, Layout, Site, copy_folder, flip};

crate::in_both_layouts!(a_database_comes_back_with_its_keys_and_policies);

const PUBLIC: &str = r#"{"Version": "2012-10-17", "Statement": [{"Effect": "Allow", "Principal": "*",
    "Action": "s3:GetObject", "Resource": "arn:aws:s3:::album/*"}]}"#;

fn a_database_comes_back_with_its_keys_and_policies(layout: Layout) {
    let mut site = Site::start(layout, &[]);
    let database = site.data.join("directory");
    let old = site.scratch.path().join("old");
    site.stop();
    copy_folder(&database, &old);
    site.resume();
    let album = Album::fill(&site.front);
    let owner = site.front.s3().with_new_key(&site.admin, json!({"user": "ann"}));
    owner.put("/album", "");
    owner.send("PUT", "/album?policy", &[], PUBLIC.as_bytes()).expect(204);
    let before = album.survey(&site.front);

    for mishap in ["lost", "old", "rotten"] {
        let latest = format!("/album/{mishap}");
        owner.put(&latest, mishap);
        site.kill();
        match mishap {
            "lost" => fs::remove_dir_all(&database).unwrap(),
            "old" => copy_folder(&old, &database),
            _ => flip(&site.catalog_file(), 0),
        }
        site.resume();
        owner.assert_serves(&latest, mishap);
        owner.anonymous().assert_serves(&latest, mishap);
        assert_eq!(album.survey(&site.front), before, "{mishap}");
        site.wait_for_health("ok");
    }
    assert!(database.join("metadata.redb.set-aside").exists());
}

#[test]
fn a_dump_is_not_loaded_over_the_log_that_has_gone_on_from_it() {
    let mut site = Site::start(Layout::Serve, &[]);
    site.stop();
    site.run(&["directory", "dump", "all"]);
    site.resume();
    let url = site.front.put("/photos/later", b"later").field("url");
    site.stop();
    fs::remove_dir_all(site.data.join("directory")).unwrap();
    assert!(site.run(&["directory", "load", "all"]).contains("made again from its own log"));
    site.resume();
    site.front.assert_serves(&url, b"later");
}

#[test]
fn another_clusters_log_is_named_and_kept() {
    let [mut ours, mut theirs] = [(); 2].map(|()| Site::start(Layout::Serve, &[]));
    ours.stop();
    theirs.stop();
    fs::remove_dir_all(ours.data.join("log")).unwrap();
    copy_folder(&theirs.data.join("log"), &ours.data.join("log"));
    ours.store().spawn();
    assert_eq!(ours.store().wait().code(), Some(1));
    assert!(ours.store().log().contains(".log\" is of cluster"), "{}", ours.store().log());
    let files = fs::read_dir(theirs.data.join("log")).unwrap().flatten();
    for file in files.filter(|it| it.file_name() != "reserve") {
        let kept = fs::read(ours.data.join("log").join(file.file_name())).unwrap();
        assert!(kept == fs::read(file.path()).unwrap());
    }
}
