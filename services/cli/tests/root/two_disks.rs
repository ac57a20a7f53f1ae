//! One of two disks fills, hangs or is mounted late.

use std::fs;

use crate::harness::{Disks, Layout, Library, Site, eventually, noise};
use crate::mount::Mount;

/// The second folder is on `mount`.
fn beside(mount: &Mount) -> Disks {
    let mut disks = Disks::new(1, &[]);
    let folder = mount.path.join("data");
    disks.site.processes[0].arguments.push(format!("--data={}", folder.display()));
    disks.folders.push(folder);
    disks
}

#[test]
fn no_upload_is_acknowledged_with_one_copy_because_a_disk_is_full() {
    let mount = Mount::new("ext4", 48 << 20);
    let mut disks = beside(&mount);
    disks.site.resume();
    let mut stored = Vec::new();
    let mut refusals = Vec::new();
    for seed in 0..200 {
        let photo = noise(seed, 400_000);
        match disks.site.front.send("POST", "/blobs", &[], &photo) {
            reply if reply.status == 201 => stored.push(photo),
            refusal => refusals.push(refusal.status),
        }
    }
    assert!(!refusals.is_empty() && refusals.iter().all(|&status| status == 507), "{refusals:?}");
    assert!(disks.site.wait_for_health("degraded").contains("uploads are refused"));
    assert!(stored.iter().all(|photo| disks.files_with(photo).len() == 2));
}

#[test]
fn nor_because_a_disk_is_out_of_inodes() {
    let mount = Mount::new("ext4", 64 << 20);
    let mut disks = beside(&mount);
    disks.site.resume();
    Library::fill(&disks.site.front, 1);
    let mut files =
        (0..100_000).map(|number| fs::File::create(mount.path.join(number.to_string())));
    assert!(files.any(|file| file.is_err()));
    let photos = (0..30).map(|seed| noise(seed, 400_000));
    let is_stored =
        |photo: &Vec<u8>| disks.site.front.send("POST", "/blobs", &[], photo).status == 201;
    let stored: Vec<_> = photos.filter(is_stored).collect();
    assert!(stored.iter().all(|photo| disks.files_with(photo).len() == 2));
    assert!(disks.site.wait_for_health("degraded").contains("is full"));
}

#[test]
fn serve_starts_while_a_disk_is_frozen_and_takes_it_back_afterwards() {
    let mount = Mount::new("ext4", 300 << 20);
    let mut disks = beside(&mount);
    disks.site.resume();
    let mut library = Library::fill(&disks.site.front, 5);
    disks.site.stop();
    let frozen = mount.freeze();
    disks.site.resume();
    library.add(&disks.site.front, 5);
    library.check(&disks.site.front);
    drop(frozen);
    disks.site.wait_for_health("ok");
    assert!(library.0.iter().all(|shot| disks.files_with(&shot.bytes).len() == 2));
}

#[test]
fn a_store_starts_while_one_of_its_disks_is_frozen_and_takes_it_back_afterwards() {
    let mount = Mount::new("ext4", 300 << 20);
    let second = format!("--data={}", mount.path.display());
    let mut site = Site::start(Layout::Separate, &[&second]);
    let library = Library::fill(&site.front, 10);
    site.stop();
    let frozen = mount.freeze();
    site.resume();
    eventually("it says so", || {
        site.admin.json("/admin/status").to_string().contains("does not answer")
    });
    drop(frozen);
    site.wait_for_health("ok");
    library.check(&site.front);
}

#[test]
fn serve_stops_when_another_clusters_disk_covers_a_folder() {
    let mount = Mount::new("ext4", 300 << 20);
    let mut first = Site::new(Layout::Serve, &[], Some(&mount.path.join("data")));
    first.resume();
    let library = Library::fill(&first.front, 5);
    first.kill();
    mount.unmount();

    let mut disks = beside(&mount);
    disks.site.resume();
    mount.mount();
    assert_eq!(disks.site.processes[0].wait().code(), Some(1));
    assert!(fs::metadata(mount.path.join("data/directory/metadata.redb.set-aside")).is_err());
    first.resume();
    library.check(&first.front);
}
