//! The commands that make room work on a full disk.

use crate::harness::{Layout, S3, Site, eventually, noise};
use crate::mount::Mount;

/// Uploads under each of `target`'s numbers, in ever smaller pieces, until not a byte is taken.
fn fill(s3: &S3, target: impl Fn(usize) -> String) {
    let data = noise(1, 4 << 20);
    let mut numbers = 1..5000;
    for bytes in [4 << 20, 64 << 10, 1] {
        let is_refused =
            |number| s3.send("PUT", &target(number), &[], &data[..bytes]).status == 507;
        assert!(numbers.any(is_refused));
    }
}

#[test]
fn emptying_the_trash_and_purging_a_bucket_give_room_back() {
    let mount = Mount::new("ext4", 200 << 20);
    let flags = ["--cache-size=0", "--sweep-interval=1s"];
    let mut site = Site::new(Layout::Serve, &flags, Some(&mount.path.join("data")));
    site.resume();
    let s3 = site.front.s3();
    s3.put("/plain", "");
    s3.put("/kept", "");
    s3.set_versioning("kept", "Enabled");
    let has_room = || s3.send("PUT", "/plain/new", &[], &noise(2, 8 << 20)).status == 200;

    fill(&s3, |number| format!("/plain/{number}"));
    site.run(&["rm", "--yes", "--prefix=s3://plain/"]);
    assert!(!has_room());
    site.run(&["empty-trash", "--yes"]);
    eventually("the trash's room is back", has_room);

    s3.call("DELETE", "/kept/a").expect(204);
    fill(&s3, |_| "/kept/a".to_owned());
    site.run(&["rm", "--purge", "--yes", "--prefix=s3://kept/"]);
    assert!(s3.get("/kept?versions").texts("Key").is_empty());
    eventually("the versions' room is back", has_room);

    let upload = s3.begin_upload("/kept/film");
    fill(&s3, |number| format!("{upload}&partNumber={number}"));
    site.run(&["rm", "--purge", "--yes", "--prefix=s3://kept/"]);
    eventually("the upload's room is back", has_room);
}
