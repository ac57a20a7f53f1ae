//! Two disks each go on without the other, and are then merged.

use serde_json::{Value, json};

use crate::harness::{Disks, Library, S3, eventually, lose_catalog, noise, volume_of};

const HOLD: &str = "<LegalHold><Status>ON</Status></LegalHold>";
const WITH_LOCK: &str = "x-amz-bucket-object-lock-enabled";

fn healthy_pair(flags: &[&str]) -> Disks {
    let disks = Disks::start(2, flags);
    disks.site.wait_for_health("ok");
    disks
}

/// Leaves it running, with both disks back.
fn in_turn(disks: &mut Disks, first: impl FnOnce(&Disks), second: impl FnOnce(&Disks)) {
    disks.site.wait_for_health("ok");
    disks.site.stop();
    disks.lose(1);
    disks.site.resume();
    first(disks);
    disks.site.stop();
    disks.put_back(1);
    disks.lose(0);
    disks.site.resume();
    second(disks);
    disks.put_back(0);
}

/// Gives what `status` says of it.
fn merge(disks: &Disks) -> String {
    let problems = || disks.site.admin.json("/admin/status")["problems"].to_string();
    eventually("they are merged", || problems().contains("has been merged"));
    disks.site.wait_for_health("ok");
    problems()
}

fn lost_and_found(disks: &Disks) -> Vec<Value> {
    disks.site.admin.json("/admin/lost-and-found")["items"].as_array().unwrap().clone()
}

fn open_to_all(s3: &S3, bucket: &str, action: &str) {
    let resource = format!("arn:aws:s3:::{bucket}/*");
    let rule = json!({"Effect": "Allow", "Principal": "*", "Action": action, "Resource": resource});
    let policy = json!({"Version": "2012-10-17", "Statement": [rule]}).to_string();
    s3.send("PUT", &format!("/{bucket}?policy"), &[], policy.as_bytes()).expect(204);
}

#[test]
fn every_photo_and_every_delete_of_both_runs_holds_on_either_disk() {
    let mut disks = healthy_pair(&[]);
    let library = std::cell::RefCell::new(Library::fill(&disks.site.front, 6));
    let run = |disks: &Disks, deleted: usize| {
        assert!(disks.site.wait_for_health("degraded").contains("this start lacks"));
        let mut library = library.borrow_mut();
        library.add(&disks.site.front, 20);
        library.delete(&disks.site.front, "&purge=true", |at, _| at == deleted);
        library.delete(&disks.site.front, "", |at, _| at == deleted + 1);
    };
    in_turn(&mut disks, |disks| run(disks, 0), |disks| run(disks, 2));
    disks.site.kill();
    let refusal = disks.site.complaint(
        &[
            &["directory", "dump", "dump"][..],
            &Vec::from_iter(disks.data_flags().iter().map(|it| &**it)),
        ]
        .concat(),
    );
    assert!(refusal.contains("which merges them"), "{refusal}");
    disks.site.resume();
    merge(&disks);

    let library = library.into_inner();
    assert!(library.0[6..].iter().all(|shot| shot.volume() > 1000), "a run in doubt has its own");
    assert_eq!(lost_and_found(&disks).len(), 0);
    for away in [0, 1] {
        library.check(&disks.site.front);
        disks.site.wait_for_health("ok");
        disks.site.stop();
        disks.lose(away);
        disks.site.resume();
        library.check(&disks.site.front);
        disks.put_back(away);
    }
}

#[test]
fn of_two_photos_for_one_key_the_earlier_is_in_lost_and_found() {
    let mut disks = healthy_pair(&[]);
    let put = |disks: &Disks, photo: &str| {
        disks.site.front.put("/photos/cat?cookie=1", photo.as_bytes()).field("address")
    };
    let first = put(&disks, "first");
    in_turn(&mut disks, |disks| _ = put(disks, "second"), |disks| _ = put(disks, "third"));
    merge(&disks);
    let front = &disks.site.front;
    front.assert_serves("/photos/cat?cookie=1", b"third");
    front.get(&first).expect(404);
    let [item] = &lost_and_found(&disks)[..] else { panic!("{:?}", lost_and_found(&disks)) };
    assert!(item["reason"].as_str().unwrap().contains("apart"));
    front.assert_serves(item["address"].as_str().unwrap(), b"second");
}

