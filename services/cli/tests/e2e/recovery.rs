//! A cluster's Directory comes back from the Stores' copies of its log, with no command.

use std::fs;

use serde_json::json;

use crate::harness::{Album, Cluster, Ledger, Member, Shape, eventually};

const PUBLIC: &str = r#"{"Statement": {"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": "arn:aws:s3:::album/*"}}"#;

fn lose_the_directory(cluster: &mut Cluster) {
    cluster.directories[0].process.kill();
    fs::remove_dir_all(&cluster.directories[0].data).unwrap();
}

fn wait_until_stores_have_the_log(cluster: &Cluster, count: usize) {
    let has_it = |store: &&Member| {
        store.data.join("log/shipped").read_dir().is_ok_and(|mut files| {
            files.any(|file| file.unwrap().path().extension().is_some_and(|it| it == "snapshot"))
        })
    };
    eventually("they have the log", || cluster.stores.iter().filter(has_it).count() >= count);
}

#[test]
fn a_key_that_an_emptied_directory_issues_outlasts_its_recovery() {
    let mut cluster = Cluster::start(Shape { stores: 3, caches: 1, ..Shape::default() });
    wait_until_stores_have_the_log(&cluster, 3);
    let root = cluster.front().s3();
    let earlier = root.with_new_key(&cluster.admin(), json!({"user": "ann"}));
    lose_the_directory(&mut cluster);
    for store in &mut cluster.stores {
        store.process.kill();
    }
    cluster.directories[0].process.start();
    let later = root.with_new_key(&cluster.admin(), json!({"user": "bob"}));
    cluster.resume();
    cluster.wait_for_health("ok");
    eventually("both keys stand", || [&earlier, &later].map(|it| it.get("/").status) == [200; 2]);
}

#[test]
fn photos_keys_policies_and_revocations_outlast_the_directory() {
    let directory_flags = &["--volume-size=4MiB", "--sweep-interval=1s"];
    let mut cluster =
        Cluster::start(Shape { stores: 4, caches: 1, directory_flags, ..Shape::default() });
    let front = cluster.front();
    wait_until_stores_have_the_log(&cluster, 3);
    let mut ledger = Ledger::new(1);
    let album = Album::fill(&front);
    for _ in 0..60 {
        ledger.work(&front);
    }
    let [owner, former] =
        [0, 1].map(|_| front.s3().with_new_key(&cluster.admin(), json!({"user": "ann"})));
    owner.put("/album", "");
    owner.put("/album/a", "kept");
    let upload = owner.begin_upload("/album/b");
    let part = owner.put_part(&upload, 1, b"part");
    owner.put("/album?policy", PUBLIC);
    let before = album.survey(&front);
    let revoked = &former.signer.as_ref().unwrap().access_key;
    assert!(cluster.admin().call("DELETE", &format!("/admin/s3/keys/{revoked}")).status < 300);
    lose_the_directory(&mut cluster);

    cluster.resume();
    cluster.wait_for_health("ok");
    front.wait_for_a_trusted_catalog();
    assert_eq!(album.survey(&front), before);
    eventually("the key stands", || owner.get("/album/a").status == 200);
    owner.anonymous().assert_serves("/album/a", "kept");
    former.get("/album/a").expect_error(403, "InvalidAccessKeyId");
    owner.complete(&upload, &part).expect(200);
    for _ in 0..60 {
        assert!(ledger.write(&front));
    }
    ledger.check_all(&front);
    cluster.wait_until_replicas_are_equal();
}

#[test]
fn a_credential_is_not_acknowledged_until_stores_have_it() {
    let cluster = Cluster::start(Shape { stores: 3, caches: 1, ..Shape::default() });
    let create =
        || cluster.admin().send("POST", "/admin/s3/keys", &[], br#"{"user": "ann"}"#).status;
    wait_until_stores_have_the_log(&cluster, 3);
    assert_eq!(create(), 201);
    for store in &cluster.stores {
        store.set_cut_off(true);
    }
    assert_eq!(create(), 503);
    for store in &cluster.stores {
        store.set_cut_off(false);
    }
    eventually("it is acknowledged again", || create() == 201);
}
