//! The native keys as an ordinary bucket, with versions, tags, ACLs, lifecycle rules and a quota.

use std::fs;

use serde_json::{Value, json};

use crate::fixtures::unpack;
use crate::format::format_of;
use crate::harness::{Layout, S3, Site, eventually, lose_catalog, noise};

crate::in_both_layouts!(a_native_put_makes_a_version_that_s3_lists);

const URL: &str = "/photos/a?cookie=1";
const TAGS: &str = "<Tagging><TagSet><Tag><Key>k</Key><Value>v</Value></Tag></TagSet></Tagging>";

fn versioned(layout: Layout, flags: &[&str]) -> (Site, S3) {
    let site = Site::start(layout, flags);
    let s3 = site.front.s3();
    s3.set_versioning("photos", "Enabled");
    (site, s3)
}

/// Newest first, with the markers.
fn version_ids(s3: &S3, prefix: &str) -> Vec<String> {
    s3.get(&format!("/photos?versions&prefix={prefix}")).expect(200).texts("VersionId")
}

fn set_quota(site: &Site, bytes: u64) {
    let quota = json!({"bytes": bytes}).to_string();
    site.admin.put("/admin/s3/buckets/photos/quota", quota.as_bytes()).expect(204);
}

fn usage(site: &Site) -> Value {
    let photos = site.admin.json("/admin/s3/buckets")["buckets"][0].take();
    json!([photos["name"], photos["objects"], photos["bytes"]])
}

fn a_native_put_makes_a_version_that_s3_lists(layout: Layout) {
    let site = Site::start(layout, &[]);
    let s3 = site.front.s3();
    site.front.put(URL, b"before").expect(201);
    s3.set_versioning("photos", "Enabled");
    let large = noise(1, 9 << 20);
    site.front.put(URL, &large).expect(200);
    site.front.put("/photos/a", b"native").expect(200);
    site.front.assert_serves(URL, b"native");
    s3.put("/photos/a", "through S3");
    site.front.assert_serves(URL, b"through S3");
    site.front.put("/photos/a?cookie=2", b"x").expect(409);

    let ids = version_ids(&s3, "a");
    assert_eq!((ids.len(), &*ids[3]), (4, "null"));
    for (id, body) in ids.iter().zip([&b"through S3"[..], b"native", &large, b"before"]) {
        s3.assert_serves(&format!("/photos/a?versionId={id}"), body);
    }
    assert_eq!(site.front.list("/photos", "key"), ["a"]);
    assert!(site.front.list("/trash", "key").is_empty());
}

#[test]
fn a_delete_by_key_makes_a_marker_and_a_purge_removes_every_version() {
    let (site, s3) = versioned(Layout::Serve, &[]);
    let first = site.front.put(URL, b"one").address();
    site.front.put(URL, b"two").expect(200);
    site.front.put("/photos/ab?cookie=1", b"neighbour").expect(201);
    site.front.assert_serves(URL, b"two");
    site.front.call("DELETE", URL).expect(204);
    site.front.get(URL).expect(404);
    site.front.call("DELETE", URL).expect(404);
    assert_eq!(site.front.list("/photos", "key"), ["ab"]);

    let marker = s3.get("/photos/a").expect(404).header("x-amz-version-id").to_owned();
    s3.call("DELETE", &format!("/photos/a?versionId={marker}")).expect(204);
    site.front.assert_serves(URL, b"two");
    site.run(&["rm", "--yes", "--prefix=a"]);
    assert!(site.front.list("/photos", "key").is_empty());
    assert_eq!(version_ids(&s3, "a").len(), 5);

    site.front.call("DELETE", "/photos/a?cookie=2&purge=true").expect(404);
    assert_eq!(version_ids(&s3, "a").len(), 5);
    site.front.call("DELETE", &format!("{URL}&purge=true")).expect(204);
    assert_eq!(s3.get("/photos?versions").texts("Key"), ["ab", "ab"]);
    site.front.get(&first).expect(404);
    assert!(site.front.list("/trash", "key").is_empty());
    s3.call("DELETE", "/photos/%01").expect(400);
}

#[test]
fn a_delete_by_address_takes_one_version_and_a_restore_puts_it_back() {
    let (site, s3) = versioned(Layout::Serve, &[]);
    let addresses = [b"one", b"two"].map(|body| site.front.put(URL, body).address());
    let ids = version_ids(&s3, "a");
    for (address, left) in addresses.iter().zip([b"two", b"one"]) {
        site.front.call("DELETE", address).expect(204);
        site.front.assert_serves(URL, left);
        site.front.call("POST", &address.replace("blobs", "trash")).expect(200);
        site.front.assert_serves(URL, b"two");
        assert_eq!(version_ids(&s3, "a"), ids);
    }
}

#[test]
fn a_version_that_expires_uncovers_no_older_one() {
    let (site, s3) = versioned(Layout::Serve, &["--sweep-interval=1s"]);
    site.front.put(URL, b"lasting").expect(201);
    site.front.put(&format!("{URL}&ttl=2s"), b"brief").expect(200);
    site.front.assert_serves(URL, b"brief");
    eventually("the sweep has removed it", || usage(&site) == json!(["photos", 1, 7]));
    site.front.get(URL).expect(404);
    s3.assert_serves(&format!("/photos/a?versionId={}", version_ids(&s3, "a")[1]), "lasting");
}

