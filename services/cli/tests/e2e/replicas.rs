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
