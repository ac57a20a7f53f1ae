//! A rebuild that finds two live needles of one key, both less than a minute old.

use std::fs;

use tempfile::TempDir;

use crate::harness::{
    Api, Cluster, FakeClock, Layout, Reply, Shape, Site, eventually, find_in, needle_of, noise,
    volume_of,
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
    clock: FakeClock,
    /// From when the key had the first.
    old_catalog: TempDir,
    /// With the second ended.
    without_the_newer: Snapshot,
}

impl Rivals {
    fn under(path: &str) -> Self {
        let (mut site, clock) =
            (Site::new(Layout::Separate, &["--volume-size=1MiB"], None), FakeClock::new());
        site.processes[2].launcher = clock.launcher();
        site.resume();
        site.front.s3().put("/album", "");
        let put = |site: &mut Site, seed| {
            assert!(call(&site.front, "PUT", path, &photo(seed)).status < 300);
            let holds_it = |&id: &u64| find_in(&site.volume_file(id), &photo(seed)).is_some();
            let volume = site.volumes().iter().filter_map(|it| it["id"].as_u64()).find(holds_it);
            site.stop();
            Snapshot::of(site, volume.unwrap())
        };
        let (older, old_catalog) = (put(&mut site, 1), site.copy_catalog());
        site.resume();
        let newer = put(&mut site, 2);
        assert_ne!(older.0, newer.0);
        site.resume();
        call(&site.front, "DELETE", path, b"").expect(204);
        site.stop();
        let without_the_newer = Snapshot::of(&site, newer.0);
        [older, newer].iter().for_each(|snapshot| snapshot.put_back(&site));
        Self { site, clock, old_catalog, without_the_newer }
    }

    fn rebuild(&mut self, is_from_nothing: bool) {
        match is_from_nothing {
            true => fs::remove_dir_all(self.site.data.join("directory")).unwrap(),
            false => self.site.put_back_catalog(&self.old_catalog),
        }
        self.site.processes.iter_mut().for_each(|process| process.spawn());
        self.site.processes[2].wait_until_ready();
        rebuild_as_far_as_it_goes(&Api::new(&self.site.admin.url));
    }

    #[track_caller]
    fn assert_ends_with(&mut self, path: &str, seed: u64) {
        self.site.resume();
        eventually("it is done", || self.site.front.call("GET", "/photos").status == 200);
        assert!(call(&self.site.front, "GET", path, b"").expect(200).body == photo(seed), "{path}");
    }
}

fn rebuild_as_far_as_it_goes(admin: &Api) {
    eventually("it has begun", || {
        admin.try_call("POST", "/admin/rebuild", b"").is_ok_and(|it| it.status == 202)
    });
    eventually("it has ended, or waits", || {
        let status = admin.json("/admin/status");
        status["is_rebuilding"] == false || status["jobs"].to_string().contains("recent upload")
    });
}

fn the_newer_wins(path: &str, is_from_nothing: bool) {
    let mut rivals = Rivals::under(path);
    rivals.rebuild(is_from_nothing);
    rivals.clock.shift("+2m");
    rivals.assert_ends_with(path, 2);
}

fn the_loser_of_a_race_does_not_win(path: &str, is_from_nothing: bool) {
    let mut rivals = Rivals::under(path);
    rivals.rebuild(is_from_nothing);
    rivals.site.store().stop();
    rivals.without_the_newer.put_back(&rivals.site);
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
fn a_photo_that_is_losing_a_race_is_not_given_the_key() {
    the_loser_of_a_race_does_not_win(NATIVE, false);
}

#[test]
fn an_object_that_is_losing_a_race_is_not_given_the_key() {
    the_loser_of_a_race_does_not_win(IN_BUCKET, true);
}

/// The Store with the first or the last volume stores an upload, and dies before its answer arrives.
fn a_second_try_keeps_its_address(path: &str, is_in_the_last: bool) {
    let clock = FakeClock::new();
    let mut cluster = Cluster::start(Shape {
        stores: 2,
        caches: 1,
        directory_flags: &["--replicas=1"],
        launcher: &clock.launcher(),
        ..Shape::default()
    });
    let (front, photo) = (cluster.front(), noise(1, 9000));
    front.s3().put("/album", "");
    let next_volume = || volume_of(&front.upload(b"x"));
    let [first_try, second_try] = if is_in_the_last { [2, 1] } else { [1, 2] };
    eventually("two volumes take turns", || {
        [next_volume(), next_volume(), next_volume()] == [second_try, first_try, second_try]
    });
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

    cluster.members().for_each(|member| member.process.kill());
    fs::remove_dir_all(&cluster.directories[0].data).unwrap();
    clock.shift("+2m");
    cluster.members().for_each(|member| member.process.spawn());
    cluster.directories[0].process.wait_until_ready();
    rebuild_as_far_as_it_goes(&cluster.admin());
    cluster.resume();
    let front = cluster.front();
    eventually("it is done", || front.call("GET", "/photos").status == 200);
    assert_eq!(call(&front, "GET", path, b"").expect(200).needle(), needle_of(&address));
}

#[test]
fn a_photo_that_was_stored_twice_keeps_the_address_that_was_given() {
    a_second_try_keeps_its_address(NATIVE, true);
}

#[test]
fn an_object_that_was_stored_twice_keeps_the_address_that_was_given() {
    a_second_try_keeps_its_address(IN_BUCKET, false);
}
