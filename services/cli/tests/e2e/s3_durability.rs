//! Buckets through restarts, lost volumes, rebuilds, dumps, backups and exports.

use std::fs;
use std::time::Duration;

use serde_json::json;

use crate::harness::{
    Cluster, Layout, S3, Shape, Site, eventually, lose_catalog, noise, volume_of,
};

const FAR: &str = "2099-01-01T00:00:00Z";
const PUBLIC: &str = r#"{"Statement": {"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": "arn:aws:s3:::album/*"}}"#;

fn needles(site: &Site) -> u64 {
    site.admin.json("/admin/status")["needles"].as_u64().unwrap()
}

#[test]
fn an_upload_outlives_its_caches_and_leaves_nothing_behind() {
    let mut site = Site::start(Layout::Separate, &["--sweep-interval=1s", "--trash=0"]);
    let s3 = site.front.s3();
    let parts = [noise(1, 5 << 20), noise(2, 9)];
    s3.put("/album", "");
    let [kept, aborted] = ["/album/kept", "/album/aborted"].map(|path| s3.begin_upload(path));
    let before = needles(&site);
    assert_eq!(s3.get("/album?uploads").texts("Key"), ["aborted", "kept"]);
    s3.put_part(&aborted, 1, b"aborted");
    s3.put_part(&kept, 1, b"replaced");
    s3.put_part(&kept, 3, b"left out");
    let second = s3.put_part(&kept, 2, &parts[1]);
    s3.send(
        "PUT",
        &format!("{kept}&partNumber=2"),
        &[("x-amz-checksum-crc32", "AAAAAA==")],
        &parts[0],
    )
    .expect_error(400, "BadDigest");
    site.kill();
    site.resume();
    let s3 = site.front.s3();
    let list = s3.put_part(&kept, 1, &parts[0]) + &second;
    let etag = s3.complete(&kept, &list).expect(200).texts("ETag");
    assert_eq!(s3.complete(&kept, &list).expect(200).texts("ETag"), etag);
    s3.call("DELETE", &aborted).expect(204);
    s3.send("PUT", &format!("{aborted}&partNumber=2"), &[], b"late")
        .expect_error(404, "NoSuchUpload");
    // Three chunks, the manifest and the list of parts.
    eventually("only the object is left", || needles(&site) <= before + 5);
    s3.assert_serves("/album/kept", parts.concat());
    assert_eq!(s3.get("/album/kept?partNumber=2").expect(206).body, parts[1]);
    s3.call("DELETE", "/album/kept").expect(204);
    eventually("its chunks have gone too", || needles(&site) == before);
}

#[test]
fn a_lost_volume_costs_no_upload_no_bucket_and_no_backup() {
    let mut site = Site::start(Layout::Serve, &["--sweep-interval=1s"]);
    let s3 = site.front.s3();
    s3.put("/album", "");
    let lost = volume_of(s3.put("/album/lost", "x").header("x-hayloft-address"));
    let upload = s3.begin_upload("/album/a");
    let doomed = s3.begin_upload("/album/b");
    let large = s3.begin_upload("/album/large");
    let lost_part = s3.put_part(&doomed, 1, b"lost");
    site.run(&["volume", "read-only", &lost.to_string()]);
    eventually("uploads go elsewhere", || volume_of(&site.front.upload(b"x")) != lost);
    let part = s3.put_part(&upload, 1, b"kept");
    s3.complete(&large, &s3.put_part(&large, 1, b"backed up")).expect(200);
    site.run(&["backup", "backup"]);
    site.stop();
    fs::remove_file(site.volume_file(lost)).unwrap();
    site.resume();
    let garbage = |site: &Site| site.admin.json("/admin/status")["garbage_bytes"].as_u64().unwrap();
    let before = garbage(&site);
    assert!(
        site.run(&["volume", "write-off", &lost.to_string(), "--yes"]).contains("s3://album/lost")
    );

    let s3 = site.front.s3();
    eventually("the object is lost", || s3.get("/album/lost").status == 410);
    s3.call("DELETE", "/album/lost").expect(204);
    s3.complete(&doomed, &lost_part).expect_error(400, "InvalidPart");
    // The chunk whose manifest was lost is ended here, and must stay in the backup.
    eventually("that chunk has gone", || garbage(&site) > before);
    std::thread::sleep(Duration::from_secs(2));
    site.run(&["backup", "backup"]);
    let mut restored = Site::new(Layout::Serve, &[], Some(&site.scratch.path().join("backup")));
    restored.resume();
    restored.front.s3().assert_serves("/album/large", "backed up");
    eventually("the upload completes", || s3.complete(&upload, &part).status == 200);
    site.stop();
    lose_catalog(&site.data);
    site.run(&["directory", "rebuild", "--data", "data"]);
    site.resume();
    site.front.s3().assert_serves("/album/a", "kept");
}

