//! Filling volumes, and marking them.

use std::collections::BTreeSet;

use crate::harness::{Layout, Site, eventually, noise, volume_of};

crate::in_both_layouts!(
    uploads_avoid_a_read_only_volume,
    a_read_only_store_refuses_uploads,
    more_volumes_than_file_descriptors,
);

fn uploads_avoid_a_read_only_volume(layout: Layout) {
    let mut site = Site::start(layout, &[]);
    let kept = site.front.upload(b"kept");
    let doomed = site.front.upload(b"doomed");
    let marked = volume_of(&kept);
    let mark = format!("/admin/volumes/{marked}/read-only");
    site.admin.call("PUT", &mark).expect(204);
    site.front.call("DELETE", &doomed).expect(204);
    for _ in 0..2 {
        assert!((0..10).all(|_| volume_of(&site.front.upload(b"x")) != marked));
        site.front.assert_serves(&kept, b"kept");
        assert_eq!(site.volume(marked)["state"], "read-only");
        site.kill();
        site.resume();
    }
    site.admin.call("DELETE", &mark).expect(204);
    assert_eq!(site.volume(marked)["state"], "writable");
    site.admin.call("PUT", "/admin/volumes/999/read-only").expect_problem(404, "not_found");
}

fn a_read_only_store_refuses_uploads(layout: Layout) {
    let site = Site::start(layout, &[]);
    let kept = site.front.upload(b"kept");
    let node = site.volumes()[0]["replicas"][0]["node"].as_str().unwrap().to_owned();
    site.run(&["node", "read-only", &node]);
    let refusal = site.front.put("/photos/a", b"x").expect_problem(503, "read_only");
    assert_eq!(refusal.header("retry-after"), "1");
    assert!(site.wait_for_health("degraded").contains("read-only"));
    site.front.assert_serves(&kept, b"kept");
    site.run(&["node", "writable", &node]);
    site.front.put("/photos/a", b"x").expect(201);
}

fn more_volumes_than_file_descriptors(layout: Layout) {
    let mut site = Site::new(layout, &["--volume-size=1MiB", "--cache-size=0"], None);
    site.store().launcher =
        ["sh", "-c", "ulimit -n 48 && exec \"$0\" \"$@\""].map(String::from).into();
    site.resume();
    let blob = noise(1, 1 << 20);
    let addresses: Vec<String> = (0..56).map(|_| site.front.upload(&blob)).collect();
    assert_eq!(
        addresses.iter().map(|address| volume_of(address)).collect::<BTreeSet<_>>().len(),
        56
    );
    site.stop();
    site.resume();
    for address in &addresses {
        site.front.assert_serves(address, &blob);
    }
    site.front.call("DELETE", &addresses[0]).expect(204);
    assert_eq!(site.volume(1)["state"], "full");
}

#[test]
fn uploads_spread_over_disks() {
    let second = tempfile::tempdir().unwrap();
    let flag = format!("--data={}", second.path().display());
    let site = Site::start(Layout::Separate, &[&flag]);
    let mut on_second = BTreeSet::new();
    eventually("both disks have had an upload", || {
        let volume = volume_of(&site.front.upload(b"x"));
        on_second.insert(second.path().join(format!("volumes/{volume}.hay")).exists());
        on_second.len() == 2
    });
}
