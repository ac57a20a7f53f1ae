//! Photos go out as files and come back in.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;

use serde_json::{Value, json};

use crate::harness::{Album, Layout, Site, noise};

#[test]
fn a_folder_is_imported_once_and_exported_as_it_was() {
    let site = Site::start(Layout::Serve, &[]);
    let folder = site.scratch.path().join("in");
    let names = ["empty", "two words.jpg", "caf\u{e9}/猫 #1?.jpg", "100%"];
    fs::create_dir_all(folder.join("caf\u{e9}")).unwrap();
    for (name, seed) in names.iter().zip(0..) {
        fs::write(folder.join(name), noise(seed, seed as usize * 5000)).unwrap();
    }
    for name in [&b"line\nbreak"[..], b"latin\xe9"] {
        fs::write(folder.join(OsStr::from_bytes(name)), "x").unwrap();
    }
    let import = || {
        let output = site.command(&["import", "in", "--json"]);
        assert_eq!(String::from_utf8_lossy(&output.stderr).matches("skipping").count(), 2);
        serde_json::from_slice::<Value>(&output.stdout).unwrap()
    };
    assert_eq!(import(), json!({"imported": 4, "unchanged": 0, "skipped": 2, "failed": 0}));

    let manifest = site.scratch.path().join("hayloft-import.jsonl");
    let lines = fs::read_to_string(&manifest).unwrap();
    for entry in lines.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()) {
        let file = fs::read(folder.join(entry["key"].as_str().unwrap())).unwrap();
        site.front.assert_serves(entry["url"].as_str().unwrap(), &file);
        site.front.assert_serves(entry["address"].as_str().unwrap(), &file);
    }
    fs::write(&manifest, &lines.as_bytes()[..lines.len() - 20]).unwrap();
    assert_eq!(import(), json!({"imported": 1, "unchanged": 3, "skipped": 2, "failed": 0}));
    assert_eq!(import()["imported"], 0);

    site.run(&["export", "out"]);
    for name in names {
        let exported = fs::read(site.scratch.path().join("out/photos").join(name)).unwrap();
        assert!(exported == fs::read(folder.join(name)).unwrap(), "{name}");
    }
    assert!(site.complaint(&["export", "out"]).contains("not empty"));
}

#[test]
fn an_export_is_imported_with_its_keys_cookies_and_headers() {
    let mut site = Site::start(Layout::Serve, &[]);
    let (album, scratch) = (Album::fill(&site.front).with_keys(), site.scratch.path().to_owned());
    let headers = ["content-type", "content-disposition", "x-meta-camera"];
    let before = album.read(&site.front, &["/url"], &headers);
    site.run(&["export", "online.tar"]);
    let archive = fs::File::open(scratch.join("online.tar")).unwrap();
    tar::Archive::new(archive).unpack(scratch.join("online")).unwrap();
    site.stop();
    fs::remove_dir_all(site.data.join("directory")).unwrap();
    site.run(&["export", "offline", "--data", "data"]);
    let keyless = fs::read_dir(scratch.join("offline/blobs")).unwrap();
    assert_eq!(
        Vec::from_iter(keyless.map(|it| fs::read(it.unwrap().path()).unwrap())),
        [b"no key"]
    );

    for export in ["online", "offline"] {
        let other = Site::start(Layout::Serve, &[]);
        other.run(&["import", scratch.join(export).to_str().unwrap()]);
        assert_eq!(album.read(&other.front, &["/url"], &headers), before);
        assert_eq!(other.front.list("/photos", "key").len(), before.len());
    }
}

#[test]
fn an_import_that_would_leave_photos_out_says_so() {
    let mut site = Site::start(Layout::Serve, &[]);
    ["/photos/a", "/photos/b"].iter().for_each(|path| _ = site.front.put(path, b"x"));
    site.run(&["export", "out"]);
    site.run(&["import", "out"]);
    site.stop();
    fs::remove_dir_all(&site.data).unwrap();
    site.resume();

    let export = site.scratch.path().join("out");
    fs::remove_file(export.join("photos/b")).unwrap();
    assert!(site.complaint(&["import", "out"]).contains("photos/b"));
    assert_eq!(site.front.list("/photos", "key"), ["a"]);
    let manifest = export.join("hayloft-export.jsonl");
    fs::rename(&manifest, manifest.with_extension("jsonl.partial-1")).unwrap();
    assert!(site.complaint(&["import", "out"]).contains("was broken off"));
}
