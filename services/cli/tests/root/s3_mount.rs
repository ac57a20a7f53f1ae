//! A bucket as a folder.

use crate::harness::{Layout, Site, run_s3_client};

#[test]
fn a_mounted_bucket_works_as_a_folder() {
    let site = Site::start(Layout::Serve, &[]);
    let s3 = site.front.s3();
    s3.put("/album", "");
    s3.put("/album/there/before", "before");
    let lines = "mkdir folder; rclone mount --daemon hayloft:album folder >/dev/null 2>&1; trap 'umount folder' EXIT
        cat folder/there/before; mkdir 'folder/a b'; echo new >'folder/a b/c'; mv 'folder/a b/c' 'folder/a b/d'; rm folder/there/before";
    assert_eq!(run_s3_client(&site, lines), "before");
    assert_eq!(s3.get("/album").texts("Key"), ["a b/d"]);
    s3.assert_serves("/album/a%20b/d", "new\n");
}