#[test]
fn racing_native_writes_each_leave_a_version() {
    let (site, s3) = versioned(Layout::Serve, &[]);
    let mut statuses: Vec<u16> = std::thread::scope(|scope| {
        let write = || [0; 5].map(|_| site.front.put("/photos/a", b"x").status);
        let writers = [0; 6].map(|_| scope.spawn(write));
        writers.into_iter().flat_map(|it| it.join().unwrap()).collect()
    });
    statuses.sort();
    assert_eq!(statuses, [vec![200; 29], vec![201]].concat());
    assert_eq!(version_ids(&s3, "a").len(), 30);
}

#[test]
fn a_rebuild_a_backup_and_an_export_keep_the_versions() {
    let (mut site, s3) = versioned(Layout::Serve, &[]);
    site.front.put(URL, b"one").expect(201);
    let headers = [("x-amz-tagging", "k=v"), ("x-amz-acl", "public-read")];
    s3.send("PUT", "/photos/a", &headers, b"two").expect(200);
    s3.anonymous().assert_serves("/photos/a", "two");
    site.front.put("/photos/deleted?cookie=1", b"hidden").expect(201);
    site.front.call("DELETE", "/photos/deleted?cookie=1").expect(204);
    let listing = |site: &Site| site.front.s3().get("/photos?versions").expect(200).body;
    let before = listing(&site);
    let check = |site: &Site| {
        assert_eq!(String::from_utf8(listing(site)), String::from_utf8(before.clone()));
        site.front.assert_serves(URL, b"two");
        site.front.get("/photos/deleted?cookie=1").expect(404);
        assert_eq!(site.front.s3().get("/photos/a?tagging").texts("Value"), ["v"]);
        assert_eq!(site.front.s3().get("/photos?versioning").texts("Status"), ["Enabled"]);
        assert_eq!(usage(site), json!(["photos", 3, 12]));
    };

    site.run(&["backup", "safe"]);
    let mut backup = Site::new(Layout::Serve, &[], Some(&site.scratch.path().join("safe")));
    backup.resume();
    check(&backup);
    assert!(site.run(&["export", "online"]).contains("Exported 3"));
    site.stop();
    assert!(site.run(&["export", "offline", "--data", "data"]).contains("Exported 3"));
    for export in ["online", "offline"] {
        let folder = site.scratch.path().join(export).join("photos");
        assert_eq!(fs::read(folder.join("a")).unwrap(), b"two");
        assert!(!folder.join("deleted").exists());
    }

    lose_catalog(&site.data);
    site.run(&["directory", "rebuild", "--data", "data"]);
    site.resume();
    check(&site);
    site.front.s3().anonymous().get("/photos/a").expect(403);
}

#[test]
fn a_rebuild_revives_no_acl_where_photos_has_no_settings() {
    let mut site = Site::start(Layout::Serve, &[]);
    let s3 = site.front.s3();
    s3.send("PUT", "/photos/a", &[("x-amz-acl", "public-read")], b"x").expect(200);
    s3.send("PUT", "/photos/a?acl", &[("x-amz-acl", "private")], b"").expect(200);
    site.stop();
    lose_catalog(&site.data);
    site.run(&["directory", "rebuild", "--data", "data"]);
    site.resume();
    site.front.s3().assert_serves("/photos/a", "x");
    site.front.s3().anonymous().get("/photos/a").expect(403);
}

#[test]
fn a_lifecycle_rule_expires_native_keys_by_their_tags() {
    let site = Site::start(Layout::Serve, &["--sweep-interval=1s"]);
    let s3 = site.front.s3();
    for key in ["a", "b"] {
        site.front.put(&format!("/photos/{key}"), b"x").expect(201);
    }
    s3.put("/photos/a?tagging", TAGS);
    let rule = "<Status>Enabled</Status><Filter><Tag><Key>k</Key><Value>v</Value></Tag></Filter>\
        <Expiration><Date>2020-01-01T00:00:00Z</Date></Expiration>";
    let rules = format!("<LifecycleConfiguration><Rule>{rule}</Rule></LifecycleConfiguration>");
    s3.put("/photos?lifecycle", rules);
    eventually("it is in the trash", || site.front.list("/trash", "key") == ["a"]);
    assert_eq!(site.front.list("/photos", "key"), ["b"]);
}

#[test]
fn the_rows_of_0_1_0_count_toward_a_quota_and_take_tags_and_versions() {
    let mut site = unpack("0.1.0");
    // A photo that has expired counts until it is swept.
    site.store().arguments.push("--sweep-interval=1s".into());
    site.resume();
    eventually("the format has risen", || format_of(&site) == 1);
    let photos = site.front.json("/photos")["photos"].as_array().unwrap().clone();
    let bytes: u64 = photos.iter().map(|it| it["size"].as_u64().unwrap()).sum();
    set_quota(&site, bytes + 3);
    eventually("they are counted", || usage(&site) == json!(["photos", photos.len(), bytes]));

    let s3 = site.front.s3();
    let url = photos[0]["url"].as_str().unwrap();
    let (path, _) = url.split_once('?').unwrap();
    let old = site.front.get(url).expect(200).body;
    s3.put(&format!("{path}?tagging"), TAGS);
    s3.set_versioning("photos", "Enabled");
    site.front.put(url, b"four").expect_problem(507, "no_space");
    s3.send("PUT", path, &[], b"four").expect_error(403, "QuotaExceeded");
    site.front.assert_serves(url, &old);
    site.front.put(url, b"new").expect(200);
    s3.assert_serves(&format!("{path}?versionId=null"), &old);
    assert_eq!(s3.get(&format!("{path}?tagging&versionId=null")).texts("Value"), ["v"]);
    assert_eq!(usage(&site), json!(["photos", photos.len() + 1, bytes + 3]));
}
