//! What users see while a replica fails.

use std::time::Duration;

use rustix::process::Signal;

use crate::harness::{
    Cluster, Ledger, Shape, eventually, find_in, flip, noise, under_load, volume_of,
};

pub fn three_stores() -> Shape<'static> {
    Shape { stores: 3, caches: 1, cache_flags: &["--cache-size=0"], ..Shape::default() }
}

#[test]
fn killing_or_freezing_one_store_fails_no_request() {
    let mut cluster =
        Cluster::start(Shape { directory_flags: &["--volume-size=2MiB"], ..three_stores() });
    let mut ledgers = [0, 1, 2].map(Ledger::new);
    let front = cluster.front();
    under_load(&mut ledgers, std::slice::from_ref(&front), || {
        for (at, signal) in [(0, Signal::KILL), (1, Signal::STOP)] {
            eventually("volumes have filled", || cluster.volumes().len() > 2);
            cluster.stores[at].process.signal(signal);
            eventually("it is seen to be down", || {
                cluster.problems().contains("start it again or add a Store")
            });
            std::thread::sleep(Duration::from_secs(4));
            match signal {
                Signal::STOP => cluster.stores[at].process.signal(Signal::CONT),
                _ => cluster.stores[at].process.kill(),
            }
            cluster.resume();
            cluster.wait_for_health("ok");
        }
    });
    cluster.wait_until_replicas_are_equal();
    for ledger in &ledgers {
        println!(
            "{} writes, and the slowest request took {:?}",
            ledger.acknowledged, ledger.slowest
        );
        assert_eq!(ledger.failed, 0);
        ledger.check_all(&front);
    }
}

#[test]
fn a_returning_replica_fetches_what_it_missed_and_no_more() {
    let mut cluster = Cluster::start(three_stores());
    let front = cluster.front();
    let old = noise(1, 4 << 20);
    let [kept, deleted, restored] =
        [&old[..], b"deleted", b"restored"].map(|photo| front.upload(photo));
    front.call("DELETE", &restored).expect(204);
    cluster.stores[0].process.kill();
    front.call("DELETE", &deleted).expect(204);
    front.call("POST", &restored.replace("/blobs/", "/trash/")).expect(200);
    let new = front.upload(b"new");
    assert!(cluster.problems().contains("has 2 of 3 replicas"));

    cluster.resume();
    cluster.wait_until_replicas_are_equal();
    assert!(cluster.stores[0].file(volume_of(&kept)).metadata().unwrap().len() < 5 << 20);
    for at in 1..3 {
        cluster.stores[at].process.kill();
    }
    front.assert_serves(&kept, &old);
    front.assert_serves(&restored, b"restored");
    front.assert_serves(&new, b"new");
    front.get(&deleted).expect(404);
    front.call("DELETE", &kept).expect(503);
    front.send("POST", "/blobs", &[], b"one replica is too few").expect(503);
}

#[test]
fn a_cache_with_no_directory_neither_revives_nor_misses_photos() {
    let mut cluster = Cluster::start(Shape { caches: 2, ..three_stores() });
    let front = cluster.front();
    let lone = cluster.caches[1].api();
    let deleted: Vec<String> = (0..3).map(|_| front.upload(b"deleted")).collect();
    for address in deleted.iter() {
        lone.assert_serves(address, b"deleted");
    }
    cluster.caches[1].set_cut_off(true);
    cluster.stores[0].set_cut_off(true);
    for address in deleted.iter() {
        front.call("DELETE", address).expect(204);
    }
    let added: Vec<String> = (0..3).map(|_| front.upload(b"added")).collect();

    // It can now reach the dropped replica, which has not heard that it was dropped.
    cluster.stores[0].inbound.as_ref().unwrap().set_cut(false);
    std::thread::sleep(Duration::from_secs(5));
    for address in deleted.iter() {
        lone.get(address).expect(404);
    }
    for address in added.iter() {
        lone.assert_serves(address, b"added");
    }

    for at in 1..3 {
        cluster.stores[at].process.kill();
    }
    for address in added.iter() {
        lone.get(address).expect(503);
    }
}

#[test]
fn damage_is_read_around_and_repaired() {
    let mut cluster = Cluster::start(three_stores());
    let front = cluster.front();
    let photos = [1, 2, 3].map(|seed| noise(seed, 70_000));
    let addresses = photos.each_ref().map(|photo| front.upload(photo));
    let volume = volume_of(&addresses[0]);
    let spoil = |cluster: &Cluster, store: usize, photo: usize, at: i64| {
        let file = cluster.stores[store].file(volume);
        flip(&file, find_in(&file, &photos[photo]).unwrap().saturating_add_signed(at));
    };
    for (store, photo) in [(0, 0), (1, 0), (1, 1), (2, 1)] {
        spoil(&cluster, store, photo, 100);
    }
    for (address, photo) in addresses.iter().zip(&photos) {
        front.assert_serves(address, photo);
    }
    cluster.run(&["volume", "scrub", &volume.to_string()]);
    cluster.wait_until_replicas_are_equal();

    // A header, with no index file to say whose it was.
    cluster.stores[0].process.stop();
    spoil(&cluster, 0, 2, -70);
    std::fs::remove_file(cluster.stores[0].file(volume).with_extension("idx")).unwrap();
    cluster.resume();
    cluster.wait_until_replicas_are_equal();
    for at in 1..3 {
        cluster.stores[at].process.kill();
    }
    for (address, photo) in addresses.iter().zip(&photos) {
        front.assert_serves(address, photo);
    }
}

#[test]
fn links_are_shared_between_a_cdn_and_the_caches() {
    let flags = &["--replicas=1", "--cdn-url=https://cdn.example.com/", "--cdn-share=30"];
    let cluster =
        Cluster::start(Shape { stores: 1, caches: 2, directory_flags: flags, ..Shape::default() });
    let fronts = [0, 1].map(|at| cluster.caches[at].api());
    for n in 0..60 {
        drop(fronts[n % 2].put(&format!("/photos/{n}"), b"x"));
    }
    eventually("both Caches give the same links, to all three", || {
        let links = fronts.each_ref().map(|front| front.list("/photos", "link"));
        let is_used =
            |base: &str| links[0].iter().any(|link| link.starts_with(&format!("{base}/blobs/")));
        links[0] == links[1]
            && ["https://cdn.example.com", &fronts[0].url, &fronts[1].url].into_iter().all(is_used)
    });
}

#[test]
fn a_cache_with_no_directory_hears_that_the_replicas_have_changed_twice() {
    let mut cluster = Cluster::start(Shape { caches: 2, ..three_stores() });
    let front = cluster.front();
    let lone = cluster.caches[1].api();
    cluster.stores[2].process.kill();
    let deleted: Vec<String> = (0..2).map(|_| lone.upload(b"deleted")).collect();
    cluster.caches[1].set_cut_off(true);
    cluster.stores[1].set_cut_off(true);
    cluster.stores[2].process.start();
    eventually("the third is back", || cluster.holders(volume_of(&deleted[0])).contains(&2));
    for address in deleted.iter() {
        front.call("DELETE", address).expect(204);
    }

    cluster.stores[1].inbound.as_ref().unwrap().set_cut(false);
    std::thread::sleep(Duration::from_secs(5));
    for address in deleted.iter() {
        lone.get(address).expect(404);
    }
}
