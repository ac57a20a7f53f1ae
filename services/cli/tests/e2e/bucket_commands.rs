//! The commands on photos, given `s3://`, and emptying the trash.

use std::fs;

use crate::harness::{Layout, S3, Site, noise};

crate::in_both_layouts!(the_trash_is_counted_and_emptied);

/// The buckets `plain`, and `kept` with versioning.
fn with_buckets(layout: Layout) -> (Site, S3) {
    let site = Site::start(layout, &[]);
    let s3 = site.front.s3();
    s3.put("/plain", "");
    s3.put("/kept", "");
    s3.set_versioning("kept", "Enabled");
    for (path, text) in [
        ("/plain/2019/cat.jpg", "cat"),
        ("/plain/2019/", ""),
        ("/plain/2020/dog.jpg", "dog"),
        ("/kept/a%20%2Bb", "old"),
        ("/kept/a%20%2Bb", "newer"),
        ("/kept/a%20%2Bbc", "longer"),
    ] {
        s3.put(path, text);
    }
    site.front.put("/photos/s3-native", b"native").expect(201);
    (site, s3)
}

fn lock_bucket(s3: &S3) {
    s3.send("PUT", "/locked", &[("x-amz-bucket-object-lock-enabled", "true")], b"").expect(200);
}

#[test]
fn objects_are_listed_counted_fetched_and_exported() {
    let (site, _) = with_buckets(Layout::Serve);
    let listed = site.run(&["ls", "s3://plain/2019/"]);
    assert!(listed.contains("2019/cat.jpg") && !listed.contains("dog"), "{listed}");
    assert!(site.run(&["ls", "s3://"]).contains("s3://kept/"));
    assert!(site.run(&["ls", "s3://photos/"]).contains("s3-native"));
    assert!(site.complaint(&["ls", "s3://missing/"]).contains("no such bucket"));
    assert!(site.complaint(&["ls", "s3://plain/", "--bucket=kept"]).contains("either"));
    assert_eq!(site.run(&["du", "s3://kept"]), "2 photo(s), 11 B; and 1 old version(s), 3 B\n");
    assert_eq!(site.run(&["get", "s3://kept/a +b"]), "newer");
    assert!(site.complaint(&["get", "s3://kept/a"]).contains("no object"));
    site.run(&["get", "--prefix=s3://plain/2019/", "-o", "got"]);
    let scratch = site.scratch.path().to_owned();
    assert_eq!(fs::read_dir(scratch.join("got")).unwrap().count(), 1);
    assert_eq!(fs::read(scratch.join("got/cat.jpg")).unwrap(), b"cat");

    site.run(&["backup", "safe"]);
    for (folder, source) in [("served", "--json"), ("offline", "--data=safe")] {
        site.run(&["export", folder, "--prefix=s3://plain/2019/c", source]);
        let out = scratch.join(folder);
        assert_eq!(fs::read(out.join("buckets/plain/2019/cat.jpg")).unwrap(), b"cat");
        assert_eq!(
            fs::read_to_string(out.join("hayloft-export.jsonl")).unwrap().lines().count(),
            1
        );
        for (target, prefix) in [("none", "s3://plain/2021/"), ("none.tar", "2019/")] {
            let complaint = site.complaint(&["export", target, "--prefix", prefix, source]);
            assert!(complaint.contains("no key starts with"), "{complaint}");
            assert!(!scratch.join(target).exists());
        }
    }
}

