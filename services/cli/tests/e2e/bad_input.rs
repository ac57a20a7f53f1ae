//! Bad requests get an answer that names the cause, and store nothing.

mod not_understood;

use crate::harness::{Layout, Site, raw};

crate::in_both_layouts!(malformed_requests, writes_need_the_token);

fn malformed_requests(layout: Layout) {
    let site = Site::start(layout, &["--max-upload=1KiB"]);
    let long = format!("PUT /photos/{}", "k".repeat(1025));
    let cases = [
        ("PUT /photos/", "bad_key", "1 to 1024 bytes"),
        (&long, "bad_key", "this one is 1025"),
        ("PUT /photos/a/../b", "bad_key", ".. segment"),
        ("PUT /photos/a%0Ab", "bad_key", "control characters"),
        ("GET /photos/%ff?cookie=1", "bad_key", "UTF-8"),
        ("PUT /photos/a?cookie=xyz", "bad_cookie", "hex digits"),
        ("GET /photos/a?cookie=11112222333344445", "bad_cookie", "hex digits"),
        ("PUT /photos/a?cookie=1&cookie=2", "bad_request", "twice"),
        ("PUT /photos/a?cokie=1", "bad_request", "cokie"),
        ("POST /blobs?ttl=soon", "bad_request", "bad ttl"),
        ("POST /blobs?ttl=0", "bad_request", "a second or more"),
        ("GET /blobs/one/1/1", "bad_address", "decimal"),
        ("GET /blobs/1/1/1.%2F..%2F2", "bad_address", "extension"),
        ("DELETE /blobs/1/1/1?purge=yes", "bad_request", "true or false"),
        ("GET /photos?limit=-1", "bad_request", "bad limit"),
        ("PATCH /photos/a", "method_not_allowed", "GET,HEAD"),
        ("GET /nowhere", "not_found", "no such route"),
    ];
    let ask = |request: &str| raw(site.processes[0].address, request);
    for (line, code, cause) in cases {
        let answer = ask(&format!("{line} HTTP/1.1\r\n{{auth}}Content-Length: 1\r\n\r\nx"));
        assert!(
            answer.contains(&format!("\"code\":\"{code}\"")) && answer.contains(cause),
            "{line}: {answer}"
        );
    }
    let too_long =
        format!("Transfer-Encoding: chunked\r\n\r\n401\r\n{}\r\n0\r\n\r\n", "x".repeat(1025));
    let bodies = [
        ("Content-Length: 10\r\n\r\nshort", "incomplete_body"),
        ("Transfer-Encoding: chunked\r\n\r\n5\r\nshort\r\n", "incomplete_body"),
        ("Content-Length: 1025\r\nExpect: 100-continue\r\n\r\n", "too_large"),
        (&too_long, "too_large"),
        ("Content-Range: bytes 0-0/2\r\nContent-Length: 1\r\n\r\nx", "bad_request"),
    ];
    for (rest, code) in bodies {
        let answer = ask(&format!("PUT /photos/a HTTP/1.1\r\n{{auth}}{rest}"));
        assert!(answer.starts_with("HTTP/1.1 4") && answer.contains(code), "{rest}: {answer}");
    }
    site.front.put("/photos/a", &vec![0; 4 << 20]).expect_problem(413, "too_large");
    assert_eq!(site.admin.json("/admin/status")["needles"], 0);
    site.front.put("/photos/a", &[0; 1024]).expect(201);
}

fn writes_need_the_token(layout: Layout) {
    let mut site = Site::start(layout, &["--log-level=debug"]);
    let address = site.front.put("/photos/a?cookie=5ec12e7", b"kept").field("address");
    let store = if layout == Layout::Serve { site.admin.url.clone() } else { site.store().url() };
    let front = &site.front;
    let admin = &site.admin;
    let store = &crate::harness::Api::new(&store);
    let routes = [
        (front, "PUT", "/photos/a?cookie=5ec12e7"),
        (front, "DELETE", "/photos/a?cookie=5ec12e7"),
        (front, "GET", "/photos"),
        (front, "POST", "/blobs"),
        (front, "DELETE", &address),
        (front, "GET", "/trash"),
        (front, "POST", "/trash/1/1/1"),
        (admin, "GET", "/admin/status"),
        (admin, "PUT", "/admin/volumes/1/read-only"),
        (admin, "POST", "/internal/v2/directory/row"),
        (store, "POST", "/internal/v2/store/read"),
    ];
    for (api, method, path) in routes {
        api.anonymous(method, path).expect_problem(401, "unauthorized");
        api.try_send(api.request(method, path).bearer_auth("not-the-right-secret"))
            .unwrap()
            .expect(401);
        api.get("/healthz").expect(200);
    }
    front.assert_serves("/photos/a?cookie=5ec12e7", b"kept");
    assert!(site.processes.iter().all(|process| !process.log().contains("5ec12e7")));
}
