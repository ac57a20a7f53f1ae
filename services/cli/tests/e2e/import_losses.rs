//! An import lists what it does not keep.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Output;

use serde_json::{Value, json};

use crate::harness::{Layout, ROOT_KEY, SECRET, Site, hayloft};

/// The names of each kind, which must be on standard error too.
#[track_caller]
fn not_kept(output: &Output) -> Value {
    assert!(output.status.success(), "{output:?}");
    let said = String::from_utf8_lossy(&output.stderr);
    let totals: Value = serde_json::from_slice(&output.stdout).unwrap();
    let kinds = totals["not_kept"].as_object().unwrap_or_else(|| panic!("{output:?}"));
    assert!(kinds.keys().all(|kind| said.contains(kind)) && said.contains("dates"), "{said}");
    let head = |kind: &str| kind.split(',').next().unwrap().to_owned();
    kinds.iter().map(|(kind, found)| (head(kind), found["names"].clone())).collect()
}

#[test]
fn from_another_server() {
    let [source, target] = [(); 2].map(|()| Site::start(Layout::Serve, &[]));
    let s3 = source.front.s3();
    s3.send("PUT", "/album", &[("x-amz-bucket-object-lock-enabled", "true")], b"").expect(200);
    let old = s3.put("/album/a%20b", "old").header("x-amz-version-id").to_owned();
    s3.send("PUT", "/album/a%20b", &[("x-amz-acl", "public-read")], b"new").expect(200);
    s3.put("/album/held", "held");
    s3.put("/album/held?legal-hold", "<LegalHold><Status>ON</Status></LegalHold>");
    s3.call("DELETE", "/album/gone").expect(204);
    s3.begin_upload("/album/film");
    s3.put(
        "/album?tagging",
        "<Tagging><TagSet><Tag><Key>a</Key><Value>b</Value></Tag></TagSet></Tagging>",
    );
    let open = json!({"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": "arn:aws:s3:::album/*"});
    s3.put("/album?policy", json!({"Version": "2012-10-17", "Statement": [open]}).to_string());
    let import = |words: &[&str]| {
        let settings = [
            ("HAYLOFT_URL", &*target.front.url),
            ("HAYLOFT_TOKEN", SECRET),
            ("AWS_ACCESS_KEY_ID", ROOT_KEY[0]),
            ("AWS_SECRET_ACCESS_KEY", ROOT_KEY[1]),
        ];
        let mut command = hayloft();
        command.args(["import", "--json", "--from", &s3.api.url]).args(words).envs(settings);
        command.output().unwrap()
    };
    let expected = json!({
        "bucket policies": ["s3://album/"],
        "bucket tags": ["s3://album/"],
        "object lock settings": ["s3://album/"],
        "versioning settings": ["s3://album/"],
        "delete markers": ["s3://album/gone"],
        "legal holds": ["s3://album/held"],
        "object ACLs": ["s3://album/a b"],
        "old versions": [format!("s3://album/a b, version {old}")],
        "unfinished uploads": ["s3://album/film"],
    });
    for words in [&["s3://album", "--dry-run"][..], &["s3://album"], &["s3://"]] {
        assert_eq!(not_kept(&import(words)), expected, "{words:?}");
    }
    assert!(!import(&["s3://album/nothing/"]).status.success());
}

#[test]
fn from_a_folder_and_from_an_archive() {
    let site = Site::start(Layout::Serve, &[]);
    let path = |name: &str| site.scratch.path().join(name);
    fs::create_dir_all(path("in/empty")).unwrap();
    fs::write(path("in/a.jpg"), "a").unwrap();
    fs::write(path("b.jpg"), "b").unwrap();
    fs::hard_link(path("b.jpg"), path("in/b.jpg")).unwrap();
    symlink("a.jpg", path("in/link.jpg")).unwrap();
    symlink("empty", path("in/shortcut")).unwrap();
    let expected = json!({
        "empty folders": ["empty"],
        "hard links": ["b.jpg"],
        "symbolic links": ["link.jpg"],
        "symbolic links that are not followed": ["shortcut"],
    });
    assert_eq!(not_kept(&site.command(&["import", "in", "--json"])), expected);

    site.run(&["rm", "a.jpg"]);
    let again = site.command(&["import", "in", "--json"]);
    let deleted = &not_kept(&again)["files that were sent before and have been deleted here"];
    assert!(deleted[0].as_str().unwrap().ends_with("in/a.jpg"));
    assert_eq!(serde_json::from_slice::<Value>(&again.stdout).unwrap()["unchanged"], 2);

    site.front.s3().put("/album", "");
    site.front.s3().put("/album/c.jpg", "c");
    site.run(&["export", "out"]);
    symlink("a.jpg", path("out/photos/added.jpg")).unwrap();
    let mut archive = tar::Builder::new(fs::File::create(path("out.tar")).unwrap());
    archive.follow_symlinks(false);
    archive.append_dir_all("", path("out")).unwrap();
    archive.finish().unwrap();
    let expected = json!({
        "links in the archive": ["photos/added.jpg"],
        "objects of S3 buckets": ["buckets/album/c.jpg"],
    });
    assert_eq!(not_kept(&site.command(&["import", "out.tar", "--json"])), expected);
}
