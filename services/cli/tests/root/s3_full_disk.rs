//! Deletes through S3 on a disk that takes no more uploads.

use crate::harness::{Layout, Site, noise};
use crate::mount::Mount;

#[test]
fn every_kind_of_delete_goes_on() {
    let mount = Mount::new("ext4", 128 << 20);
    let mut site = Site::new(Layout::Serve, &[], Some(&mount.path.join("data")));
    site.resume();
    let s3 = site.front.s3();
    for bucket in ["plain", "kept", "paused"] {
        s3.put(&format!("/{bucket}"), "");
    }
    s3.set_versioning("kept", "Enabled");
    s3.set_versioning("paused", "Suspended");
    for path in ["/plain/a", "/kept/a", "/kept/b", "/kept/c", "/paused/a"] {
        s3.put(path, "x");
    }
    let upload = s3.begin_upload("/plain/unfinished");
    for bytes in [4 << 20, 64 << 10, 1] {
        let data = noise(1, bytes);
        let status = |n| s3.send("PUT", &format!("/plain/{bytes}-{n}"), &[], &data).status;
        assert_eq!((0..2000).map(status).find(|&it| it != 200), Some(507));
    }

    for target in ["/plain/a", "/kept/a", "/paused/a", &upload] {
        s3.call("DELETE", target).expect(204);
    }
    // A Cache that has just started holds no needle ids.
    site.kill();
    site.resume();
    let list = b"<Delete><Object><Key>b</Key></Object></Delete>";
    assert_eq!(s3.send("POST", "/kept?delete", &[], list).texts("DeleteMarker"), ["true"]);
    s3.send("PUT", "/kept/d", &[], &noise(2, 4 << 20)).expect(507);

    site.run(&["directory", "rebuild"]);
    assert_eq!(s3.get("/kept").texts("Key"), ["c"]);
    assert_eq!(s3.get("/kept?versions").texts("DeleteMarker").len(), 2);
    s3.get("/paused/a").expect(404);
}
