//! A Directory's data, loaded from a dump or made again from the volumes.

use std::fs;

use crate::harness::{
    Album, Cluster, Layout, Ledger, Shape, Site, eventually, find_in, flip, lose_catalog, noise,
    volume_of,
};

#[test]
fn a_dump_that_is_damaged_or_not_needed_is_refused() {
    let mut site = Site::start(Layout::Serve, &[]);
    let album = Album::fill(&site.front);
    let before = album.survey(&site.front);
    assert!(site.complaint(&["directory", "dump", "all"]).contains("in use"));
    site.stop();
    site.run(&["directory", "dump", "all"]);
    assert!(site.complaint(&["directory", "load", "all"]).contains("there already"));
    lose_catalog(&site.data);
    let dump = fs::read_to_string(site.scratch.path().join("all")).unwrap();
    fs::write(site.scratch.path().join("cut"), &dump[..dump.len() - 14]).unwrap();
    assert!(site.complaint(&["directory", "load", "cut"]).contains("damaged or missing"));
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
    lose_catalog(&site.data);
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
    let front = cluster.front();
    let mut ledger = Ledger::new(1);
    let album = Album::fill(&front);
    for _ in 0..60 {
        ledger.work(&front);
    }
    let before = album.survey(&front);
    cluster.lose_every_log();
    cluster.directories[0].process.start();
    for store in &mut cluster.stores {
        store.process.spawn();
    }
    eventually("it says what to do", || cluster.problems().contains("hayloft directory rebuild"));
    let address = album.0.last().unwrap()["address"].as_str().unwrap();
    eventually("the Stores serve by address", || front.get(address).body == b"no key");
    eventually("every Store has called", || {
        cluster.stores.iter().all(|it| it.process.log().contains("hayloft directory rebuild"))
    });
    front.get("/photos/unknown?cookie=1").expect(503);
    front.call("GET", "/photos").expect(503);

    cluster.run(&["directory", "rebuild"]);
    cluster.wait_for_health("ok");
    eventually("the Cache trusts it", || front.get("/photos/unknown?cookie=1").status == 404);
    assert_eq!(album.survey(&front), before);
    for _ in 0..60 {
        assert!(ledger.write(&front));
    }
    ledger.check_all(&front);
    cluster.wait_until_replicas_are_equal();
}

fn lose_the_directory(cluster: &mut Cluster) {
    cluster.caches[0].process.kill();
    cluster.lose_every_log();
    cluster.directories[0].process.start();
    cluster.caches[0].process.spawn();
}

#[test]
fn a_rebuild_takes_the_word_of_no_one_replica() {
    let mut cluster = Cluster::start(Shape { stores: 3, caches: 1, ..Shape::default() });
    let front = cluster.front();
    let put = |n: usize| front.put(&format!("/photos/{n}"), &noise(n as u64, 9000)).field("url");
    let urls = [0, 1, 2, 3].map(put);
    cluster.stores[0].process.stop();
    front.call("DELETE", &urls[3]).expect(204);
    put(4);
    lose_the_directory(&mut cluster);
    for (n, store) in cluster.stores.iter().enumerate() {
        flip(&store.file(1), find_in(&store.file(1), &noise(n as u64, 9000)).unwrap() - 8);
    }

    cluster.stores[0].process.spawn();
    cluster.admin().begin_rebuild();
    eventually("it waits for the others", || cluster.run(&["status"]).contains("rebuild fails"));
    front.call("GET", "/photos").expect(503);
    cluster.resume();
    front.wait_for_a_trusted_catalog();
    assert_eq!(front.list("/photos", "key"), ["0", "1", "2", "4"]);
}

#[test]
fn a_volume_that_is_out_of_reach_holds_up_no_other() {
    let mut site = Site::start(Layout::Serve, &["--volume-size=1MiB"]);
    site.front.upload(&noise(1, 1 << 20));
    site.stop();
    let old = site.copy_catalog();
    site.resume();
    let url = site.front.put("/photos/a", &noise(2, 1 << 20)).field("url");
    site.stop();
    site.put_back_catalog(&old);
    fs::remove_file(site.volume_file(1)).unwrap();
    site.resume();

    site.admin.call("POST", "/admin/rebuild").expect(202);
    eventually("the key is back", || site.front.get(&url).status == 200);
    let later: Vec<u64> =
        (3..6).map(|n| volume_of(&site.front.upload(&noise(n, 1 << 20)))).collect();
    assert!(later[2] > 1000, "a Store that is away may hold the next ids: {later:?}");
}

#[test]
fn rot_in_a_catalog_with_no_log_is_never_believed() {
    let mut site = Site::start(Layout::Serve, &[]);
    let key = "a-key-long-enough-to-be-found-in-the-file";
    let url = site.front.put(&format!("/photos/{key}"), b"x").field("url");
    site.stop();
    let catalog = site.catalog_file();
    let bytes = fs::read(&catalog).unwrap();
    for at in memchr::memmem::find_iter(&bytes, key) {
        flip(&catalog, at as u64);
    }
    fs::remove_dir_all(site.data.join("log")).unwrap();
    site.store().spawn();
    assert_eq!(site.store().wait().code(), Some(1));
    assert!(site.store().log().contains("hayloft directory rebuild"));
    fs::remove_file(catalog).unwrap();
    site.run(&["directory", "rebuild", "--data", "data"]);
    site.resume();
    site.front.assert_serves(&url, b"x");
}

#[test]
fn the_last_copy_of_a_volume_is_kept_though_it_was_set_aside() {
    let mut site = Site::start(Layout::Serve, &["--volume-size=1MiB"]);
    let file = site.volume_file(1);
    let set_aside = site.data.join("volumes/1.removed");
    site.wait_for_health("ok");
    let empty = fs::read(&file).unwrap();
    eventually("it has been filled, and so has another", || {
        site.front.upload(&noise(1, 1 << 20));
        site.volume(1)["needles"] != 0 && site.volumes().len() > 2
    });
    site.stop();
    fs::rename(&file, &set_aside).unwrap();
    fs::remove_file(file.with_extension("idx")).unwrap();
    let last_copy = fs::read(&set_aside).unwrap();
    lose_catalog(&site.data);
    site.run(&["directory", "rebuild", "--data", "data"]);

    // What a failed attempt to make that volume would have left.
    fs::write(&file, empty).unwrap();
    site.resume();
    eventually("the empty file is cleared away", || !file.exists());
    std::thread::sleep(std::time::Duration::from_secs(3));
    assert!(fs::read(&set_aside).unwrap() == last_copy);
}
