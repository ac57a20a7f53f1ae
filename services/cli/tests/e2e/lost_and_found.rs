//! Uploads that Hayloft cannot place are kept until an operator decides.

use serde_json::Value;

use crate::harness::{Layout, Site, eventually};

fn items(site: &Site) -> Vec<Value> {
    site.admin.json("/admin/lost-and-found")["items"].as_array().unwrap().clone()
}

fn id_of(site: &Site, key: &str) -> String {
    let item = items(site).into_iter().find(|it| it["key"] == key).unwrap();
    item["id"].as_str().unwrap().to_owned()
}

#[test]
fn an_item_is_kept_until_it_is_restored_or_purged() {
    let mut site = Site::with_unrecorded(&["free", "taken", "unwanted"]);
    let listed = site.run(&["lost-and-found", "list"]);
    assert!(listed.contains("unwanted") && listed.contains("acknowledged"), "{listed}");
    assert_eq!(site.admin.json("/admin/status")["lost_and_found"], 3);
    site.front.put("/photos/taken?cookie=1", b"newer").expect(201);
    site.run(&["empty-trash", "--yes"]);
    site.stop();
    site.resume();
    let swept = site.front.put("/photos/marker?ttl=3s", b"x").field("address");
    eventually("more passes have run", || site.front.get(&swept).status == 404);

    site.run(&["lost-and-found", "restore", &id_of(&site, "free")]);
    site.front.assert_serves("/photos/free?cookie=1", b"free");
    let taken = id_of(&site, "taken");
    assert!(site.complaint(&["lost-and-found", "restore", &taken]).contains("another photo"));
    site.run(&["lost-and-found", "restore", &taken, "--key", "other"]);
    site.front.assert_serves("/photos/other?cookie=1", b"taken");
    site.front.assert_serves("/photos/taken?cookie=1", b"newer");

    let address = items(&site)[0]["address"].as_str().unwrap().to_owned();
    site.front.assert_serves(&address, b"unwanted");
    assert!(site.complaint(&["lost-and-found", "purge", "--all"]).contains("--yes"));
    site.run(&["lost-and-found", "purge", "--all", "--yes"]);
    assert_eq!(items(&site).len(), 0);
    eventually("it has ended", || site.front.get(&address).status == 404);
    site.admin.call("DELETE", &format!("/admin/lost-and-found/{taken}")).expect(404);
    site.admin.call("DELETE", "/admin/lost-and-found/nonsense").expect(400);
    site.front.assert_serves("/photos/other?cookie=1", b"taken");
}

#[test]
fn a_backup_has_the_items() {
    let site = Site::with_unrecorded(&["kept"]);
    site.run(&["backup", "copy"]);
    let mut restored = Site::new(Layout::Serve, &[], None);
    let _ = std::fs::remove_dir_all(&restored.data);
    std::fs::rename(site.scratch.path().join("copy"), &restored.data).unwrap();
    restored.resume();
    restored.run(&["lost-and-found", "restore", &id_of(&restored, "kept")]);
    restored.front.assert_serves("/photos/kept?cookie=1", b"kept");
}