#[test]
fn what_either_run_has_revoked_stays_revoked_and_its_new_keys_stand() {
    let mut disks = healthy_pair(&[]);
    let root = disks.site.front.s3();
    let new_key = |disks: &Disks, id: &str| {
        let key = json!({"user": "ann", "access_key": id, "secret_key": "secret-of-a-test"});
        root.with_new_key(&disks.site.admin, key)
    };
    let ids = ["UNTOUCHED", "REVOKED1", "REVOKED2", "MADE1", "MADE2"];
    for id in &ids[..3] {
        new_key(&disks, id);
    }
    let run = |disks: &Disks, number: usize| {
        disks.site.admin.call("DELETE", &format!("/admin/s3/keys/REVOKED{number}")).expect(204);
        new_key(disks, &format!("MADE{number}"));
    };
    in_turn(&mut disks, |disks| run(disks, 1), |disks| run(disks, 2));
    merge(&disks);
    let statuses = ids.map(|id| root.with_key(id, "secret-of-a-test").get("/").status);
    assert_eq!(statuses, [200, 403, 403, 200, 200]);
}

#[test]
fn a_bucket_has_the_settings_of_both_runs_and_is_closed_where_they_clash() {
    let mut disks = healthy_pair(&[]);
    let s3 = disks.site.front.s3();
    for bucket in ["opened", "clash", "emptied", "deleted"] {
        s3.put(&format!("/{bucket}"), "");
    }
    s3.put("/opened/cat", "cat");
    s3.put("/clash/cat", "cat");
    let first = |_: &Disks| {
        open_to_all(&s3, "opened", "s3:GetObject");
        open_to_all(&s3, "clash", "s3:GetObject");
        s3.call("DELETE", "/emptied").expect(204);
        s3.call("DELETE", "/deleted").expect(204);
        s3.put("/twin", "");
        s3.put("/twin/first", "first");
    };
    let second = |_: &Disks| {
        s3.set_versioning("opened", "Enabled");
        open_to_all(&s3, "clash", "s3:*");
        s3.put("/emptied/cat", "cat");
        s3.put("/twin", "");
        s3.put("/twin/second", "second");
    };
    in_turn(&mut disks, first, second);
    let said = merge(&disks);

    s3.anonymous().assert_serves("/opened/cat", "cat");
    assert_eq!(s3.get("/opened?versioning").texts("Status"), ["Enabled"]);
    s3.anonymous().get("/clash/cat").expect(403);
    s3.assert_serves("/clash/cat", "cat");
    s3.assert_serves("/emptied/cat", "cat");
    s3.get("/deleted").expect(404);
    let names = s3.get("/").texts("Name");
    let renamed = names.iter().find(|name| name.starts_with("recovered-")).unwrap();
    assert!(said.contains("clash") && said.contains(renamed), "{said}");
    let mut twins = ["twin", renamed].map(|name| s3.get(&format!("/{name}")).texts("Key"));
    twins.sort();
    assert_eq!(twins, [["first"], ["second"]]);
}

#[test]
fn a_lock_beats_a_delete_whichever_run_has_set_it() {
    let mut disks = healthy_pair(&[]);
    let s3 = disks.site.front.s3();
    s3.send("PUT", "/vault", &[(WITH_LOCK, "true")], b"").expect(200);
    let versions = ["a", "b", "tagged"].map(|key| {
        let version = s3.put(&format!("/vault/{key}"), key).header("x-amz-version-id").to_owned();
        format!("/vault/{key}?versionId={version}")
    });
    let run = |locked: &str, deleted: &str| {
        s3.put(&format!("{locked}&legal-hold"), HOLD);
        s3.call("DELETE", deleted).expect(204);
    };
    let tags = "<Tagging><TagSet><Tag><Key>k</Key><Value>v</Value></Tag></TagSet></Tagging>";
    let first = |_: &Disks| {
        run(&versions[0], &versions[1]);
        s3.put("/vault/tagged?tagging", tags);
    };
    in_turn(&mut disks, first, |_| run(&versions[1], &versions[0]));
    merge(&disks);
    for (version, key) in versions.iter().zip(["a", "b"]) {
        s3.assert_serves(version, key);
        s3.call("DELETE", version).expect(403);
    }
    assert_eq!(s3.get("/vault/tagged?tagging").texts("Value"), ["v"]);
}

