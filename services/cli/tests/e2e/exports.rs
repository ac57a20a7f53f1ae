//! Photos go out as files and come back in.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;

use serde_json::{Value, json};

use crate::harness::pictures::{jpeg_of, quarters};
use crate::harness::{Album, Layout, Site, find_in, flip, noise};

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
    let album = Album::fill(&site.front).with_keys();
    let scratch = site.scratch.path().to_owned();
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
    for path in &["/photos/a", "/photos/b"] {
        _ = site.front.put(path, b"x");
    }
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

fn report(site: &Site, arguments: &[&str]) -> (Value, String, bool) {
    let output = site.command(&[arguments, &["--json"]].concat());
    let said = String::from_utf8(output.stderr).unwrap();
    (serde_json::from_slice(&output.stdout).expect(&said), said, output.status.success())
}

#[test]
fn stored_sizes_are_imported_where_they_are_not_configured() {
    let mut site = Site::start(Layout::Serve, &["--photo-sizes=poster=600,thumb=160"]);
    let parts: &[(&str, &str, &[u8])] = &[
        ("key", "", b"video"),
        ("cookie", "", b"1"),
        ("file", "a %22é%22.mp4", b"a video"),
        ("size.poster", "p", b"its poster"),
        ("size.thumb", "t", b""),
    ];
    site.front.post_form("/batch", parts).expect(201);
    let picture = jpeg_of(&quarters(320, 200), |_| ());
    let download = [("content-disposition", "attachment")];
    site.front.send("PUT", "/photos/picture?cookie=1&sizes=all", &download, &picture).expect(201);
    let read = |site: &Site| {
        ["video?", "video?size=poster&", "video?size=thumb&", "picture?", "picture?size=poster&"]
            .map(|it| {
                let reply = site.front.get(&format!("/photos/{it}cookie=1")).expect(200);
                (
                    ["content-type", "content-disposition"]
                        .map(|it| reply.headers.get(it).cloned()),
                    reply.body,
                )
            })
    };
    let before = read(&site);
    site.run(&["export", "online"]);
    site.stop();
    site.run(&["export", "offline", "--data", "data"]);
    let folder = |name: &str| site.scratch.path().join(name).to_str().unwrap().to_owned();
    for export in ["online", "offline"] {
        let other = Site::start(Layout::Serve, &[]);
        other.front.put("/photos/video?cookie=2", b"another");
        other.run(&["import", &folder(export), "--on-conflict=replace"]);
        assert!(read(&other) == before);
        assert_eq!(other.front.list("/photos", "key"), ["picture", "video"]);
    }

    // As 0.1.0 wrote it, with the names of sizes and not their bytes.
    let manifest = folder("online/hayloft-export.jsonl");
    let lines = fs::read_to_string(&manifest).unwrap();
    let lines = lines.lines().map(|line| {
        let mut entry: Value = serde_json::from_str(line).unwrap();
        entry.as_object_mut().unwrap().remove("size_files").unwrap();
        format!("{entry}\n")
    });
    fs::write(&manifest, lines.collect::<String>()).unwrap();
    fs::remove_dir_all(folder("online/sizes")).unwrap();
    let other = Site::start(Layout::Serve, &[]);
    let (totals, said, is_ok) = report(&other, &["import", &folder("online")]);
    assert!(is_ok && said.contains("\"poster\""), "{said}");
    assert_eq!([&totals["imported"], &totals["sizes_left_out"]], [2, 3]);
    assert!(other.front.json("/photos")["photos"][0]["sizes"]["thumb"].is_string());
}

