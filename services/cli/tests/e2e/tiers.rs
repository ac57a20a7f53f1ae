//! Fast disks take the uploads, and slow ones what has grown warm.

use crate::harness::{Cluster, Disks, Library, Shape, eventually, find_in, wait_for_stripes};

/// Those after the first `fast` are slow.
fn tiered(count: usize, fast: usize, flags: &[&str]) -> Disks {
    let mut disks = Disks::new(count, flags);
    for flag in disks.site.processes[0].arguments.iter_mut().rev().take(count - fast) {
        *flag = flag.replacen("--data", "--warm-data", 1);
    }
    disks.site.resume();
    disks
}

fn copies_on_fast_disks(disks: &Disks, fast: usize, photo: &[u8]) -> usize {
    disks
        .files_with(photo)
        .iter()
        .filter(|file| disks.folders[..fast].iter().any(|folder| file.starts_with(folder)))
        .count()
}

#[test]
fn full_volumes_move_to_the_slow_folders_as_replicas() {
    let mut disks = tiered(4, 2, &[]);
    let library = Library::fill(&disks.site.front, 40);
    assert!(library.0.iter().all(|shot| copies_on_fast_disks(&disks, 2, &shot.bytes) == 2));
    disks.restart_with("--warm-after=0s");
    eventually("they have moved", || {
        library.0[..32].iter().all(|shot| copies_on_fast_disks(&disks, 2, &shot.bytes) == 0)
    });
    assert!(library.0.iter().all(|shot| disks.files_with(&shot.bytes).len() == 2));
    assert_eq!(disks.site.volume(library.0[0].volume())["state"], "full");
    library.check(&disks.site.front);
}

#[test]
fn slow_folders_make_up_the_copies_that_too_few_fast_ones_cannot_hold() {
    for (count, fast, erasure, copies) in [(2, 1, "off", 2), (4, 1, "2+2", 3), (5, 2, "3+2", 3)] {
        let disks = tiered(count, fast, &[&format!("--erasure={erasure}")]);
        for shot in Library::fill(&disks.site.front, 3).0 {
            assert_eq!(
                disks.files_with(&shot.bytes).len(),
                copies,
                "{fast} of {count} at {erasure}"
            );
            assert_eq!(copies_on_fast_disks(&disks, fast, &shot.bytes), fast);
        }
        let catalogs = || disks.folders.iter().filter(|it| it.join("log").exists());
        eventually("the log has as many", || catalogs().count() == copies);
    }
}

#[test]
fn stripes_are_made_on_the_slow_folders() {
    let disks = tiered(4, 1, &["--erasure=2+1", "--warm-after=0s"]);
    let library = Library::fill(&disks.site.front, 50);
    let stripe = wait_for_stripes(&disks.site.admin, 1).remove(0);
    eventually("they have left the fast disk", || {
        library
            .0
            .iter()
            .filter(|shot| shot.is_in(&stripe))
            .all(|shot| copies_on_fast_disks(&disks, 1, &shot.bytes) == 0)
    });
    assert!(disks.files(".parity").iter().all(|file| !file.starts_with(&disks.folders[0])));
    library.check(&disks.site.front);
}

#[test]
fn a_store_moves_a_volume_between_its_own_disks() {
    let slow = tempfile::tempdir().unwrap();
    let directory_flags = &["--replicas=1", "--volume-size=1MiB", "--warm-after=0s"];
    let flag = format!("--warm-data={}", slow.path().display());
    let mut cluster = Cluster::start(Shape {
        stores: 1,
        caches: 1,
        directory_flags,
        store_flags: &[&flag],
        ..Shape::default()
    });
    let mut library = Library::fill(&cluster.front(), 20);
    let volume = library.0[0].volume();
    let photo = library.0[0].bytes.clone();
    eventually("it has moved", || {
        !cluster.stores[0].file(volume).exists()
            && find_in(&slow.path().join(format!("volumes/{volume}.hay")), &photo).is_some()
    });
    library.delete(&cluster.front(), "", |at, _| at == 1);
    for member in cluster.members() {
        member.process.kill();
    }
    cluster.resume();
    library.check(&cluster.front());
}
