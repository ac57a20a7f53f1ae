//! The cluster mends, grows and shrinks with no command, or with one.

use std::fs;

use crate::harness::{Api, Cluster, Layout, Process, Shape, Site, eventually, noise, volume_of};
use crate::replicas::three_stores;

/// Photos that each fill a volume of 1 MiB.
fn fill(front: &Api, count: u64) -> Vec<(String, Vec<u8>)> {
    (0..count).map(|seed| noise(seed, 1 << 20)).map(|photo| (front.upload(&photo), photo)).collect()
}

fn check(front: &Api, photos: &[(String, Vec<u8>)]) {
    for (address, photo) in photos {
        front.assert_serves(address, photo);
    }
}

fn small_volumes(stores: usize) -> Shape<'static> {
    Shape { stores, directory_flags: &["--volume-size=1MiB"], ..three_stores() }
}

#[test]
fn a_store_that_stays_away_is_replaced_and_never_merged_back() {
    let flags = &["--volume-size=1MiB", "--repair-after=5s"];
    let mut cluster = Cluster::start(Shape { stores: 4, directory_flags: flags, ..three_stores() });
    let front = cluster.front();
    let mut photos = fill(&cluster.front(), 4);
    let (deleted, _) = photos.pop().unwrap();
    let away = cluster.holders(volume_of(&deleted))[0];
    cluster.stores[away].process.kill();
    cluster.wait_for_health("degraded");
    cluster.wait_until_replicas_are_equal();
    assert!(!cluster.run(&["node", "list"]).contains(&cluster.stores[away].node()));
    front.call("DELETE", &format!("{deleted}?purge=true")).expect(204);

    cluster.resume();
    let file = cluster.stores[away].file(volume_of(&deleted));
    eventually("its old file is removed", || {
        !file.exists() && !file.with_extension("removed").exists()
    });
    front.get(&deleted).expect(404);
    check(&front, &photos);
}

#[test]
fn a_store_that_returns_empty_ruined_or_rolled_back_is_refilled() {
    let mut cluster = Cluster::start(small_volumes(3));
    let front = cluster.front();
    let mut photos = fill(&cluster.front(), 3);
    cluster.stores[0].process.kill();
    fs::remove_dir_all(&cluster.stores[0].data).unwrap();
    cluster.resume();
    cluster.wait_until_replicas_are_equal();

    cluster.stores[1].process.kill();
    let [missing, ruined, old] =
        [0, 1, 2].map(|at| cluster.stores[1].file(volume_of(&photos[at].0)));
    let old_bytes = fs::read(&old).unwrap();
    fs::remove_file(missing).unwrap();
    fs::write(ruined, noise(1, 50_000)).unwrap();
    let (deleted, _) = photos.pop().unwrap();
    front.call("DELETE", &deleted).expect(204);
    cluster.resume();
    cluster.wait_until_replicas_are_equal();

    cluster.stores[1].process.kill();
    fs::write(&old, old_bytes).unwrap();
    fs::remove_file(old.with_extension("idx")).ok();
    cluster.resume();
    front.get(&deleted).expect(404);
    cluster.wait_until_replicas_are_equal();
    check(&front, &photos);
}

#[test]
fn volumes_move_onto_a_new_store_and_off_a_drained_one() {
    let mut cluster = Cluster::start(small_volumes(3));
    let front = cluster.front();
    let photos = fill(&cluster.front(), 8);
    cluster.add_store(&[]);
    cluster.resume();
    let held_by = |at: usize| {
        photos.iter().filter(|(it, _)| cluster.holders(volume_of(it)).contains(&at)).count()
    };
    eventually("the new Store has its share", || held_by(3) >= 5);

    cluster.run(&["node", "drain", &cluster.stores[0].node()]);
    eventually("the drained Store has no file left", || {
        check(&front, &photos[..1]);
        fs::read_dir(cluster.stores[0].data.join("volumes")).unwrap().count() == 0
    });
    assert!(cluster.run(&["node", "list"]).contains("0        up, draining"));
    cluster.stores[0].process.stop();
    cluster.wait_until_replicas_are_equal();
    check(&front, &photos);
}

#[test]
fn a_failed_disk_takes_out_only_its_own_volumes() {
    let scratch = tempfile::tempdir().unwrap();
    let second = scratch.path().join("disk");
    let mut site = Site::start(Layout::Separate, &[&format!("--data={}", second.display())]);
    let is_on_first = |site: &Site, address: &str| site.volume_file(volume_of(address)).exists();
    let mut kept = String::new();
    eventually("both disks have a volume", || site.volumes().len() == 2);
    eventually("a photo is on the first", || {
        kept = site.front.upload(b"kept");
        is_on_first(&site, &kept)
    });

    fs::rename(&second, scratch.path().join("unplugged")).unwrap();
    fs::write(&second, "in the way").unwrap();
    for _ in 0..2 {
        assert!(site.wait_for_health("critical").contains("has failed, and takes no uploads"));
        eventually("uploads avoid it", || {
            (0..10).all(|_| is_on_first(&site, &site.front.upload(b"x")))
        });
        site.front.assert_serves(&kept, b"kept");
        site.store().kill();
        site.resume();
    }
}

#[test]
fn two_files_of_one_volume_are_both_refused() {
    let second = tempfile::tempdir().unwrap();
    let mut site = Site::start(Layout::Separate, &[]);
    let address = site.front.upload(b"x");
    site.stop();
    fs::create_dir(second.path().join("volumes")).unwrap();
    fs::copy(site.volume_file(1), second.path().join("volumes/1.hay")).unwrap();
    site.store().arguments.push(format!("--data={}", second.path().display()));
    site.resume();
    site.front.get(&address).expect(503);
    assert!(site.wait_for_health("critical").contains("has a file of it too"));
}

#[test]
fn one_machine_grows_into_a_cluster() {
    let mut site = Site::start(Layout::Serve, &["--volume-size=1MiB", "--cache-size=0"]);
    let photos = fill(&site.front, 3);
    let join = |name: &str| {
        let data = format!("--data={}", site.scratch.path().join(name).display());
        let mut store =
            Process::new(site.scratch.path(), &["store", "--directory", &site.admin.url, &data]);
        store.start();
        store
    };
    let _stores = [join("second"), join("third")];
    site.stop();
    site.store().arguments.push("--replicas=3".into());
    site.resume();
    site.wait_for_health("ok");
    assert!(site.volumes().iter().all(|volume| volume["replicas"].as_array().unwrap().len() == 3));

    site.stop();
    fs::remove_dir_all(site.data.join("volumes")).unwrap();
    site.resume();
    eventually("the others serve", || site.front.get(&photos[0].0).status == 200);
    site.wait_for_health("ok");
    check(&site.front, &photos);
}

#[test]
fn a_store_of_another_cluster_is_refused() {
    let mut theirs = Site::start(Layout::Serve, &[]);
    let ours = Site::start(Layout::Serve, &[]);
    theirs.stop();
    let data = format!("--data={}", theirs.data.display());
    let mut store =
        Process::new(ours.scratch.path(), &["store", "--directory", &ours.admin.url, &data]);
    store.spawn();
    eventually("it says why", || store.log().contains("belongs to cluster"));
    assert_eq!(ours.admin.json("/admin/status")["stores"], 1);
}
