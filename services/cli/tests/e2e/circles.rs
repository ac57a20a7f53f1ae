//! Data goes out and comes back in, with every byte and URL as it was.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::process::Output;

use serde_json::{Value, json};

use crate::harness::{
    Album, Cluster, Layout, Ledger, Shape, Site, eventually, find_in, flip, noise, under_load,
};

fn complaint(output: Output) -> String {
    assert!(!output.status.success(), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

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
    assert!(complaint(site.command(&["export", "out"])).contains("not empty"));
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
fn a_cluster_is_backed_up_under_load_destroyed_and_restored() {
    let directory_flags = &["--volume-size=4MiB"];
    let cluster =
        Cluster::start(Shape { stores: 3, caches: 1, directory_flags, ..Shape::default() });
    let (front, safe) = (cluster.front(), tempfile::tempdir().unwrap());
    let back_up = |folder: &str| {
        let said = cluster.run(&["backup", "--json", safe.path().join(folder).to_str().unwrap()]);
        serde_json::from_str::<Value>(&said).unwrap()["fetched_bytes"].as_u64().unwrap()
    };
    let (album, token) = (Album::fill(&front), cluster.run(&["token", "create"]));
    let fields = ["/url", "/address", "/sizes/thumb"];
    let before = album.read(&front, &fields, &["etag"]);
    let mut ledgers = [0, 1, 2].map(Ledger::new);
    under_load(&mut ledgers, std::slice::from_ref(&front), || {
        eventually("keys are being written", || front.list("/photos", "key").len() > 40);
        assert!(back_up("busy") > 9 << 20 && back_up("later") > 9 << 20);
    });
    let file = safe.path().join(format!("later/volumes/{}.hay", album.0[1]["volume"]));
    flip(&file, find_in(&file, &noise(1, 9000)).unwrap());
    assert!(back_up("later") < 9 << 20, "only what is new is fetched");
    let in_the_end = album.survey(&front);
    drop(cluster);

    for folder in ["busy", "later"] {
        let mut site = Site::new(Layout::Serve, &[], Some(&safe.path().join(folder)));
        site.resume();
        site.wait_for_health("ok");
        assert_eq!(album.read(&site.front, &fields, &["etag"]), before);
        site.front
            .list("/photos", "url")
            .iter()
            .for_each(|url| _ = site.front.get(url).expect(200));
        if folder == "later" {
            assert_eq!(album.survey(&site.front), in_the_end);
            ledgers.iter().for_each(|ledger| ledger.check_all(&site.front));
        }
        let upload = site.front.request("PUT", "/photos/new").bearer_auth(token.trim());
        site.front.try_send(upload).unwrap().expect(201);
    }
}

#[test]
fn a_dump_that_is_damaged_or_not_needed_is_refused() {
    let mut site = Site::start(Layout::Serve, &[]);
    let album = Album::fill(&site.front);
    let before = album.survey(&site.front);
    assert!(complaint(site.command(&["directory", "dump", "all"])).contains("in use"));
    site.stop();
    site.run(&["directory", "dump", "all"]);
    assert!(complaint(site.command(&["directory", "load", "all"])).contains("there already"));
    fs::remove_dir_all(site.data.join("directory")).unwrap();
    let dump = fs::read_to_string(site.scratch.path().join("all")).unwrap();
    fs::write(site.scratch.path().join("cut"), &dump[..dump.len() - 14]).unwrap();
    assert!(complaint(site.command(&["directory", "load", "cut"])).contains("damaged or missing"));
    site.run(&["directory", "load", "all"]);
    site.resume();
    assert_eq!(album.survey(&site.front), before);
}

#[test]
fn the_directory_of_one_machine_is_rebuilt_offline() {
    let mut site = Site::start(Layout::Serve, &["--volume-size=4MiB"]);
    let album = Album::fill(&site.front);
    site.run(&["volume", "read-only", "1"]);
    let before = album.survey(&site.front);
    site.kill();
    fs::remove_dir_all(site.data.join("directory")).unwrap();
    site.store().spawn();
    assert_eq!(site.store().wait().code(), Some(1));
    assert!(site.store().log().contains("hayloft directory rebuild --data"));

    site.run(&["directory", "rebuild", "--data", "data"]);
    site.resume();
    assert_eq!(album.survey(&site.front), before);
    assert_eq!(site.volume(1)["state"], "read-only");
    site.front.put("/photos/new", b"x").expect(201);
    site.wait_for_health("ok");
}

#[test]
fn the_directory_of_a_cluster_is_rebuilt_from_its_stores() {
    let directory_flags = &["--volume-size=4MiB", "--sweep-interval=1s"];
    let mut cluster =
        Cluster::start(Shape { stores: 4, caches: 1, directory_flags, ..Shape::default() });
    let (front, mut ledger) = (cluster.front(), Ledger::new(1));
    let album = Album::fill(&front);
    (0..60).for_each(|_| ledger.work(&front));
    let before = album.survey(&front);
    cluster.directories[0].process.kill();
    fs::remove_dir_all(&cluster.directories[0].data).unwrap();
    cluster.resume();
    eventually("it says what to do", || cluster.problems().contains("hayloft directory rebuild"));
    front.assert_serves(album.0.last().unwrap()["address"].as_str().unwrap(), b"no key");
    front.get("/photos/unknown?cookie=1").expect(503);

    cluster.run(&["directory", "rebuild"]);
    cluster.wait_for_health("ok");
    eventually("the Cache trusts it", || front.get("/photos/unknown?cookie=1").status == 404);
    assert_eq!(album.survey(&front), before);
    (0..60).for_each(|_| assert!(ledger.write(&front)));
    ledger.check_all(&front);
    cluster.wait_until_replicas_are_equal();
}
