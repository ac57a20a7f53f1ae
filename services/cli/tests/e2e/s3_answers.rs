//! S3's answers say what has happened.

use crate::harness::pictures::{jpeg_of, quarters};
use crate::harness::{Layout, Site, eventually};

#[test]
fn completions_that_overlap_all_get_the_same_answer() {
    let site = Site::start(Layout::Serve, &[]);
    let s3 = site.front.s3();
    s3.put("/album", "");
    s3.set_versioning("album", "Enabled");
    for round in 0..40 {
        let path = format!("/{}/{round}", ["album", "photos"][round % 2]);
        let upload = s3.begin_upload(&path);
        let list = format!(
            "<CompleteMultipartUpload>{}</CompleteMultipartUpload>",
            s3.put_part(&upload, 1, b"part")
        );
        let condition = &[("if-none-match", "*")][..round / 2 % 2];
        let complete = |place: u64| {
            std::thread::sleep(std::time::Duration::from_millis(place * (round as u64 % 5)));
            let reply = s3.send("POST", &upload, condition, list.as_bytes()).expect(200);
            let headers = ["x-amz-version-id", "x-hayloft-address"];
            (headers.map(|name| reply.headers.get(name).cloned()), reply.texts("ETag"))
        };
        let answers = std::thread::scope(|scope| {
            let threads = [0, 0, 1, 2, 3, 4].map(|place| scope.spawn(move || complete(place)));
            threads.map(|it| it.join().unwrap())
        });
        assert!(answers.iter().all(|it| *it == answers[0]), "{answers:?}");
        s3.assert_serves(&path, "part");
    }
    assert_eq!(s3.get("/album?versions").texts("Version").len(), 20);
}

#[test]
fn copies_parts_and_sizes_are_as_asked() {
    let site = Site::start(Layout::Serve, &[]);
    let s3 = site.front.s3();
    s3.put("/album", "");
    let redirect = "x-amz-website-redirect-location";
    let photo = jpeg_of(&quarters(320, 160), |_| ());
    s3.send("PUT", "/album/my%20cat", &[(redirect, "/old")], &photo).expect(200);
    let source = ("x-amz-copy-source", "album%2Fmy+cat");
    s3.send("PUT", "/album/copy", &[source], b"").expect(200);
    assert!(!s3.get("/album/copy").expect(200).headers.contains_key(redirect));
    s3.set_versioning("album", "Enabled");
    let copied = s3.send("PUT", "/album/copy", &[source, (redirect, "/new")], b"").expect(200);
    let read = s3.get("/album/copy");
    assert_eq!(read.header(redirect), "/new");
    assert_eq!(read.header("x-amz-version-id"), copied.header("x-amz-version-id"));

    assert_eq!(&s3.get("/album/copy?size=thumb&format=webp").expect(200).body[8..12], b"WEBP");
    for query in ["format=webp", "size=thumb&format=gif"] {
        s3.get(&format!("/album/copy?{query}")).expect_error(400, "InvalidArgument");
    }
    let parts = s3.get(&format!("{}&part-number-marker=", s3.begin_upload("/album/film")));
    assert_eq!(parts.expect(200).texts("NextPartNumberMarker"), ["0"]);
}

#[test]
fn the_listener_has_health_checks_and_counts_as_traffic() {
    let site = Site::start(Layout::Serve, &[]);
    let s3 = site.front.s3();
    for path in ["/healthz", "/readyz"] {
        s3.anonymous().assert_serves(path, "ok\n");
        s3.call("HEAD", path).expect(404);
        s3.put(path, "");
        s3.anonymous().get(path).expect(403);
    }
    eventually("the two writes are counted", || {
        let nodes = site.admin.json("/admin/nodes");
        nodes["nodes"].as_array().unwrap().iter().any(|it| it["traffic"]["writes"] == 2)
    });
}
