//! What S3 does not understand is refused, and what clients add out of habit is not.

use std::io::Write;
use std::net::TcpStream;

use crate::harness::{Layout, S3, Site, eventually, s3_address};

/// With the bucket `album`, which is open to all, and its object `k`.
fn with_album() -> (Site, S3) {
    let site = Site::start(Layout::Serve, &[]);
    let s3 = site.front.s3();
    s3.put("/album", "");
    s3.put("/album/k", "first");
    let policy =
        r#"{"Statement": {"Effect": "Allow", "Principal": "*", "Action": "*", "Resource": "*"}}"#;
    s3.put("/album?policy", policy);
    (site, s3)
}

#[test]
fn a_write_that_is_not_understood_changes_nothing() {
    let (_site, s3) = with_album();
    let anyone = s3.anonymous();
    for (method, query, status) in [
        ("DELETE", "size=thumb", 400),
        ("PUT", "size=thumb", 400),
        ("PUT", "partNumber=1", 400),
        ("PUT", "event-hold", 501),
        ("DELETE", "versionid=1", 501),
        ("DELETE", "purge=true", 501),
        ("DELETE", "versionId=null&versionId=1", 400),
        ("PUT", "x-amz-acl=private", 501),
    ] {
        anyone.call(method, &format!("/album/k?{query}")).expect(status);
    }
    for (method, header, status) in [
        ("PUT", ("x-amz-meta-snowball-auto-extract", "true"), 501),
        ("PUT", ("x-minio-source-mtime", "2020-01-01T00:00:00Z"), 501),
        ("DELETE", ("x-minio-force-delete", "true"), 501),
        ("GET", ("x-minio-extract", "true"), 501),
        ("PUT", ("x-amz-copy-source-range", "bytes=0-1"), 400),
        ("PUT", ("range", "bytes=0-1"), 501),
        ("DELETE", ("if-modified-since", "Fri, 24 May 2013 00:00:00 GMT"), 501),
        ("DELETE", ("x-amz-bypass-governance-retention", "yes"), 400),
    ] {
        anyone.send(method, "/album/k", &[header], b"").expect(status);
    }
    let lines = [("x-amz-acl", "private"), ("x-amz-acl", "public-read")];
    anyone.send("PUT", "/album/k", &lines, b"").expect(400);
    let undated =
        [("x-amz-copy-source", "album/k"), ("x-amz-copy-source-if-unmodified-since", "then")];
    anyone.send("PUT", "/album/copy", &undated, b"").expect(400);
    for field in ["x-amz-meta-snowball-auto-extract", "x-minio-fanout-list", "x-amz-later"] {
        anyone.post_form("/album", &[("key", "k"), (field, "true"), ("file", "x")]).expect(501);
    }
    let everything = "<LifecycleConfiguration><Rule><Status>Enabled</Status><Filter>logs/</Filter><Expiration><Days>1</Days></Expiration></Rule></LifecycleConfiguration>";
    s3.send("PUT", "/album?lifecycle", &[], everything.as_bytes())
        .expect_error(400, "MalformedXML");
    assert_eq!(s3.get("/album").texts("Key"), ["k"]);
    s3.assert_serves("/album/k", "first");
}

#[test]
fn what_clients_add_out_of_habit_does_no_harm() {
    let (_site, s3) = with_album();
    for query in ["x-id=GetObject", "v=2&v=3", "1700000000", "_=1&utm_source=mail"] {
        s3.assert_serves(&format!("/album/k?{query}"), "first");
    }
    for query in ["nocache", "cacheBust=1", "cache-bust=1"] {
        s3.anonymous().assert_serves(&format!("/album/k?{query}"), "first");
    }
    s3.anonymous().send("GET", "/album/k", &[("x-amz-cf-id", "a")], b"").expect(200);
    for target in ["/album?list-type=2&metadata=true&marker=", "/album?location&delimiter=%2F"] {
        s3.get(target).expect(200);
    }
    let url = s3.presign("PUT", "/album/new", &[("response-content-type", "application/json")]);
    s3.anonymous().put(&url, "x");
    let defaults = [("x-amz-acl", "private"), ("x-amz-meta-by", "me"), ("x-amz-user-agent", "a")];
    let begun = s3.send("POST", "/album/k?uploads&x-id=Create", &defaults, b"").expect(200);
    let upload = format!("/album/k?uploadId={}", begun.texts("UploadId")[0]);
    let part = format!("{upload}&partNumber=1");
    s3.send("PUT", &part, &defaults, b"x").expect(200);
    s3.send("PUT", &part, &[("x-amz-meta-by", "you")], b"x").expect(400);
    s3.send("GET", "/album/k", &defaults, b"").expect(200);
    s3.send("DELETE", "/album/k", &defaults, b"").expect(204);
}

#[test]
fn a_presigned_url_does_what_was_signed() {
    let (_site, s3) = with_album();
    let anyone = s3.anonymous();
    let once = s3.presign("PUT", "/album/k", &[("If-None-Match", "*")]);
    anyone.send("PUT", &once, &[], b"x").expect(412);
    anyone.send("PUT", &once, &[("if-none-match", "other")], b"x").expect(403);

    let url = s3.presign("PUT", "/album/new", &[("Content-Type", "image/png")]);
    let put = |hash: &str| anyone.send("PUT", &url, &[("x-amz-content-sha256", hash)], b"x");
    put(&"0".repeat(64)).expect_error(400, "XAmzContentSHA256Mismatch");
    put("STREAMING-UNSIGNED-PAYLOAD-TRAILER").expect(403);
    put("UNSIGNED-PAYLOAD").expect(200);
    assert_eq!(s3.get("/album/new").header("content-type"), "image/png");
}

#[test]
fn the_fields_of_an_unfinished_form_count_as_upload_memory() {
    let (site, _s3) = with_album();
    let held_bytes = || {
        let metrics = String::from_utf8(site.admin.call("GET", "/metrics").body).unwrap();
        let mut lines = metrics.lines();
        let value = lines.find_map(|it| it.strip_prefix("hayloft_cache_upload_memory_bytes "));
        value.unwrap().parse::<u64>().unwrap()
    };
    let mut peer = TcpStream::connect(s3_address(site.processes[0].address)).unwrap();
    let head = "POST /album HTTP/1.1\r\nHost: a\r\nContent-Type: multipart/form-data; boundary=b\r\nContent-Length: 99999\r\n\r\n";
    let field = "--b\r\nContent-Disposition: form-data; name=policy\r\n\r\n";
    peer.write_all(format!("{head}{field}{}", "a".repeat(50_000)).as_bytes()).unwrap();
    eventually("the field is counted", || held_bytes() >= 50_000);
    drop(peer);
    eventually("its memory is free", || held_bytes() == 0);
}
