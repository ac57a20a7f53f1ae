//! Backups, and running on them.

use std::fs;

use serde_json::Value;

use crate::harness::{
    Album, Cluster, Layout, Ledger, Shape, Site, eventually, find_in, flip, noise, under_load,
};

#[test]
fn a_cluster_is_backed_up_under_load_destroyed_and_restored() {
    let directory_flags = &["--volume-size=4MiB"];
    let cluster =
        Cluster::start(Shape { stores: 3, caches: 1, directory_flags, ..Shape::default() });
    let front = cluster.front();
    let safe = tempfile::tempdir().unwrap();
    let back_up = |folder: &str| {
        let said = cluster.run(&["backup", "--json", safe.path().join(folder).to_str().unwrap()]);
        serde_json::from_str::<Value>(&said).unwrap()["fetched_bytes"].as_u64().unwrap()
    };
    let album = Album::fill(&front);
    let token = cluster.run(&["token", "create"]);
    let fields = ["/url", "/address", "/sizes/thumb"];
    let before = album.read(&front, &fields, &["etag"]);
    let mut ledgers = [Ledger::new(0), Ledger::new(1), Ledger::for_s3(2, &front)];
    under_load(&mut ledgers, std::slice::from_ref(&front), || {
        eventually("keys are being written", || front.list("/photos", "key").len() > 40);
        assert!(back_up("busy") > 9 << 20 && back_up("later") > 9 << 20);
    });
    let file = safe.path().join(format!("later/volumes/{}.hay", album.0[1]["volume"]));
    flip(&file, find_in(&file, &noise(1, 9000)).unwrap());
    assert!(back_up("later") < 9 << 20, "only what is new is fetched");
    let in_the_end = album.survey(&front);
    drop(cluster);

    for folder in ["busy", "later"] {
        let mut site = Site::new(Layout::Serve, &[], Some(&safe.path().join(folder)));
        site.resume();
        site.wait_for_health("ok");
        assert_eq!(album.read(&site.front, &fields, &["etag"]), before);
        for url in &site.front.list("/photos", "url") {
            _ = site.front.get(url).expect(200);
        }
        if folder == "later" {
            assert_eq!(album.survey(&site.front), in_the_end);
            for ledger in &ledgers {
                ledger.check_all(&site.front);
            }
        }
        let upload = site.front.request("PUT", "/photos/new").bearer_auth(token.trim());
        site.front.try_send(upload).unwrap().expect(201);
    }
}

#[test]
fn a_backup_that_is_broken_off_leaves_the_one_before() {
    let mut site = Site::start(Layout::Serve, &["--trash=0"]);
    let url = site.front.put("/photos/a", b"old").field("url");
    site.run(&["backup", "safe"]);
    site.run(&["volume", "read-only", "1"]);
    site.front.put(&url, b"new").expect(200);
    site.stop();
    fs::remove_file(site.volume_file(2)).unwrap();
    site.resume();
    assert!(site.complaint(&["backup", "safe"]).contains("cannot copy volume 2"));

    let mut restored = Site::new(Layout::Serve, &[], Some(&site.scratch.path().join("safe")));
    restored.resume();
    restored.front.assert_serves(&url, b"old");
}

#[test]
fn a_backup_mends_damage_that_hides_what_it_hit() {
    let site = Site::start(Layout::Serve, &[]);
    let photo = noise(1, 9000);
    let address = site.front.upload(&photo);
    site.run(&["backup", "safe"]);
    let file = site.scratch.path().join("safe/volumes/1.hay");
    fs::remove_file(file.with_extension("idx")).unwrap();
    flip(&file, find_in(&file, &photo).unwrap() - 60);
    site.run(&["backup", "safe"]);
    let mut restored = Site::new(Layout::Serve, &[], Some(&site.scratch.path().join("safe")));
    restored.resume();
    restored.front.assert_serves(&address, &photo);
    restored.wait_for_health("ok");
}
