//! What an upload can say about itself.

use crate::harness::{Layout, Reply, Site, raw};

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

/// Each part is the parameters of its disposition, and its content.
fn send_form(site: &Site, method: &str, path: &str, parts: &[(&str, &str)]) -> Reply {
    let parts = parts.iter().map(|(parameters, content)| {
        format!("--e\r\nContent-Disposition: form-data; {parameters}\r\n\r\n{content}\r\n")
    });
    let body = parts.collect::<String>() + "--e--\r\n";
    site.front.send(
        method,
        path,
        &[("content-type", "multipart/form-data; boundary=e")],
        body.as_bytes(),
    )
}

#[test]
fn forms_are_read_as_real_clients_write_them() {
    let site = Site::start(Layout::Serve, &[]);
    let unused = ("name=file; filename=\"\"", "");
    let key = ("name=key", "a");
    let file = ("name=file; filename=b", "two");
    let size = ("name=size.thumb; filename=t", "t");
    let url = site.front.put("/photos/a", b"kept").field("url");
    send_form(&site, "PUT", &url, &[unused]).expect_problem(400, "bad_request");
    for parts in [&[unused][..], &[key, unused], &[key, unused, file], &[file, unused, size]] {
        send_form(&site, "POST", "/batch", parts).expect_problem(400, "bad_request");
    }
    site.front.assert_serves(&url, b"kept");

    let empty = ("name=file; filename=empty", "");
    for (parts, stored) in [
        ([unused, file], "two"),
        ([(unused.0, "nameless"), unused], "nameless"),
        ([empty, unused], ""),
    ] {
        send_form(&site, "PUT", &url, &parts).expect(200);
        site.front.assert_serves(&url, stored.as_bytes());
    }

    let parts = [key, ("name=file; filename*=UTF-8''%C3%A9.png", "one"), unused, file];
    let stored = send_form(&site, "POST", "/batch", &parts).expect(201).json();
    assert!(stored[1]["key"].is_null() && stored[2].is_null());
    let first = site.front.get(&url);
    assert!(first.body == b"one" && first.header("content-disposition").ends_with("%C3%A9.png"));
}

#[test]
fn an_upload_can_ask_to_be_downloaded() {
    let site = Site::start(Layout::Serve, &[]);
    for (query, sent, expected) in [
        ("", "attachment", "attachment"),
        ("", "Attachment; filename=a", "attachment; filename=\"a\"; filename*=UTF-8''a"),
        ("?filename=b", "attachment; filename=a", "attachment; filename=\"b\"; filename*=UTF-8''b"),
        ("", "inline; filename=a", "inline; filename=\"a\"; filename*=UTF-8''a"),
    ] {
        let photo = site.front.send(
            "POST",
            &format!("/blobs{query}"),
            &[("content-disposition", sent)],
            b"x",
        );
        let reply = site.front.get(&photo.field("url"));
        assert_eq!(Vec::from_iter(reply.headers.get_all("content-disposition")), [expected]);
    }
}

#[test]
fn an_svg_is_detected_after_any_prolog() {
    let site = Site::start(Layout::Serve, &[]);
    let doctype = "<!DOCTYPE svg PUBLIC \"a\" \"b\" [ <!ENTITY c \"d\"> ]>";
    for (text, expected) in [
        ("<svg/>", "image/svg+xml"),
        ("<!-- <a> -->\n<svg width=\"1\">", "image/svg+xml"),
        (&format!("\u{feff}<?xml version=\"1.0\"?>\r\n{doctype}<s:svg>"), "image/svg+xml"),
        ("<?xml version=\"1.0\"?><svgs><svg/>", "text/xml"),
        ("<!DOCTYPE html><html><svg/>", "text/html"),
    ] {
        assert_eq!(site.front.put("/photos/a", text.as_bytes()).field("content_type"), expected);
    }
}

#[test]
fn a_digest_in_a_trailer_is_verified() {
    let site = Site::start(Layout::Serve, &[]);
    let put = |announced: &str, body: &str, trailer: &str| {
        let head =
            format!("PUT /photos/a HTTP/1.1\r\n{{auth}}Transfer-Encoding: chunked\r\n{announced}");
        raw(
            site.processes[0].address,
            &format!("{head}\r\n{:x}\r\n{body}\r\n0\r\n{trailer}\r\n\r\n", body.len()),
        )
    };
    let both = "Trailer: content-md5, Content-Digest\r\n";
    let long = "x".repeat(2 << 20);
    for trailer in [
        "Content-MD5: XUFAKrxLKna5cZ2REBfFkg==",
        "Content-Digest: sha-256=:LPJNul+wow4m6DsqxbninhsWHlwfp0JecwQzYpOLmCQ=:",
    ] {
        for announced in [both, ""] {
            assert!(put(announced, "hello", trailer).starts_with("HTTP/1.1 20"));
            assert!(put(announced, "jello", trailer).contains("digest_mismatch"));
        }
        assert!(put(both, &long, trailer).contains("digest_mismatch"));
        assert!(put("", &long, trailer).contains("send the header Trailer"));
    }
    site.front.assert_serves(&site.front.list("/photos", "url")[0], b"hello");
}
