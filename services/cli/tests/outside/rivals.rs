//! A salvage that finds two live needles of one key.

use std::fs;

use serde_json::Value;
use tempfile::TempDir;

use crate::harness::{
    Api, Cluster, FakeClock, Layout, Reply, Shape, Site, eventually, find_in, lose_catalog,
    needle_of, noise, volume_of,
};

const NATIVE: &str = "/photos/a?cookie=1";
const IN_BUCKET: &str = "/album/a";

fn call(front: &Api, method: &str, path: &str, body: &[u8]) -> Reply {
    match path {
        IN_BUCKET => front.s3().send(method, path, &[], body),
        _ => front.send(method, path, &[], body),
    }
}

/// It fills its volume.
fn photo(seed: u64) -> Vec<u8> {
    noise(seed, 1 << 20)
}

/// A volume's file as of one moment.
struct Snapshot(u64, Vec<u8>);

impl Snapshot {
    fn of(site: &Site, volume: u64) -> Self {
        Self(volume, fs::read(site.volume_file(volume)).unwrap())
    }

    fn put_back(&self, site: &Site) {
        let file = site.volume_file(self.0);
        let _ = fs::remove_file(file.with_extension("idx"));
        fs::write(file, &self.1).unwrap();
    }
}

/// A site that has stopped, with photos 1 and 2 both live under one key.
struct Rivals {
    site: Site,
    /// From when the key had the first.
    old_catalog: TempDir,
    /// With the second ended.
    without_the_newer: Snapshot,
    addresses: [String; 2],
}

impl Rivals {
    fn under(path: &str) -> Self {
        let mut site = Site::new(Layout::Separate, &["--volume-size=1MiB"], None);
        site.resume();
        site.front.s3().put("/album", "");
        let put = |site: &mut Site, seed| {
            let reply = call(&site.front, "PUT", path, &photo(seed));
            assert!(reply.status < 300);
            site.stop();
            (Snapshot::of(site, volume_of(&reply.address())), reply.address())
        };
        let (older, first) = put(&mut site, 1);
        let old_catalog = site.copy_catalog();
        site.resume();
        let (newer, second) = put(&mut site, 2);
        assert_ne!(older.0, newer.0);
        site.resume();
        call(&site.front, "DELETE", path, b"").expect(204);
        site.stop();
        let without_the_newer = Snapshot::of(&site, newer.0);
        for snapshot in [older, newer].iter() {
            snapshot.put_back(&site);
        }
        Self { site, old_catalog, without_the_newer, addresses: [first, second] }
    }

    fn rebuild(&mut self, is_from_nothing: bool) {
        match is_from_nothing {
            true => lose_catalog(&self.site.data),
            false => self.site.put_back_catalog(&self.old_catalog),
        }
        for process in self.site.processes.iter_mut() {
            process.spawn();
        }
        self.site.processes[2].wait_until_ready();
        rebuild(&Api::new(&self.site.admin.url));
    }

    fn only_lost_item(&self) -> Value {
        let page = self.site.admin.json("/admin/lost-and-found");
        assert_eq!(page["items"].as_array().unwrap().len(), 1, "{page}");
        page["items"][0].clone()
    }

    #[track_caller]
    fn assert_ends_with(&mut self, path: &str, seed: u64) {
        self.site.resume();
        self.site.front.wait_for_a_trusted_catalog();
        let reply = call(&self.site.front, "GET", path, b"").expect(200);
        assert!(reply.body == photo(seed), "{path}");
        assert_eq!(reply.needle(), needle_of(&self.addresses[seed as usize - 1]));
    }
}

fn rebuild(admin: &Api) {
    admin.begin_rebuild();
    eventually("it has ended", || admin.json("/admin/status")["is_rebuilding"] == false);
}

fn the_newer_wins(path: &str, is_from_nothing: bool) {
    let mut rivals = Rivals::under(path);
    rivals.rebuild(is_from_nothing);
    rivals.assert_ends_with(path, 2);
    assert_eq!(rivals.only_lost_item()["address"], *rivals.addresses[0]);
}

