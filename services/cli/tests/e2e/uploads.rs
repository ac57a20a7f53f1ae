//! The shapes that a body can take.

use crate::harness::{Layout, Site, jpeg, noise, raw};

crate::in_both_layouts!(blobs_of_any_length, types_are_kept_or_detected, forms_and_chunks);

fn blobs_of_any_length(layout: Layout) {
    let mut site = Site::start(layout, &["--volume-size=1MiB"]);
    let post = site.front.send("POST", "/blobs", &[], b"x").expect(201);
    assert!(post.json()["key"].is_null());
    assert_eq!(post.field("url"), post.field("address"));
    assert!(post.field("address").ends_with(&post.field("cookie")));

    let blobs = [0, 1, 65_535, 65_536, 65_537, 5_000_000].map(|bytes| noise(1, bytes));
    let addresses = blobs.each_ref().map(|blob| site.front.upload(blob));
    site.kill();
    site.resume();
    for (address, blob) in addresses.iter().zip(&blobs) {
        site.front.assert_serves(address, blob);
        assert_eq!(
            site.front.anonymous("HEAD", address).header("content-length"),
            blob.len().to_string()
        );
    }
}

fn types_are_kept_or_detected(layout: Layout) {
    let site = Site::start(layout, &[]);
    let cases = [
        ("application/x-www-form-urlencoded", jpeg(1, 99), "image/jpeg"),
        ("application/octet-stream", b"\x89PNG\r\n\x1a\n....".to_vec(), "image/png"),
        ("application/octet-stream", b"who knows".to_vec(), "application/octet-stream"),
        ("text/plain; charset=latin1", jpeg(1, 99), "text/plain; charset=latin1"),
    ];
    for (sent, body, stored) in cases {
        let headers = [("content-type", sent)];
        let read =
            site.front.get(&site.front.send("POST", "/blobs", &headers, &body).field("address"));
        assert_eq!((read.header("content-type"), &read.body), (stored, &body));
        assert_eq!(read.header("content-security-policy"), "sandbox");
    }
}

fn forms_and_chunks(layout: Layout) {
    let site = Site::start(layout, &[]);
    let text = "--B\r\nContent-Disposition: form-data; name=\"caption\"\r\nContent-Type: text/plain\r\n\r\nhi\r\n";
    let file = "--B\r\nContent-Disposition: form-data; name=\"f\"; filename=\"猫.gif\"\r\nContent-Type: image/gif\r\n\r\npixels\r\n";
    let send = |parts: &[&str]| {
        let form = [("content-type", "multipart/form-data; boundary=B")];
        site.front.send("PUT", "/photos/form?cookie=1", &form, parts.concat().as_bytes())
    };
    for malformed in [&[text, "--B--"][..], &[file, file, "--B--"], &[file]] {
        send(malformed).expect_problem(400, "bad_request");
    }
    assert_eq!(send(&[text, file, "--B--\r\n"]).expect(201).field("content_type"), "image/gif");
    site.front.assert_serves("/photos/form?cookie=1", b"pixels");

    let answers = raw(
        site.processes[0].address,
        "PUT /photos/empty?cookie=1 HTTP/1.1\r\n{auth}Expect: 100-continue\r\nContent-Length: 0\r\n\r\n\
         PUT /photos/chunked?cookie=1 HTTP/1.1\r\n{auth}Transfer-Encoding: chunked\r\n\r\n2\r\nab\r\n1\r\nc\r\n0\r\n\r\n",
    );
    assert_eq!(answers.matches("HTTP/1.1 201").count(), 2, "{answers}");
    site.front.assert_serves("/photos/empty?cookie=1", b"");
    site.front.assert_serves("/photos/chunked?cookie=1", b"abc");
}