#[test]
fn objects_are_deleted_restored_and_purged_and_locks_hold() {
    let (site, s3) = with_buckets(Layout::Serve);
    site.run(&["rm", "s3://plain/2020/dog.jpg"]);
    site.run(&["rm", "--prefix=s3://plain/2019/", "--yes"]);
    assert!(s3.get("/plain").texts("Key").is_empty());
    assert!(site.complaint(&["restore", "--prefix=s3", "--yes"]).contains("nothing to restore"));
    s3.put("/plain/2019/cat.jpg", "another");
    site.run(&["restore", "s3://plain/2020/dog.jpg"]);
    assert!(site.run(&["restore", "--prefix=s3://plain/", "--yes"]).contains("Restored 1"));
    s3.assert_serves("/plain/2020/dog.jpg", "dog");

    site.run(&["rm", "s3://kept/a +b"]);
    assert_eq!(s3.get("/kept?versions").texts("Size").len(), 3);
    assert_eq!(s3.get("/kept").texts("Key"), ["a +bc"]);
    s3.begin_upload("/kept/a%20%2Bb");
    assert!(site.complaint(&["rm", "--purge", "s3://kept/a +b"]).contains("--yes"));
    assert_eq!(
        site.run(&["rm", "--purge", "--yes", "s3://kept/a +b"]),
        "Deleted 2 photo(s), and 1 unfinished upload(s), and 1 delete marker(s)\n"
    );
    assert_eq!(s3.get("/kept?versions").texts("Key"), ["a +bc"]);
    site.run(&["rm", "--purge", "--yes", "--prefix=s3://kept/"]);
    assert_eq!(site.run(&["du", "--trash", "s3://kept/"]), "0 photo(s), 0 B\n");
    s3.call("DELETE", "/kept").expect(204);
    site.complaint(&["rm", "--purge", "--yes", "--prefix=s3://"]);

    lock_bucket(&s3);
    s3.put("/locked/held", "held");
    s3.put("/locked/held?legal-hold", "<LegalHold><Status>ON</Status></LegalHold>");
    s3.call("DELETE", "/locked/held").expect(204);
    s3.put("/locked/free", "free");
    let complaint = site.complaint(&["rm", "--purge", "--yes", "--prefix=s3://locked/"]);
    assert!(
        complaint.contains("under object lock") && complaint.contains("1 could not"),
        "{complaint}"
    );
    assert_eq!(s3.get("/locked?versions").texts("Key"), ["held", "held"]);

    s3.begin_upload("/photos/film");
    site.run(&["rm", "--purge", "--yes", "--prefix=s3://photos/"]);
    assert!(s3.get("/photos?uploads").texts("Key").is_empty());
    assert!(site.front.list("/photos", "key").is_empty());
}

#[test]
fn neither_a_bucket_nor_a_url_is_taken_for_a_key_or_a_path() {
    let site = Site::start(Layout::Serve, &[]);
    fs::write(site.scratch.path().join("cat.jpg"), "cat").unwrap();
    site.run(&["put", "cat.jpg", "cat.jpg"]);
    let entries = || fs::read_dir(site.scratch.path()).unwrap().count();
    let before = entries();
    for (words, reason) in [
        ("put cat.jpg s3://album/cat.jpg", "native keys"),
        ("token create --prefix=s3://album/", "native keys"),
        ("import . --prefix=s3://album/", "cannot name a bucket"),
        ("backup s3://offsite/hayloft", "of this machine"),
        ("backup me@nas:hayloft", "of this machine"),
        ("export s3://offsite/out", "of this machine"),
        ("export out --data=sftp://nas/safe", "of this machine"),
        ("get cat.jpg -o s3://album/cat.jpg", "of this machine"),
        ("get --prefix=cat -o nas:/out", "of this machine"),
        ("import . --manifest=https://example.com/a", "of this machine"),
        ("import gs://album", "of this machine"),
        ("directory load a --metadata=redb:s3://offsite", "of this machine"),
        ("serve --data=s3://offsite --listen=nowhere", "of this machine"),
    ] {
        let output = site.command(&Vec::from_iter(words.split(' ')));
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && said.contains(reason), "{words}: {said}");
        assert_eq!(entries(), before, "{words}");
    }
    assert_eq!(site.front.list("/photos", "key"), ["cat.jpg"]);
    site.run(&["backup", "./s3:"]);
}

fn the_trash_is_counted_and_emptied(layout: Layout) {
    let (site, s3) = with_buckets(layout);
    lock_bucket(&s3);
    let version = s3.put("/locked/a", "a").header("x-amz-version-id").to_owned();
    s3.call("DELETE", &format!("/locked/a?versionId={version}")).expect(204);
    s3.put_in_one_part("/plain/film", &noise(1, 1 << 20));
    s3.call("DELETE", "/plain/film").expect(204);
    for key in ["ann/1", "bob/1", "bob/2"] {
        site.front.put(&format!("/photos/{key}"), b"old");
        site.front.put(&format!("/photos/{key}"), b"new");
    }
    assert_eq!(site.run(&["du", "--trash", "s3://plain"]), "1 photo(s), 1 MiB\n");
    assert!(site.complaint(&["empty-trash"]).contains("--yes"));
    assert!(site.run(&["empty-trash", "--dry-run"]).contains("the 5 photo(s)"));

    let ann = site.run(&["token", "create", "--prefix=ann/"]);
    let request = site.front.request("DELETE", "/trash").bearer_auth(ann.trim());
    assert_eq!(site.front.try_send(request).unwrap().expect(200).json()["photos"], 1);
    assert!(site.run(&["empty-trash", "--yes", "--prefix=bob/1"]).starts_with("Deleted 1 photo"));
    assert!(site.complaint(&["empty-trash", "--yes"]).contains("object lock"));
    assert_eq!(site.front.list("/trash", "address").len(), 1);
    assert!(site.run(&["ls", "--trash", "s3://locked/"]).contains("s3://locked/a"));
    assert_eq!(site.run(&["get", "bob/2"]), "new");
}
