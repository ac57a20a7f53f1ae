//! Replicas whose files are older than they should be, or damaged in part.

use crate::harness::{Cluster, Layout, Shape, Site, copy_folder, eventually, find_in, flip, noise};

/// Purges some photos, and puts the first Store's folder back to before that. Leaves it stopped.
fn roll_back() -> (Cluster, Vec<String>, String) {
    let cache_flags = &["--cache-size=0"];
    let store_flags = &["--copy-rate=64KiB"];
    let mut cluster = Cluster::start(Shape {
        stores: 3,
        caches: 1,
        cache_flags,
        store_flags,
        ..Shape::default()
    });
    let front = cluster.front();
    let purged: Vec<String> = (0..12).map(|_| front.upload(b"x")).collect();
    let kept = front.upload(b"kept");
    let snapshot = cluster.scratch.path().join("snapshot");
    eventually("it has saved where its peers are", || {
        let saved =
            std::fs::read_to_string(cluster.stores[0].data.join("peers.json")).unwrap_or_default();
        saved.matches("http://").count() == 3
    });
    cluster.stores[0].process.stop();
    copy_folder(&cluster.stores[0].data, &snapshot);
    cluster.resume();
    cluster.wait_for_health("ok");
    for it in &purged {
        let _ = front.call("DELETE", &format!("{it}?purge=true")).expect(204);
    }
    cluster.wait_for_health("ok");
    cluster.stores[0].process.kill();
    copy_folder(&snapshot, &cluster.stores[0].data);
    (cluster, purged, kept)
}

#[test]
fn a_store_with_old_files_learns_of_deletes_from_its_peers_with_no_directory() {
    let (mut cluster, purged, kept) = roll_back();
    cluster.directories[0].process.kill();
    cluster.stores[0].process.spawn();
    let front = cluster.front();
    let store = cluster.stores[0].api();
    eventually("it listens", || store.try_call("GET", "/healthz", b"").is_ok());
    for address in &purged {
        assert_ne!(front.get(address).status, 200);
    }
    eventually("it has the tombstones", || {
        let file = cluster.stores[0].file(1);
        needles_in(&file) == 1
    });
    for store in &mut cluster.stores[1..] {
        store.process.kill();
    }
    eventually("it serves", || front.get(&kept).status == 200);
    for address in &purged {
        assert_ne!(front.get(address).status, 200);
    }
}

fn needles_in(file: &std::path::Path) -> u64 {
    let output =
        crate::harness::hayloft().args(["volume", "inspect", "--json"]).arg(file).output().unwrap();
    let found: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap_or_default();
    found["usage"]["needles"].as_u64().unwrap_or(0)
}

#[test]
fn a_store_with_old_files_serves_nothing_while_its_peers_are_away() {
    let (mut cluster, purged, kept) = roll_back();
    for store in &mut cluster.stores[1..] {
        store.process.kill();
    }
    cluster.stores[0].process.start();
    let front = cluster.front();
    assert_eq!(cluster.holders(1).len(), 2);
    for address in purged.iter().take(3) {
        _ = front.get(address).expect(503);
    }
    cluster.resume();
    cluster.wait_until_replicas_are_equal();
    for address in &purged {
        _ = front.get(address).expect(404);
    }
    front.assert_serves(&kept, b"kept");
}

#[test]
fn a_store_that_only_restarted_serves_while_its_peers_are_away() {
    let mut cluster = Cluster::start(Shape {
        stores: 3,
        caches: 1,
        cache_flags: &["--cache-size=0"],
        ..Shape::default()
    });
    let address = cluster.front().upload(b"kept");
    for store in &mut cluster.stores {
        store.process.kill();
    }
    cluster.stores[0].process.start();
    eventually("it serves", || cluster.front().get(&address).status == 200);
}

#[test]
fn each_size_is_repaired_from_whichever_replica_has_it() {
    let directory_flags = &["--replicas=2"];
    let cluster =
        Cluster::start(Shape { stores: 2, caches: 1, directory_flags, ..Shape::default() });
    let parts = [noise(1, 50_000), noise(2, 5000)];
    cluster
        .front()
        .post_form("/batch", &[("file", "f", &parts[0]), ("size.thumb", "t", &parts[1])])
        .expect(201);
    for (store, part) in cluster.stores.iter().zip(&parts) {
        flip(&store.file(1), find_in(&store.file(1), part).unwrap() + 100);
    }
    cluster.run(&["volume", "scrub", "1"]);
    cluster.wait_until_replicas_are_equal();
}

#[test]
fn a_backup_takes_the_original_of_a_photo_whose_size_is_damaged() {
    let site = Site::start(Layout::Serve, &[]);
    let [original, thumb] = [noise(1, 50_000), noise(2, 5000)];
    let parts = [("key", "", &b"cat"[..]), ("file", "f", &original), ("size.thumb", "t", &thumb)];
    let photo = site.front.post_form("/batch", &parts).json()[0].clone();
    flip(&site.volume_file(1), find_in(&site.volume_file(1), &thumb).unwrap() + 100);
    assert!(site.complaint(&["backup", "safe"]).contains("has damage"));
    let mut restored = Site::new(Layout::Serve, &[], Some(&site.scratch.path().join("safe")));
    restored.resume();
    restored.front.assert_serves(photo["url"].as_str().unwrap(), &original);
    restored.front.get(photo["sizes"]["thumb"].as_str().unwrap()).expect_problem(500, "damaged");
}
