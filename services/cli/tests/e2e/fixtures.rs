//! Data that earlier releases wrote. It is never written again, and must always open.

use std::fs;
use std::path::Path;

use serde_json::Value;

use crate::harness::{Layout, SECRET, Site};

/// Unpacks a release's `data`, its `directory.dump` and `expected.json`, and does not start it.
fn unpack(release: &str) -> Site {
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
    fs::remove_dir_all(site.data.join("directory")).unwrap();
    site.run(&["directory", "load", "directory.dump"]);
    check(site, true);
}

#[test]
fn the_volumes_of_0_1_0_are_enough() {
    let site = unpack("0.1.0");
    fs::remove_dir_all(site.data.join("directory")).unwrap();
    for file in fs::read_dir(site.data.join("volumes")).unwrap() {
        fs::remove_file(file.unwrap().path().with_extension("idx")).ok();
    }
    site.run(&["directory", "rebuild", "--data", "data"]);
    check(site, false);
}
