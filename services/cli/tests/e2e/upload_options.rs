//! What an upload can say about itself.

use crate::harness::{Layout, Site, raw};

#[test]
fn names_headers_and_encodings_come_back() {
    let site = Site::start(Layout::Serve, &["--cache-size=0"]);
    let gzip = b"\x1f\x8b\x08\0not really";
    let headers = [
        ("X-Meta-Camera", "Nikon: D70"),
        ("content-encoding", "gzip"),
        ("content-type", "text/plain"),
    ];
    let put = site
        .front
        .send("PUT", "/photos/a?filename=my+%22%E7%8C%AB%22.txt", &headers, gzip)
        .expect(201);
    let reply = site.front.get(&put.field("url"));
    assert!(reply.body == gzip && headers.iter().all(|(name, value)| reply.header(name) == *value));
    assert_eq!(
        reply.header("content-disposition"),
        "inline; filename=\"my ___.txt\"; filename*=UTF-8''my%20%22%E7%8C%AB%22.txt"
    );
    let file = site.front.get(&site.front.upload(gzip));
    assert!(
        file.header("content-type") == "application/gzip"
            && !file.headers.contains_key("content-encoding")
    );

    let form = site
        .front
        .post_form("/blobs", &[("note", "", b"text"), ("file", "a %22b%22 é.png", b"x")])
        .expect(201);
    assert!(
        site.front
            .get(&form.field("url"))
            .header("content-disposition")
            .ends_with("a%20%22b%22%20%C3%A9.png")
    );
    site.front.put("/photos/b?filename=a%0d%0ab", b"x").expect_problem(400, "bad_request");
    site.front.send("PUT", "/photos/b", &[("x-meta-a", &"x".repeat(8190))], b"x").expect(413);
}

#[test]
fn digests_are_verified() {
    let site = Site::start(Layout::Serve, &[]);
    let sha = "other=:AA==:, sha-256=:LPJNul+wow4m6DsqxbninhsWHlwfp0JecwQzYpOLmCQ=:";
    for header in [("content-md5", "XUFAKrxLKna5cZ2REBfFkg=="), ("content-digest", sha)] {
        site.front.send("POST", "/blobs", &[header], b"hello").expect(201);
        site.front
            .send("PUT", "/photos/a", &[header], b"jello")
            .expect_problem(400, "digest_mismatch");
        site.front
            .send("PUT", "/photos/a", &[(header.0, "sha-256=!")], b"hello")
            .expect_problem(400, "bad_request");
        let form =
            b"--e\r\nContent-Disposition: form-data; name=f; filename=f\r\n\r\nhello\r\n--e--\r\n";
        let headers = [header, ("content-type", "multipart/form-data; boundary=e")];
        site.front.send("PUT", "/photos/a", &headers, form).expect_problem(400, "digest_mismatch");
    }
    assert!(site.front.list("/photos", "key").is_empty());
}

#[test]
fn a_refusal_comes_in_place_of_100_continue() {
    let site = Site::start(Layout::Serve, &["--max-upload=1KiB"]);
    site.front.put("/photos/taken?cookie=1", b"x");
    let ask = |line: &str, rest: &str| {
        raw(
            site.processes[0].address,
            &format!("PUT {line} HTTP/1.1\r\nExpect: 100-continue\r\n{rest}"),
        )
    };
    for (line, rest, status) in [
        ("/photos/a", "Host: t\r\nContent-Length: 9\r\n\r\n", 401),
        ("/photos/a", "{auth}Content-Length: 2000\r\n\r\n", 413),
        ("/photos/a?sizes=huge", "{auth}Content-Length: 9\r\n\r\n", 400),
        ("/photos/taken?cookie=2", "{auth}Content-Length: 9\r\n\r\n", 409),
        ("/photos/taken", "{auth}If-None-Match: *\r\nContent-Length: 9\r\n\r\n", 412),
    ] {
        assert!(ask(line, rest).starts_with(&format!("HTTP/1.1 {status}")), "{line} {rest}");
    }
    let empty_then_next = ask(
        "/photos/empty",
        "{auth}Content-Length: 0\r\n\r\nGET /healthz HTTP/1.1\r\nHost: t\r\n\r\n",
    );
    assert!(
        empty_then_next.contains(" 201 ") && empty_then_next.ends_with("ok\n"),
        "{empty_then_next}"
    );
}

#[test]
fn options_at_the_edge_get_an_answer() {
    let site = Site::start(Layout::Serve, &[]);
    site.front.put("/photos/a?ttl=18446744073709551615s+1000ms", b"x").expect(400);
    let names: Vec<String> = (0..65).map(|n| format!("x-meta-{n}")).collect();
    let headers: Vec<(&str, &str)> = names.iter().map(|name| (&**name, "1")).collect();
    site.front.send("PUT", "/photos/a", &headers, b"x").expect_problem(413, "too_large");
    let url = site.front.send("PUT", "/photos/a", &headers[1..], b"x").field("url");
    site.front.assert_serves(&url, b"x");
}
