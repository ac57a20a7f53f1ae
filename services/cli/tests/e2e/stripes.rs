//! Stripes through their life: made, read around losses, repaired, erased, moved and dissolved.

use std::fs;

use serde_json::Value;

use crate::harness::{
    Album, Cluster, Disks, Library, Shape, eventually, find_in, flip, noise, stripes_of, until,
    wait_for_stripes,
};

/// Three folders, with at least one stripe of 2+1 and no other copy of its photos.
pub fn striped(flags: &[&str]) -> (Disks, Library, Value) {
    let disks = Disks::start(3, &[&["--erasure=2+1", "--warm-after=0s"], flags].concat());
    let library = Library::fill(&disks.site.front, 50);
    let stripe = wait_for_stripes(&disks.site.admin, 1).remove(0);
    wait_for_single_copies(&disks, &library, &stripe);
    (disks, library, stripe)
}

pub fn wait_for_single_copies(disks: &Disks, library: &Library, stripe: &Value) {
    let shots =
        || library.0.iter().filter(|shot| shot.is_in(stripe) && !shot.is_deleted).step_by(5);
    eventually("the other copies are gone", || {
        shots().all(|shot| disks.files_with(&shot.bytes).len() == 1)
    });
}

fn sets_of(count: usize, size: u32) -> impl Iterator<Item = Vec<usize>> {
    let sets = (0..1u32 << count).filter(move |set| set.count_ones() == size);
    sets.map(move |set| (0..count).filter(|at| set >> at & 1 == 1).collect())
}

#[test]
fn any_two_of_six_folders_can_be_lost() {
    let mut disks = Disks::start(6, &["--erasure=4+2", "--warm-after=0s"]);
    let mut library = Library::fill(&disks.site.front, 100);
    let stripe = wait_for_stripes(&disks.site.admin, 1).remove(0);
    wait_for_single_copies(&disks, &library, &stripe);
    library.delete(&disks.site.front, "", |at, _| at % 9 == 0);
    for lost in sets_of(6, 2) {
        disks.site.kill();
        for &folder in &lost {
            disks.lose(folder);
        }
        disks.site.resume();
        library.check(&disks.site.front);
        for &folder in &lost {
            disks.put_back(folder);
        }
        disks.site.wait_for_health("ok");
    }
    // While it runs, and then twice more, so that only rebuilt files are left.
    for (round, lost) in [[0, 1], [2, 3], [4, 5]].into_iter().enumerate() {
        for &folder in &lost {
            disks.lose(folder);
        }
        eventually("it has noticed", || stripes_of(&disks.site.admin)[0]["losses_left"] == 0);
        library.delete(&disks.site.front, "", |at, _| at % 9 == round + 1);
        library.check(&disks.site.front);
        for &folder in &lost {
            disks.replace(folder);
        }
        wait_for_stripes(&disks.site.admin, 1);
    }
    library.check(&disks.site.front);
}

#[test]
fn a_cluster_rebuilds_each_store_in_turn_and_drains_one() {
    let directory_flags = &["--erasure=2+1", "--warm-after=0s", "--volume-size=1MiB"];
    let mut cluster = Cluster::start(Shape {
        stores: 3,
        caches: 1,
        directory_flags,
        cache_flags: &["--cache-size=0"],
        ..Shape::default()
    });
    let mut library = Library::fill(&cluster.front(), 70);
    wait_for_stripes(&cluster.admin(), 2);
    for store in 0..3 {
        cluster.stores[store].process.kill();
        fs::remove_dir_all(&cluster.stores[store].data).unwrap();
        library.check(&cluster.front());
        library.delete(&cluster.front(), "", |at, _| at % 6 == store);
        cluster.resume();
        wait_for_stripes(&cluster.admin(), 2);
    }
    let drain = format!("/admin/nodes/{}/drain", cluster.stores[0].node());
    cluster.admin().call("POST", &drain).expect_problem(409, "conflict");
    cluster.add_store(&[]);
    cluster.resume();
    cluster.admin().call("POST", &drain).expect(202);
    let volumes = cluster.stores[0].data.join("volumes");
    until(|| {
        match Vec::from_iter(fs::read_dir(&volumes).unwrap().flatten().map(|it| it.file_name())) {
            left if left.is_empty() => Ok(()),
            left => Err(format!("the drained Store still has {left:?}")),
        }
    });
    for store in &mut cluster.stores[..2] {
        store.process.kill();
    }
    library.check(&cluster.front());
}

