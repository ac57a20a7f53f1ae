//! URLs that work with no token.

use crate::harness::{Layout, Site, eventually};

#[test]
fn an_upload_url_creates_one_key_up_to_a_size() {
    let site = Site::start(Layout::Serve, &[]);
    site.front.anonymous("POST", "/sign/uploads/a").expect(401);
    let url = site
        .front
        .call("POST", "/sign/uploads/my/key?max_size=4&cookie=c0ffee")
        .expect(200)
        .field("url");
    let put = |url: &str, body: &'static str| {
        site.front.try_send(site.front.request("PUT", url).body(body)).unwrap()
    };
    put(&url, "12345").expect(413);
    put(&format!("{url}?ttl=1s"), "1234").expect(400);
    put(&url[..url.len() - 2], "1234").expect_problem(403, "forbidden");
    site.front.get(&url.replace("/uploads/", "/shared/")).expect(403);
    assert_eq!(put(&url, "1234").expect(201).field("key"), "my/key");
    put(&url, "5678").expect(412);
    site.front.assert_serves("/photos/my/key?cookie=c0ffee", b"1234");
}

#[test]
fn a_read_url_hides_the_cookie_and_expires() {
    let site = Site::start(Layout::Serve, &[]);
    let put = site.front.put("/photos/a?cookie=c0ffee", b"private");
    site.front.call("POST", "/sign/photos/a?cookie=bad").expect(404);
    let lasting = site.front.call("POST", &format!("/sign{}", put.field("address"))).field("url");
    let reply = site.front.get(&format!("{lasting}.txt")).expect(200);
    let seen = format!("{lasting} {:?}", reply.headers);
    assert!(reply.body == b"private" && reply.header("cache-control") == "private, no-cache");
    assert!(
        !seen.contains("c0ffee")
            && !seen.contains(put.field("address").rsplit('/').next().unwrap())
    );

    let brief = site.front.call("POST", "/sign/photos/a?expires=1s").field("url");
    eventually("it expires", || {
        String::from_utf8_lossy(&site.front.get(&brief).body).contains("expired")
    });
    site.front.put("/photos/a", b"later").expect(200);
    site.front.get(&lasting).expect(404);
}
