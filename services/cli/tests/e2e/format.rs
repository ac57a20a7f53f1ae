//! The cluster's format number. `tests/upgrade` tries it with the earlier release itself.

use hayloft_common::protocol::encoding::{Encoding, with_checksum};
use hayloft_directory::metadata::{Batch, Engine, Redb};
use serde_json::{Value, json};

use crate::fixtures::unpack;
use crate::harness::{Layout, Reply, Site, eventually};

pub fn format_of(site: &Site) -> Value {
    site.admin.json("/admin/status")["format"].take()
}

/// Makes a call of one service to another.
pub fn call(site: &Site, route: &str, message: &impl serde::Serialize) -> Reply {
    let body = with_checksum(Encoding::Named.write(message, Vec::new()).unwrap());
    site.admin.send("POST", &format!("/internal/v2/{route}"), &[], &body)
}

/// Makes the map of a stopped cluster that has no keys what 0.2.0 would have left.
#[tokio::main]
async fn unnumber(site: &Site) {
    let engine = Redb::open(&site.data.join("directory")).await.unwrap();
    let stored = engine.get(b"c".into()).await.unwrap().unwrap();
    let root = serde_json::from_slice::<Value>(&stored).unwrap()["root"].to_string();
    let mut batch = Batch::default();
    batch.put(b"c".into(), root.into()).delete(b"f".into());
    engine.commit(batch).await.unwrap();
    engine.close().await;
}

#[test]
fn a_new_cluster_has_the_latest_format_and_refuses_a_cache_or_a_backup_of_0_2_0() {
    let site = Site::start(Layout::Separate, &[]);
    assert_eq!(format_of(&site), 1);
    let mut request = json!({"cluster": null, "map_version": 0, "knows_buckets": true});
    let refusal = call(&site, "directory/bulletin", &request).expect(503);
    assert!(refusal.field("detail").contains("upgrade"));
    request["readable_format"] = 1.into();
    call(&site, "directory/bulletin", &request).expect(200);
}

#[test]
fn one_process_raises_the_format_by_itself() {
    let mut site = unpack("0.1.0");
    site.resume();
    eventually("the format has risen", || format_of(&site) == 1);
}

#[test]
fn the_format_waits_for_a_cache_of_0_2_0_and_then_rises_for_good() {
    let mut site = Site::start(Layout::Separate, &[]);
    site.stop();
    unnumber(&site);
    site.resume();
    let traffic = hayloft_common::protocol::api::Traffic::default();
    let mut heartbeat = json!({"node": "7", "url": "http://old.invalid", "is_linkable": false,
        "receiving": [], "traffic": traffic, "knows_buckets": true});
    for _ in 0..12 {
        call(&site, "directory/cache_heartbeat", &heartbeat).expect(200);
        std::thread::sleep(std::time::Duration::from_millis(500));
    }
    assert_eq!(format_of(&site), 0);
    assert!(site.run(&["status"]).contains("until the Cache at http://old.invalid"));
    let versioning = b"<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>";
    let s3 = site.front.s3();
    s3.send("PUT", "/photos?versioning", &[], versioning).expect(503);
    s3.send("PUT", "/photos/tagged", &[("x-amz-tagging", "k=v")], b"x").expect(503);
    site.front.put("/photos/meanwhile?cookie=1", b"x").expect(201);
    let listing = json!({"prefix": "", "after": null, "limit": 1});
    call(&site, "directory/list", &listing).expect(200);

    heartbeat["readable_format"] = 1.into();
    call(&site, "directory/cache_heartbeat", &heartbeat).expect(200);
    eventually("the format has risen", || format_of(&site) == 1);
    site.kill();
    site.resume();
    assert_eq!(format_of(&site), 1);
    site.front.assert_serves("/photos/meanwhile?cookie=1", b"x");
    site.front.s3().set_versioning("photos", "Enabled");
    call(&site, "directory/list", &listing).expect(503);
}
