//! Compaction, by itself and on request.

use crate::harness::{Layout, Site, eventually, noise, volume_of};

crate::in_both_layouts!(a_full_volume_gets_its_room_back, compaction_on_request_survives_a_kill);

fn a_full_volume_gets_its_room_back(layout: Layout) {
    let site = Site::start(layout, &["--volume-size=2MiB", "--trash=0", "--cache-size=0"]);
    let photo = |n: usize| noise(n as u64, 200_000);
    let addresses: Vec<String> = (0..11).map(|n| site.front.upload(&photo(n))).collect();
    assert_eq!(site.volume(1)["state"], "full");
    for it in &addresses[..5] {
        site.front.call("DELETE", it).expect(204);
    }

    eventually("it is compacted", || site.volume(1)["state"] == "writable");
    eventually("it takes an upload", || volume_of(&site.front.upload(b"x")) == 1);
    for it in &addresses[..5] {
        site.front.get(it).expect(404);
    }
    for (n, address) in addresses[..11].iter().enumerate().skip(5) {
        site.front.assert_serves(address, &photo(n));
    }
}

fn compaction_on_request_survives_a_kill(layout: Layout) {
    let mut site = Site::start(layout, &["--trash=0", "--compact-rate=64KiB", "--compact-at=100"]);
    let photo = noise(1, 1 << 20);
    let addresses: Vec<String> = (0..8).map(|_| site.front.upload(&photo)).collect();
    site.front.call("DELETE", &addresses[0]).expect(204);
    site.admin.call("POST", "/admin/volumes/1/compact").expect(202);
    site.admin.call("POST", "/admin/volumes/99/compact").expect(404);
    eventually("it is under way", || site.run(&["status"]).contains("% done"));
    site.kill();

    site.store().arguments.retain(|argument| !argument.starts_with("--compact-rate"));
    site.resume();
    assert!(site.volume(1)["garbage_bytes"].as_u64() > Some(1_000_000));
    site.run(&["volume", "compact", "1"]);
    eventually("it is compacted", || site.volume(1)["garbage_bytes"] == 0);
    assert!(site.volume_file(1).metadata().unwrap().len() < 7_400_000);
    for address in &addresses[1..] {
        site.front.assert_serves(address, &photo);
    }
    site.front.get(&addresses[0]).expect(404);
}