#[test]
fn every_kind_of_photo_and_the_trash_work_degraded() {
    let mut disks = Disks::start(3, &["--erasure=2+1", "--warm-after=0s"]);
    let front = disks.site.front.clone();
    let part = noise(3, 70_000);
    front.s3().put("/album", "");
    let upload = front.s3().begin_upload("/album/late");
    let parts = front.s3().put_part(&upload, 1, &part);
    let expiring =
        front.send("POST", "/blobs?ttl=25s", &[], b"for a while").expect(201).field("address");
    let mut library = Library::fill(&front, 70);
    let album = Album::fill(&front);
    let stripes = wait_for_stripes(&disks.site.admin, 2);
    // Its manifest's address is in a volume that has been sealed since.
    front.s3().complete(&upload, &parts).expect(200);
    let before = album.survey(&front);
    let shot = library.0.iter().position(|shot| shot.is_in(&stripes[0])).unwrap();
    for folder in 0..3 {
        disks.site.kill();
        disks.lose(folder);
        disks.site.resume();
        let front = &disks.site.front;
        assert_eq!(album.survey(front), before);
        front.s3().assert_serves("/album/late", &part);
        let range =
            front.get_with(&library.0[shot].address, &[("range", "bytes=60000-60009")]).expect(206);
        assert_eq!(range.body, library.0[shot].bytes[60_000..60_010]);
        library.delete(front, "", |at, _| at == shot);
        library.check(front);
        let trash = front.json("/trash");
        let entry = trash["photos"]
            .as_array()
            .unwrap()
            .iter()
            .find(|it| it["address"] == library.0[shot].address)
            .unwrap();
        front.call("POST", entry["restore"].as_str().unwrap()).expect(200);
        library.0[shot].is_deleted = false;
        disks.put_back(folder);
        disks.site.wait_for_health("ok");
    }
    eventually("it has expired", || disks.site.front.get(&expiring).status == 404);
}

#[test]
fn rot_in_every_file_is_found_and_rebuilt_in_place() {
    let (disks, library, stripe) = striped(&[]);
    let mut files = disks.files(&format!("{}-0.parity", stripe["id"].as_str().unwrap()));
    let mut spots = vec![900_000];
    for (nth, volume) in stripe["volumes"].as_array().unwrap().iter().enumerate() {
        let shot = library.0.iter().filter(|shot| *volume == shot.volume()).nth(3 * nth).unwrap();
        files.extend(disks.files_with(&shot.bytes));
        spots.push(find_in(files.last().unwrap(), &shot.bytes).unwrap() + 100);
    }
    assert_eq!(files.len(), 3);
    let bytes_at_spots = || {
        Vec::from_iter(
            files.iter().zip(&spots).map(|(file, &spot)| fs::read(file).unwrap()[spot as usize]),
        )
    };
    let before = bytes_at_spots();
    for (file, &spot) in files.iter().zip(&spots) {
        flip(file, spot);
    }
    library.check(&disks.site.front);
    for id in stripe["volumes"].as_array().unwrap() {
        _ = disks.site.run(&["volume", "scrub", &id.to_string()]);
    }
    eventually("each file is as it was", || bytes_at_spots() == before);
    disks.site.wait_for_health("ok");
}

#[test]
fn rot_is_not_copied_into_parity() {
    let mut disks = Disks::start(3, &["--erasure=2+1"]);
    let library = Library::fill(&disks.site.front, 50);
    for shot in library.0.iter().step_by(4) {
        let file = &disks.files_with(&shot.bytes)[shot.bytes[0] as usize % 2];
        flip(file, find_in(file, &shot.bytes).unwrap() + 999);
    }
    disks.restart_with("--warm-after=0s");
    let stripe = wait_for_stripes(&disks.site.admin, 1).remove(0);
    // One that is repaired after the seal lies past it, and so is kept on the witness too.
    let sound = || library.0.iter().skip(1).step_by(4).filter(|shot| shot.is_in(&stripe));
    eventually("the other copies are gone", || {
        sound().all(|shot| disks.files_with(&shot.bytes).len() == 1)
    });
    disks.site.kill();
    disks.lose(disks.folder_of(&stripe["holders"][0]));
    disks.site.resume();
    for shot in library.0.iter().filter(|shot| shot.is_in(&stripe)) {
        disks.site.front.assert_serves(&shot.address, &shot.bytes);
    }
}

#[test]
fn a_purged_photo_leaves_the_stripe_by_a_new_encoding() {
    let (mut disks, mut library, stripe) = striped(&["--erase-within=3s"]);
    let shot = library.0.iter().position(|shot| shot.is_in(&stripe)).unwrap();
    library.delete(&disks.site.front, "&purge=true", |at, _| at == shot);
    eventually("its bytes and the old parity are gone", || {
        disks.files_with(&library.0[shot].bytes).is_empty()
            && disks.files(&format!("{}-0.parity", stripe["id"].as_str().unwrap())).is_empty()
    });
    let again = wait_for_stripes(&disks.site.admin, 1).remove(0);
    assert!(again["volumes"] == stripe["volumes"] && again["id"] != stripe["id"]);
    for folder in 0..3 {
        disks.site.kill();
        disks.lose(folder);
        disks.site.resume();
        library.check(&disks.site.front);
        disks.put_back(folder);
        disks.site.wait_for_health("ok");
    }
}