#[test]
fn runs_that_have_outlasted_their_doubt_fill_one_volume_and_lose_nothing() {
    let mut disks = healthy_pair(&["--repair-after=1s"]);
    let shared = volume_of(&disks.site.front.upload(b"before"));
    let photos = std::cell::RefCell::new(Vec::new());
    let run = |disks: &Disks| {
        let status = || disks.site.admin.json("/admin/status")["problems"].to_string();
        eventually("the doubt has ended", || !status().contains("this start lacks"));
        for volume in disks.site.volumes().iter().filter(|it| it["id"] != shared) {
            disks.site.admin.call("PUT", &format!("/admin/volumes/{}/read-only", volume["id"]));
        }
        eventually("it takes an upload", || {
            let photo = noise(photos.borrow().len() as u64, 100);
            let address = disks.site.front.upload(&photo);
            photos.borrow_mut().push((address.clone(), photo));
            volume_of(&address) == shared
        });
    };
    in_turn(&mut disks, run, run);
    merge(&disks);
    for (address, photo) in photos.into_inner() {
        disks.site.front.assert_serves(&address, &photo);
        assert_eq!(disks.files_with(&photo).len(), 2);
    }
}

#[test]
fn an_upload_that_one_side_has_completed_outlasts_what_the_other_is_asked() {
    let mut disks = healthy_pair(&["--repair-after=3s", "--sweep-interval=1s"]);
    let s3 = disks.site.front.s3();
    s3.put("/films", "");
    let film = noise(1, 9 << 20);
    let upload = s3.begin_upload("/films/cat");
    let parts = s3.put_part(&upload, 1, &film);
    disks.lose(1);
    assert!(!disks.site.wait_for_health("degraded").contains("is full"));
    s3.complete(&upload, &parts).expect(200);
    disks.site.stop();
    disks.put_back(1);
    disks.lose(0);
    disks.site.resume();
    let ask = || {
        let again = s3.send("PUT", &format!("{upload}&partNumber=1"), &[], b"other");
        [again, s3.call("DELETE", &upload), s3.complete(&upload, &parts)].map(|it| it.status)
    };
    assert!(ask().iter().all(|status| [503, 404].contains(status)));
    eventually("the doubt has ended", || ask() == [404; 3]);
    disks.put_back(0);
    merge(&disks);
    s3.assert_serves("/films/cat", &film);
}

/// Starts it again with only these folders, which are named by their places.
fn restart_on(disks: &mut Disks, present: &[usize]) {
    disks.site.stop();
    for place in 0..disks.folders.len() {
        match (disks.folders[place].exists(), present.contains(&place)) {
            (true, false) => disks.lose(place),
            (false, true) => disks.put_back(place),
            _ => {}
        }
    }
    disks.site.resume();
}

#[test]
fn a_third_disk_undoes_no_revocation_that_a_merge_has_taken_in() {
    let mut disks = Disks::start(3, &["--replicas=3", "--min-replicas=1"]);
    let root = disks.site.front.s3();
    root.put("/album", "");
    root.put("/album/cat", "cat");
    disks.site.wait_for_health("ok");
    restart_on(&mut disks, &[1, 2]);
    let key = json!({"user": "ann", "access_key": "GUEST", "secret_key": "secret-of-a-test"});
    let guest = root.with_new_key(&disks.site.admin, key);
    open_to_all(&root, "album", "s3:GetObject");
    restart_on(&mut disks, &[1]);
    disks.site.admin.call("DELETE", "/admin/s3/keys/GUEST").expect(204);
    root.call("DELETE", "/album?policy").expect(204);
    restart_on(&mut disks, &[2]);
    restart_on(&mut disks, &[0]);

    for (place, merges) in [(1, 1), (2, 2)] {
        disks.put_back(place);
        let log = || disks.site.processes[0].log();
        eventually("it is merged", || log().matches("has been merged").count() == merges);
    }
    merge(&disks);
    guest.get("/").expect(403);
    root.anonymous().get("/album/cat").expect(403);
}

#[test]
fn the_deletes_of_a_disk_that_has_lost_its_log_hold_too() {
    let mut disks = healthy_pair(&[]);
    let mut library = Library::fill(&disks.site.front, 3);
    for place in [0, 1] {
        restart_on(&mut disks, &[place]);
        library.delete(&disks.site.front, "", |at, _| at == place);
    }
    lose_catalog(&disks.folders[0].with_extension("gone"));
    restart_on(&mut disks, &[0, 1]);
    disks.site.wait_for_health("ok");
    library.check(&disks.site.front);
}

#[test]
fn a_backup_of_one_side_is_not_overwritten_by_the_other() {
    let mut disks = healthy_pair(&[]);
    let first = |disks: &Disks| {
        disks.site.front.put("/photos/cat", b"cat").expect(201);
        disks.site.run(&["backup", "safe"]);
        disks.site.run(&["backup", "safe"]);
    };
    let second = |disks: &Disks| {
        assert!(disks.site.complaint(&["backup", "safe"]).contains("only an absent data folder"));
    };
    in_turn(&mut disks, first, second);
    merge(&disks);
    assert!(disks.site.run(&["backup", "safe"]).contains("1 key(s)"));
}
