//! The trash, purges and expiry.

use crate::harness::{Layout, Site, eventually, find_in, noise};

crate::in_both_layouts!(
    deleted_and_replaced_photos_can_be_restored,
    purged_and_outdated_bytes_leave_the_file,
);

fn deleted_and_replaced_photos_can_be_restored(layout: Layout) {
    let mut site = Site::start(layout, &[]);
    let url = "/photos/a?cookie=1";
    let old = site.front.put(url, b"old").field("address");
    site.front.put(url, b"new").expect(200);
    let blob = site.front.upload(b"blob");
    site.front.call("DELETE", &blob).expect(204);
    site.run(&["volume", "compact", "1"]);
    site.kill();
    site.resume();
    assert_eq!(site.front.list("/trash?limit=1", "address"), [&*old, &blob]);
    assert!(site.run(&["ls", "--trash"]).contains(&blob));

    let restore = |address: &str| site.front.call("POST", &address.replace("/blobs/", "/trash/"));
    restore(&old).expect_problem(409, "key_taken");
    site.front.get(&old).expect(404);
    site.front.call("DELETE", url).expect(204);
    assert_eq!(restore(&old).expect(200).field("key"), "a");
    site.front.assert_serves(url, b"old");
    site.run(&["restore", &blob]);
    site.front.assert_serves(&blob, b"blob");

    site.run(&["rm", "a", "--purge"]);
    restore(&old).expect(404);
    site.run(&["restore", "a"]);
    site.front.assert_serves(url, b"new");
    assert!(site.front.list("/trash", "address").is_empty());
}

fn purged_and_outdated_bytes_leave_the_file(layout: Layout) {
    let site = Site::start(layout, &["--trash=1s"]);
    let photos = [1, 2, 3].map(|seed| noise(seed, 3000));
    let [purged, trashed, kept] = photos.each_ref().map(|photo| site.front.upload(photo));
    let named = site.front.put(&format!("/photos/{}", "secret-name".repeat(3)), b"x").field("url");
    site.front.call("DELETE", &format!("{purged}?purge=true")).expect(204);
    site.front.call("DELETE", &trashed).expect(204);
    site.front.call("DELETE", &named).expect(204);

    let holds = |bytes: &[u8]| find_in(&site.volume_file(1), bytes).is_some();
    eventually("the bytes are erased", || {
        !holds(&photos[0]) && !holds(&photos[1]) && !holds("secret-name".repeat(3).as_bytes())
    });
    assert!(holds(&photos[2]));
    site.front.assert_serves(&kept, &photos[2]);
    site.front.call("POST", &trashed.replace("/blobs/", "/trash/")).expect(404);
    site.wait_for_health("ok");
}