#[test]
fn sparse_stripes_are_dissolved_and_their_room_comes_back() {
    let (disks, mut library, stripe) = striped(&[]);
    library.delete(&disks.site.front, "&purge=true", |at, shot| shot.is_in(&stripe) && at % 8 != 0);
    let is_long = |file: &std::path::PathBuf| file.metadata().is_ok_and(|it| it.len() > 500_000);
    let members = || {
        stripe["volumes"]
            .as_array()
            .unwrap()
            .iter()
            .flat_map(|id| disks.files(&format!("/{id}.hay")))
    };
    eventually("its volumes have been compacted", || !members().any(|file| is_long(&file)));
    disks.site.wait_for_health("ok");
    library.check(&disks.site.front);
}

#[test]
fn only_an_outright_off_dissolves_stripes() {
    let (mut disks, mut library, stripe) = striped(&[]);
    library.delete(&disks.site.front, "", |at, _| at % 5 == 0);
    disks.restart_with("--erasure");
    assert_eq!(disks.site.admin.json("/admin/status")["erasure"], "2+1");
    assert!(disks.site.run(&["volume", "stripes"]).contains(stripe["id"].as_str().unwrap()));
    disks.restart_with("--erasure=off");
    eventually("the parity is gone", || disks.files(".parity").is_empty());
    assert!(library.0.iter().all(|shot| disks.files_with(&shot.bytes).len() >= 2));
    disks.site.wait_for_health("ok");
    assert!(stripes_of(&disks.site.admin).is_empty());
    library.check(&disks.site.front);
}

#[test]
fn past_the_promised_losses_the_survivor_is_read_and_copied() {
    let (disks, library, stripe) = striped(&[]);
    let lost =
        [&stripe["holders"][0], &stripe["parity"][0]["node"]].map(|node| disks.folder_of(node));
    for &folder in &lost {
        disks.lose(folder);
    }
    assert!(
        disks.site.wait_for_health("critical").contains("more files than its parity can rebuild")
    );
    let stripe = &stripe;
    let shots = |place: usize| {
        library.0.iter().filter(move |shot| stripe["volumes"][place] == shot.volume())
    };
    for shot in shots(1) {
        disks.site.front.assert_serves(&shot.address, &shot.bytes);
    }
    // A pulled disk's open files can be read until its Store has been stopped.
    eventually("the lost volume is unavailable", || {
        shots(0).all(|shot| disks.site.front.get(&shot.address).status == 503)
    });
    for &folder in &lost {
        disks.replace(folder);
    }
    eventually("the survivor has two copies", || {
        shots(1).all(|shot| disks.files_with(&shot.bytes).len() == 2)
    });
}

#[test]
fn rot_that_lost_parity_cannot_mend_costs_only_its_own_photo() {
    let (disks, mut library, stripe) = striped(&[]);
    let shot = library.0.iter().position(|shot| shot.is_in(&stripe)).unwrap();
    let file = &disks.files_with(&library.0[shot].bytes)[0];
    let parity = disks.folder_of(&stripe["parity"][0]["node"]);
    flip(file, find_in(file, &library.0[shot].bytes).unwrap() + 100);
    disks.lose(parity);
    disks.site.wait_for_health("degraded");
    disks.replace(parity);
    let others = || {
        library.0.iter().skip(shot + 1).filter(|other| other.volume() == library.0[shot].volume())
    };
    eventually("its neighbours have two copies", || {
        others().all(|other| disks.files_with(&other.bytes).len() >= 2)
    });
    library.delete(&disks.site.front, "&purge=true", |at, _| at == shot);
    wait_for_stripes(&disks.site.admin, 1);
    library.check(&disks.site.front);
}

#[cfg(target_os = "linux")]
#[test]
fn many_degraded_reads_at_once_take_few_threads() {
    let (mut disks, library, stripe) = striped(&[]);
    disks.site.kill();
    disks.lose(disks.folder_of(&stripe["holders"][0]));
    disks.site.resume();
    let shot = library.0.iter().find(|shot| stripe["volumes"][0] == shot.volume()).unwrap();
    std::thread::scope(|scope| {
        for _ in 0..100 {
            scope.spawn(|| {
                for _ in 0..10 {
                    disks.site.front.assert_serves(&shot.address, &shot.bytes);
                }
            });
        }
    });
    let threads =
        std::fs::read_dir(format!("/proc/{}/task", disks.site.processes[0].id())).unwrap();
    let names =
        threads.flat_map(|thread| std::fs::read_to_string(thread.unwrap().path().join("comm")));
    assert!((1..=16).contains(&names.filter(|name| name.trim() == "decoder").count()));
}