#[test]
fn every_cache_sees_a_write_at_once_and_none_writes_by_old_settings() {
    let cluster = Cluster::start(Shape { stores: 3, caches: 2, ..Shape::default() });
    let [one, other] = [0, 1].map(|at| cluster.caches[at].api().s3());
    one.put("/album", "");
    for round in 0..10 {
        one.put("/album/a", round.to_string());
        other.assert_serves("/album/a", round.to_string());
    }
    one.set_versioning("album", "Enabled");
    assert_ne!(other.put("/album/a", "newer").header("x-amz-version-id"), "null");
    one.assert_serves("/album/a?versionId=null", "9");
    let won = std::thread::scope(|scope| {
        let racers = [&one, &other, &one, &other].map(|s3| {
            scope.spawn(|| s3.send("PUT", "/album/race", &[("if-none-match", "*")], b"x").status)
        });
        racers.map(|it| it.join().unwrap())
    });
    assert_eq!(won.iter().sum::<u16>(), 200 + 3 * 412, "{won:?}");
    let upload = one.begin_upload("/album/b");
    one.complete(&upload, &other.put_part(&upload, 1, b"part")).expect(200);
    for relay in &cluster.caches[1].outbound {
        relay.set_cut(true);
    }
    other.get("/album/a").expect(503);
}

/// Returns the target of the locked version.
fn fill(owner: &S3) -> String {
    owner.send("PUT", "/album", &[("x-amz-bucket-object-lock-enabled", "true")], b"").expect(200);
    owner.put("/album?policy", PUBLIC);
    let locked =
        format!("/album/a?versionId={}", owner.put("/album/a", "old").header("x-amz-version-id"));
    owner.put(
        &format!("{locked}&retention"),
        format!(
            "<Retention><Mode>COMPLIANCE</Mode><RetainUntilDate>{FAR}</RetainUntilDate></Retention>"
        ),
    );
    owner.put("/album/a", "new");
    owner.put_in_one_part("/album/b%01", b"parts");
    owner.put("/album/deleted", "hidden");
    owner.call("DELETE", "/album/deleted").expect(204);
    locked
}

fn check(owner: &S3, locked: &str) {
    owner.assert_serves(locked, "old");
    owner.assert_serves("/album/b%01", "parts");
    owner.assert_serves("/album/a", "new");
    owner.get("/album/deleted").expect(404);
    owner
        .send("DELETE", locked, &[("x-amz-bypass-governance-retention", "true")], b"")
        .expect_error(403, "AccessDenied");
}

#[test]
fn a_backup_a_dump_and_an_export_have_the_buckets() {
    let mut site = Site::start(Layout::Serve, &[]);
    let owner = site.front.s3().with_new_key(&site.admin, json!({"user": "ann"}));
    site.run(&["backup", "backup"]);
    let locked = fill(&owner);
    site.run(&["backup", "backup"]);
    site.run(&["export", "online"]);
    site.stop();
    site.run(&["export", "offline", "--data", "data"]);
    for export in ["online", "offline"].map(|name| site.scratch.path().join(name)) {
        assert_eq!(fs::read(export.join("buckets/album/a")).unwrap(), b"new");
        let count = |folder| fs::read_dir(export.join(folder)).unwrap().count();
        assert_eq!([count("buckets/album"), count("renamed"), count("versions/album")], [1, 1, 2]);
    }
    site.run(&["directory", "dump", "dump", "--data", "data"]);
    lose_catalog(&site.data);
    site.run(&["directory", "load", "dump", "--data", "data"]);
    site.resume();
    let mut restored = Site::new(
        Layout::Serve,
        &["--sweep-interval=1s"],
        Some(&site.scratch.path().join("backup")),
    );
    restored.resume();
    std::thread::sleep(Duration::from_secs(4));
    for site in [&site, &restored] {
        let owner = S3 { signer: owner.signer.clone(), ..site.front.s3() };
        check(&owner, &locked);
        owner.anonymous().assert_serves("/album/a", "new");
        assert_eq!(owner.get("/album?versions").texts("VersionId").len(), 5);
    }
}

#[test]
fn a_lock_holds_against_the_native_api_and_only_a_salvage_fails_closed() {
    let mut site = Site::start(Layout::Serve, &[]);
    let owner = site.front.s3().with_new_key(&site.admin, json!({"user": "ann"}));
    let locked = fill(&owner);
    let address = owner.get(&locked).header("x-hayloft-address").to_owned();
    site.front.call("DELETE", &format!("{address}?purge=true")).expect(403);

    let old = site.copy_catalog();
    site.run(&["directory", "rebuild"]);
    check(&owner, &locked);
    owner.anonymous().get("/album/a").expect(200);

    site.stop();
    site.resume();
    site.front.upload(b"with an id that the old catalog has not issued");
    site.stop();
    site.put_back_catalog(&old);
    site.resume();
    site.wait_for_health("critical");
    site.run(&["directory", "rebuild"]);
    owner.get("/album/a").expect_error(403, "InvalidAccessKeyId");
    site.run(&["s3", "key", "confirm", &owner.signer.as_ref().unwrap().access_key]);
    check(&owner, &locked);
    eventually("the policy has gone", || owner.anonymous().get("/album/a").status == 403);

    site.stop();
    lose_catalog(&site.data);
    site.run(&["directory", "rebuild", "--data", "data"]);
    site.resume();
    let root = site.front.s3();
    let lift = b"<LegalHold><Status>OFF</Status></LegalHold>";
    let owner = root.with_new_key(&site.admin, json!({"user": "ann"}));
    check(&owner, &locked);
    site.front.call("DELETE", &address).expect(403);
    owner.send("PUT", &format!("{locked}&legal-hold"), &[], lift).expect(403);
    root.put(&format!("{locked}&legal-hold"), lift);
    owner.call("DELETE", &locked).expect(204);
}
