//! Data that earlier releases wrote. It is never written again, and must always open.

use std::fs;
use std::path::Path;

use serde_json::Value;

use crate::harness::{Layout, SECRET, Site, lose_catalog};
use crate::harness::{eventually, wait_for_stripes};

/// Unpacks a release's `data`, its `directory.dump` and `expected.json`, and does not start it.
pub fn unpack(release: &str) -> Site {
    let site = Site::new(Layout::Serve, &[], None);
    let path =
        Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/fixtures/{release}.tar.gz"));
    let archive = flate2::read::GzDecoder::new(fs::File::open(path).unwrap());
    tar::Archive::new(archive).unpack(site.scratch.path()).unwrap();
    site
}

fn check(mut site: Site, has_tokens: bool) {
    let expected = fs::read(site.scratch.path().join("expected.json")).unwrap();
    let expected: Value = serde_json::from_slice(&expected).unwrap();
    assert_eq!(expected["secret"], SECRET);
    site.resume();
    let restore = expected["restore"].as_str().unwrap();
    site.front.call("POST", restore).expect(200);

    let reads = expected["reads"].as_array().unwrap();
    assert!(reads.len() > 20);
    for read in reads {
        let path = read["path"].as_str().unwrap();
        let reply = site.front.get(path);
        assert_eq!(reply.status, read["status"], "{path}");
        if reply.status == 200 {
            let body = fs::read(site.scratch.path().join(read["body"].as_str().unwrap())).unwrap();
            assert!(reply.body == body, "{path}");
            for (name, value) in read["headers"].as_object().unwrap() {
                assert_eq!(reply.header(name), value, "{path}");
            }
        }
    }
    let mut listed = site.front.json("/photos")["photos"].take();
    for (photo, known) in
        listed.as_array_mut().unwrap().iter_mut().zip(expected["photos"].as_array().unwrap())
    {
        photo.as_object_mut().unwrap().retain(|field, _| known.get(field).is_some());
    }
    assert_eq!(listed, expected["photos"]);
    assert_eq!(site.volume(1)["state"], "read-only");

    let token = expected["token"].as_str().unwrap();
    let put = |path| {
        site.front.try_send(site.front.request("PUT", path).bearer_auth(token)).unwrap().status
    };
    assert_eq!(
        [put("/photos/albums/new"), put("/photos/new")],
        if has_tokens { [201, 403] } else { [401; 2] }
    );
    site.front.anonymous("PUT", expected["signed_upload"].as_str().unwrap()).expect(201);
    site.wait_for_health("ok");
    site.stop();
    site.run(&["fsck", "data"]);
}

#[test]
fn the_folder_of_0_1_0_opens() {
    check(unpack("0.1.0"), true);
}

#[test]
fn the_dump_of_0_1_0_loads() {
    let site = unpack("0.1.0");
    lose_catalog(&site.data);
    site.run(&["directory", "load", "directory.dump"]);
    check(site, true);
}

#[test]
fn the_volumes_of_0_1_0_are_enough() {
    let site = unpack("0.1.0");
    lose_catalog(&site.data);
    for file in fs::read_dir(site.data.join("volumes")).unwrap() {
        fs::remove_file(file.unwrap().path().with_extension("idx")).ok();
    }
    site.run(&["directory", "rebuild", "--data", "data"]);
    check(site, false);
}

/// Three folders at 2+1. `expected.json` has the reads, and an S3 key and a token that may only read.
fn unpack_0_2_0(folders: &[&str]) -> Site {
    let mut site = unpack("0.2.0");
    let flags = Vec::from_iter(
        folders.iter().map(|name| format!("--data={}", site.scratch.path().join(name).display())),
    );
    site.store().arguments.extend(flags);
    site
}

fn check_0_2_0(site: &mut Site, has_credentials: bool) {
    let expected: Value =
        serde_json::from_slice(&fs::read(site.scratch.path().join("expected.json")).unwrap())
            .unwrap();
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    site.resume();
    let s3 = site.front.s3();
    let reads = expected["reads"].as_array().unwrap();
    assert!(reads.len() > 40);
    for read in reads {
        let path = text(&read["path"]);
        let get = || if read["is_s3"] == true { s3.get(&path) } else { site.front.get(&path) };
        eventually(&format!("{path} gives {}", read["status"]), || get().status == read["status"]);
        let reply = get();
        if reply.status == 200 {
            assert_eq!(crc32fast::hash(&reply.body), read["crc32"], "{path}");
            for (name, value) in read["headers"].as_object().unwrap() {
                assert_eq!(reply.header(name), value, "{path}");
            }
        }
    }
    s3.call("DELETE", &text(&expected["locked"])).expect(403);
    if has_credentials {
        let reader = s3.with_key(&text(&expected["access_key"]), &text(&expected["secret_key"]));
        assert_eq!(
            [reader.get("/album").status, reader.call("DELETE", "/album/parts").status],
            [200, 403]
        );
        let bearer = format!("Bearer {}", text(&expected["token"]));
        site.front.get_with("/photos", &[("authorization", &bearer)]).expect(200);
        s3.anonymous().get("/album/parts").expect(200);
    }
}

#[test]
fn the_folders_of_0_2_0_open() {
    let mut site = unpack_0_2_0(&["second", "third"]);
    check_0_2_0(&mut site, true);
    assert_eq!(wait_for_stripes(&site.admin, 1)[0]["losses_left"], 1);
    site.stop();
    site.run(&["fsck", "data", "second", "third"]);
}

/// Between them these lack each file of the stripe, so its parity is read.
#[test]
fn any_two_folders_of_0_2_0_are_enough() {
    for lost in ["data", "second", "third"] {
        let mut site = unpack_0_2_0(&["second", "third"]);
        fs::remove_dir_all(site.scratch.path().join(lost)).unwrap();
        check_0_2_0(&mut site, true);
    }
}

#[test]
fn the_dump_of_0_2_0_loads() {
    let mut site = unpack_0_2_0(&["second", "third"]);
    for name in &["data", "second", "third"] {
        lose_catalog(&site.scratch.path().join(name));
    }
    site.run(&["directory", "load", "directory.dump"]);
    check_0_2_0(&mut site, true);
}

#[test]
fn the_volumes_of_0_2_0_are_enough() {
    let mut site = unpack_0_2_0(&["second", "third"]);
    for name in &["data", "second", "third"] {
        lose_catalog(&site.scratch.path().join(name));
    }
    check_0_2_0(&mut site, false);
}
