//! A volume of which no replica is left.

use std::fs;

use crate::harness::{Layout, Site, eventually, noise, volume_of};

crate::in_both_layouts!(a_lost_volume_is_written_off);

fn a_lost_volume_is_written_off(layout: Layout) {
    let mut site = Site::start(layout, &["--volume-size=1MiB"]);
    let url = |key: &str| format!("/photos/{key}?cookie=1");
    let address = site.front.put(&url("deleted"), b"x").field("address");
    site.front.put(&url("replaced"), &noise(1, 1 << 20)).expect(201);
    let trashed = site.front.put(&url("trashed"), b"x").field("address");
    assert_eq!([volume_of(&address), volume_of(&trashed)], [1, 2]);
    site.front.put(&url("kept"), b"kept").expect(201);
    site.front.call("DELETE", &trashed).expect(204);
    site.admin.call("POST", "/admin/volumes/1/write-off").expect_problem(409, "conflict");
    site.stop();
    let elsewhere = site.scratch.path().join("elsewhere");
    fs::rename(site.volume_file(1), &elsewhere).unwrap();
    site.resume();

    let trash = site.front.json("/trash");
    assert_eq!(
        (&trash["photos"][0]["key"], &trash["unreachable_volumes"][0]),
        (&"trashed".into(), &1.into())
    );
    let said = site.complaint(&["backup", "safe"]);
    assert!(said.contains("cannot copy volume 1") && said.contains(r#""replaced""#), "{said}");
    let mut restored = Site::new(Layout::Serve, &[], Some(&site.scratch.path().join("safe")));
    restored.resume();
    restored.front.assert_serves(&url("kept"), b"kept");
    restored.front.get(&url("replaced")).expect(410);

    let asked = site.complaint(&["volume", "write-off", "1"]);
    assert!(asked.starts_with("deleted\nreplaced\n") && asked.contains("--yes"), "{asked}");
    site.front.get(&address).expect(503);
    site.run(&["volume", "write-off", "1", "--yes"]);
    site.front.get(&address).expect_problem(410, "lost");
    site.front.get(&url("deleted")).expect_problem(410, "lost");
    site.front.get("/photos/deleted?cookie=2").expect(404);
    site.wait_for_health("ok");
    site.run(&["directory", "rebuild"]);
    site.run(&["backup", "later"]);
    site.front.call("DELETE", &url("deleted")).expect(204);
    site.front.put(&url("replaced"), b"new").expect(200);
    assert_eq!(site.front.list("/photos", "key"), ["kept", "replaced"]);

    site.stop();
    fs::rename(elsewhere, site.volume_file(1)).unwrap();
    site.resume();
    eventually("it is set aside", || site.data.join("volumes/1.written-off").exists());
    site.front.get(&address).expect(410);
    site.wait_for_health("ok");
}

#[test]
fn a_large_blob_with_a_lost_chunk_is_listed_and_answers_410() {
    let mut site = Site::start(Layout::Serve, &["--volume-size=4MiB"]);
    let photo = site.front.put("/photos/video?cookie=1", &noise(1, 20 << 20)).json();
    let holds_chunks = |it: &serde_json::Value| it["id"] != photo["volume"] && it["needles"] != 0;
    let lost = site.volumes().into_iter().rfind(holds_chunks).unwrap()["id"].as_u64().unwrap();
    site.stop();
    fs::remove_file(site.volume_file(lost)).unwrap();
    site.resume();
    assert!(site.run(&["volume", "write-off", &lost.to_string(), "--yes"]).starts_with("video\n"));
    eventually("the Cache has heard", || {
        site.front.try_call("GET", "/photos/video?cookie=1", b"").is_ok_and(|it| it.status == 410)
    });
}

#[test]
fn a_backup_keeps_what_it_has_of_a_volume_that_is_written_off() {
    let mut site = Site::start(Layout::Serve, &[]);
    let url = site.front.put("/photos/a", b"precious").field("url");
    site.run(&["backup", "safe"]);
    site.stop();
    fs::remove_file(site.volume_file(1)).unwrap();
    site.resume();
    site.run(&["volume", "write-off", "1", "--yes"]);
    site.run(&["backup", "safe"]);
    let mut restored = Site::new(Layout::Serve, &[], Some(&site.scratch.path().join("safe")));
    restored.resume();
    restored.front.assert_serves(&url, b"precious");
}