#[test]
fn a_different_photo_under_the_same_key_is_a_conflict() {
    let site = Site::start(Layout::Serve, &[]);
    let scratch = site.scratch.path();
    fs::create_dir(scratch.join("in")).unwrap();
    for name in &["other", "free", "same"] {
        fs::write(scratch.join("in").join(name), "new").unwrap();
    }
    let url = site.front.put("/photos/other", b"old").field("url");
    site.front.put("/photos/same", b"new");
    let import = |flags: &[&str]| {
        let (totals, said, is_ok) = report(&site, &[&["import", "in"], flags].concat());
        assert!(totals["conflicts"] == 1 && said.contains("the key \"other\""), "{said}");
        (["imported", "unchanged", "skipped"].map(|name| totals[name].as_u64().unwrap()), is_ok)
    };
    let before = site.front.list("/photos", "address");
    assert_eq!(import(&["--dry-run"]), ([3, 0, 0], true));
    assert_eq!(import(&["--dry-run", "--on-conflict=skip"]), ([1, 1, 1], true));
    assert_eq!(import(&["--on-conflict=fail"]), ([0, 0, 0], false));
    assert_eq!(site.front.list("/photos", "address"), before);
    assert!(!scratch.join("hayloft-import.jsonl").exists());

    assert_eq!(import(&["--on-conflict=skip"]), ([1, 1, 1], true));
    assert_eq!(site.front.list("/photos", "address")[1..], before);
    assert_eq!(import(&[]), ([1, 2, 0], true));
    site.front.assert_serves(&url, b"new");
}

#[test]
fn a_file_that_was_set_aside_is_exported_and_left_as_it_is() {
    let mut site = Site::start(Layout::Serve, &[]);
    let scratch = site.scratch.path().to_owned();
    let large = noise(1, 9 << 20);
    site.front.put("/photos/large", &large);
    site.front.put("/photos/kept", b"kept");
    site.front.call("DELETE", &site.front.put("/photos/deleted", b"x").field("url"));
    let mut files = Vec::new();
    for id in site.volumes().iter().map(|volume| volume["id"].as_u64().unwrap()) {
        // Recovery would mend this superblock, and cut this torn tail.
        let file = site.data.join(format!("volumes/{}.written-off", id + 100));
        fs::write(&file, [fs::read(site.volume_file(id)).unwrap(), noise(2, 999)].concat())
            .unwrap();
        flip(&file, 20);
        files.push(file.to_str().unwrap().to_owned());
    }
    let read = || Vec::from_iter(files.iter().map(|file| fs::read(file).unwrap()));
    let before = read();
    let flags = files.iter().flat_map(|file| ["--set-aside", file]);
    site.run(&Vec::from_iter(["export", "out"].into_iter().chain(flags.clone()).chain(flags)));
    assert!(read() == before);
    assert!(fs::read(scratch.join("out/photos/large")).unwrap() == large);
    assert_eq!(fs::read(scratch.join("out/photos/kept")).unwrap(), b"kept");
    assert_eq!(fs::read_dir(scratch.join("out/photos")).unwrap().count(), 2);
    let not_one = ["export", "none", "--set-aside", "out/photos/kept"];
    assert!(site.complaint(&not_one).contains("not a Hayloft volume"));

    site.stop();
    let (_, said, is_ok) = report(&site, &["export", "all", "--data", "data"]);
    assert!(is_ok && said.contains("101.written-off"), "{said}");
}

#[test]
fn an_export_names_a_photo_that_cannot_be_read_and_goes_on() {
    let mut site = Site::start(Layout::Serve, &["--cache-size=0"]);
    let photo = noise(1, 5000);
    let volume = site.front.put("/photos/a", &photo).json()["volume"].as_u64().unwrap();
    site.front.put("/photos/b", b"whole");
    flip(&site.volume_file(volume), find_in(&site.volume_file(volume), &photo).unwrap());
    let check = |site: &Site, arguments: &[&str]| {
        let (totals, said, is_ok) = report(site, arguments);
        assert!(!is_ok && said.contains("cannot export \"a\""), "{said}");
        assert_eq!(totals, json!({"exported": 1, "failed": 1}));
    };
    check(&site, &["export", "online"]);
    site.stop();
    check(&site, &["export", "offline", "--data", "data"]);
}