fn the_photo_that_a_loser_displaces_is_kept(path: &str, is_from_nothing: bool) {
    let mut rivals = Rivals::under(path);
    rivals.rebuild(is_from_nothing);
    rivals.site.store().stop();
    rivals.without_the_newer.put_back(&rivals.site);
    rivals.site.resume();
    rivals.site.front.wait_for_a_trusted_catalog();
    call(&rivals.site.front, "DELETE", path, b"");
    let item = rivals.only_lost_item();
    rivals.site.run(&["lost-and-found", "restore", item["id"].as_str().unwrap()]);
    rivals.assert_ends_with(path, 1);
}

#[test]
fn the_newer_photo_gets_the_key_in_an_empty_catalog() {
    the_newer_wins(NATIVE, true);
}

#[test]
fn the_newer_photo_gets_the_key_in_an_old_catalog() {
    the_newer_wins(NATIVE, false);
}

#[test]
fn the_newer_object_gets_the_key() {
    the_newer_wins(IN_BUCKET, false);
}

#[test]
fn a_photo_that_is_losing_a_race_costs_the_winner_nothing() {
    the_photo_that_a_loser_displaces_is_kept(NATIVE, false);
}

#[test]
fn an_object_that_is_losing_a_race_costs_the_winner_nothing() {
    the_photo_that_a_loser_displaces_is_kept(IN_BUCKET, true);
}

/// Each has one of the volumes 1 and 2, which take turns.
fn two_stores() -> Cluster {
    let directory_flags = &["--replicas=1"];
    Cluster::start(Shape { stores: 2, caches: 1, directory_flags, ..Shape::default() })
}

fn wait_for_the_turn_of(volume: u64, front: &Api) {
    let next = || volume_of(&front.upload(b"x"));
    eventually("it is next", || [next(), next(), next()] == [3 - volume, volume, 3 - volume]);
}

/// The Store with that volume stores an upload, and dies before its answer arrives.
fn a_second_try_keeps_its_address(path: &str, first_try: u64) {
    let mut cluster = two_stores();
    let front = cluster.front();
    let photo = noise(1, 9000);
    front.s3().put("/album", "");
    wait_for_the_turn_of(first_try, &front);
    let at = cluster.holders(first_try)[0];
    let store = &mut cluster.stores[at];
    store.inbound.as_ref().unwrap().set_losing_replies(true);
    let reply = std::thread::scope(|scope| {
        let upload = scope.spawn(|| call(&front, "PUT", path, &photo));
        eventually("it is stored", || find_in(&store.file(first_try), &photo).is_some());
        store.process.kill();
        upload.join().unwrap()
    });
    store.inbound.as_ref().unwrap().set_losing_replies(false);
    let address = reply.address();
    assert_ne!(volume_of(&address), first_try);

    cluster.caches[0].process.kill();
    cluster.lose_every_log();
    for member in cluster.members() {
        member.process.spawn();
    }
    eventually("both Stores have called", || {
        cluster.stores.iter().all(|it| it.process.log().contains("hayloft directory rebuild"))
    });
    rebuild(&cluster.admin());
    cluster.resume();
    let front = cluster.front();
    front.wait_for_a_trusted_catalog();
    assert_eq!(call(&front, "GET", path, b"").expect(200).needle(), needle_of(&address));
}

#[test]
fn a_photo_that_was_stored_twice_keeps_the_address_that_was_given() {
    a_second_try_keeps_its_address(NATIVE, 2);
}

#[test]
fn an_object_that_was_stored_twice_keeps_the_address_that_was_given() {
    a_second_try_keeps_its_address(IN_BUCKET, 1);
}

#[test]
fn a_photo_that_the_catalog_knows_to_be_replaced_is_not_given_the_key() {
    let mut cluster = two_stores();
    let clock = FakeClock::new();
    cluster.caches[0].process.stop();
    cluster.caches[0].process.launcher = clock.launcher();
    cluster.resume();
    let front = cluster.front();
    // After this step back, the key's next photos all have one date.
    clock.shift("-1h");
    front.put(NATIVE, b"first").expect(201);
    clock.shift("-2h");
    wait_for_the_turn_of(2, &front);
    front.put(NATIVE, b"replaced").expect(200);
    let at = cluster.holders(2)[0];
    cluster.stores[at].process.kill();
    front.put(NATIVE, b"last").expect(200);

    cluster.admin().call("POST", "/admin/rebuild").expect(202);
    cluster.resume();
    front.wait_for_a_trusted_catalog();
    front.assert_serves(NATIVE, b"last");
}
