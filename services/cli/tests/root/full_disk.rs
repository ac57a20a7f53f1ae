//! One volume fills the disk that it shares with the Directory.

use std::io::Write;

use crate::harness::{Layout, Site, eventually, noise};
use crate::mount::Mount;

const DISK_BYTES: u64 = 1 << 30;
const PHOTO_BYTES: usize = 64 << 10;
const WRITERS: u64 = 8;

/// Uploads under keys until it is refused, and returns their numbers.
fn fill(site: &Site, first: u64) -> Vec<u64> {
    let is_stored = |&n: &u64| match site.front.put(&url(n), &noise(n, PHOTO_BYTES)) {
        reply if reply.status == 201 => true,
        refusal => {
            refusal.expect_problem(507, "no_space");
            false
        }
    };
    let numbers = |writer| {
        (first + writer..first + DISK_BYTES / PHOTO_BYTES as u64).step_by(WRITERS as usize)
    };
    std::thread::scope(|scope| {
        let spawn =
            |writer| scope.spawn(move || numbers(writer).take_while(is_stored).collect::<Vec<_>>());
        let writers: Vec<_> = (0..WRITERS).map(spawn).collect();
        writers.into_iter().flat_map(|writer| writer.join().unwrap()).collect()
    })
}

fn url(n: u64) -> String {
    format!("/photos/{n}?cookie=1")
}

fn deleted_room_comes_back(kind: &str) {
    let mount = Mount::new(kind, DISK_BYTES);
    let mut site =
        Site::new(Layout::Serve, &["--trash=0", "--cache-size=0"], Some(&mount.path.join("data")));
    site.resume();
    let mut kept = fill(&site, 0);
    assert_eq!(site.volumes().len(), 1);
    assert!(site.wait_for_health("degraded").contains("is full"));

    // Another program takes every byte that is left.
    let rival = mount.path.join("rival");
    let mut file = std::fs::File::create(&rival).unwrap();
    while file.write_all(&[1; 4096]).is_ok() {}
    file.sync_all().unwrap();
    drop(file);
    site.kill();
    site.resume();
    site.front.put(&url(1 << 40), b"x").expect(507);
    fastrand::Rng::with_seed(1).shuffle(&mut kept);
    let deleted = kept.split_off(kept.len() * 2 / 3);
    for (at, &n) in deleted.iter().enumerate() {
        site.front.call("DELETE", &url(n)).expect(204);
        if at == 100 {
            std::fs::remove_file(&rival).unwrap();
        }
    }

    let mut added = Vec::new();
    let mut round = 0;
    eventually("70% of the room has been used again", || {
        round += 1;
        added.extend(fill(&site, round << 20));
        added.len() * 10 >= deleted.len() * 7
    });
    let filled = kept.len() + deleted.len();
    let percent = added.len() * 100 / deleted.len();
    println!(
        "{kind}: {filled} photos fit; {} were deleted, and {percent}% as many added",
        deleted.len()
    );

    site.stop();
    std::fs::remove_file(site.data.join("volumes/1.idx")).ok();
    site.resume();
    for &n in kept.iter().chain(&added) {
        site.front.assert_serves(&url(n), &noise(n, PHOTO_BYTES));
    }
    for &n in deleted.iter() {
        site.front.get(&url(n)).expect(404);
    }
    assert!(!site.admin.json("/admin/status")["problems"].to_string().contains("damage"));
}

#[test]
fn ext4() {
    deleted_room_comes_back("ext4");
}

#[test]
fn xfs() {
    deleted_room_comes_back("xfs");
}

#[test]
fn btrfs() {
    deleted_room_comes_back("btrfs");
}
