//! Photos by key.

use crate::harness::{Layout, Site, jpeg};

crate::in_both_layouts!(
    a_photo_goes_up_and_comes_down,
    a_wrong_cookie_looks_like_a_missing_photo,
    replacing_follows_the_cookie_rules,
    conditional_puts,
    racing_writers_leave_one_photo,
    keys_are_listed_in_byte_order,
);

fn a_photo_goes_up_and_comes_down(layout: Layout) {
    let site = Site::start(layout, &[]);
    let front = &site.front;
    let photo = jpeg(1, 300_000);
    let put = front.put("/photos/albums/7/cat.jpg?cookie=C0FFEE", &photo).expect(201);
    let url = put.field("url");
    let address = put.field("address");
    assert_eq!(url, "/photos/albums/7/cat.jpg?cookie=0000000000c0ffee");
    assert_eq!((put.header("location"), put.header("etag")), (&*url, &*put.field("etag")));
    assert_eq!(put.field("link"), format!("{}{address}", front.url));
    assert_eq!(put.json()["size"], 300_000);
    assert!(!address.contains("c0ffee"));

    let immutable = "public, max-age=31536000, immutable";
    for (path, caching) in
        [(&url, "private, no-cache"), (&address, immutable), (&format!("{address}.jpg"), immutable)]
    {
        for (method, body) in [("GET", &photo[..]), ("HEAD", &[]), ("GET", &photo)] {
            let reply = front.anonymous(method, path).expect(200);
            assert!(reply.body == body);
            let headers = ["content-type", "content-length", "etag", "cache-control"]
                .map(|name| reply.header(name));
            assert_eq!(headers, ["image/jpeg", "300000", put.header("etag"), caching]);
        }
    }
    front.call("DELETE", &url).expect(204);
    for path in [&url, &address] {
        front.get(path).expect_problem(404, "not_found");
        front.call("DELETE", path).expect(404);
    }
}

fn a_wrong_cookie_looks_like_a_missing_photo(layout: Layout) {
    let site = Site::start(layout, &[]);
    let front = &site.front;
    let address = front.put("/photos/a?cookie=1", b"private").expect(201).field("address");
    front.assert_serves("/photos/a?cookie=1", b"private");
    let missing = front.get("/photos/b?cookie=1").expect(404).body;
    let (bare, _) = address.rsplit_once('/').unwrap();
    for path in [
        "/photos/a",
        "/photos/a?cookie=2",
        bare,
        &format!("{bare}/1"),
        "/blobs/1/ffff/1",
        "/blobs/99/1/1",
    ] {
        assert_eq!(front.get(path).expect(404).body, missing, "{path}");
        assert_eq!(front.call("DELETE", path).expect(404).body, missing, "{path}");
    }
    front.assert_serves(&address, b"private");
}

fn replacing_follows_the_cookie_rules(layout: Layout) {
    let site = Site::start(layout, &[]);
    let front = &site.front;
    let first = front.put("/photos/42", b"first").expect(201);
    let url = first.field("url");
    front.assert_serves(&url, b"first");
    let second = front.put("/photos/42", b"second").expect(200);
    assert_eq!(second.field("url"), url);
    front.assert_serves(&url, b"second");
    front.get(&first.field("address")).expect(404);

    front.put("/photos/42?cookie=7", b"third").expect_problem(409, "cookie_mismatch");
    front.assert_serves(&url, b"second");
    let third = front
        .send("PUT", "/photos/42?cookie=7", &[("if-match", second.header("etag"))], b"third")
        .expect(200);
    front.get(&url).expect(404);
    front.assert_serves("/photos/42?cookie=7", b"third");

    front.call("DELETE", &third.field("address")).expect(204);
    front.get("/photos/42?cookie=7").expect(404);
    assert!(front.list("/photos", "key").is_empty());
    front.put("/photos/42?cookie=8", b"fourth").expect(201);
}

fn conditional_puts(layout: Layout) {
    let site = Site::start(layout, &[]);
    let put = |name, value, body: &[u8]| {
        site.front.send("PUT", "/photos/k?cookie=1", &[(name, value)], body)
    };
    put("if-match", "*", b"0").expect_problem(412, "precondition_failed");
    let etag = put("if-none-match", "*", b"1").expect(201).field("etag");
    let weak = format!("W/{etag}");
    let listed = format!("\"other\", {etag}");
    for (name, value) in [
        ("if-none-match", "*"),
        ("if-none-match", &weak),
        ("if-match", "\"x\""),
        ("if-match", &weak),
    ] {
        put(name, value, b"2").expect(412);
    }
    site.front.assert_serves("/photos/k?cookie=1", b"1");
    put("if-match", &listed, b"3").expect(200);
    put("if-match", &etag, b"4").expect(412);
    site.front.assert_serves("/photos/k?cookie=1", b"3");
}

fn racing_writers_leave_one_photo(layout: Layout) {
    let site = Site::start(layout, &["--trash=0"]);
    let front = &site.front;
    let race = |path: &str, headers: &[(&str, &str)]| {
        std::thread::scope(|scope| {
            let racers: Vec<_> = (0..12u8)
                .map(|n| scope.spawn(move || front.send("PUT", path, headers, &[n]).status))
                .collect();
            let mut statuses: Vec<u16> =
                racers.into_iter().map(|racer| racer.join().unwrap()).collect();
            statuses.sort();
            statuses
        })
    };
    assert_eq!(race("/photos/once", &[("if-none-match", "*")]), [&[201][..], &[412; 11]].concat());
    assert_eq!(race("/photos/any", &[]), [&[200; 11][..], &[201]].concat());
    assert_eq!(site.admin.json("/admin/status")["needles"], 2);

    let url = front.put("/photos/hot", b"x").field("url");
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| (0..40).for_each(|_| drop(front.put(&url, b"x").expect(200))));
        while !writer.is_finished() {
            front.assert_serves(&url, b"x");
        }
    });
}

fn keys_are_listed_in_byte_order(layout: Layout) {
    let site = Site::start(layout, &[]);
    let spelt =
        ["/lead", "Z", "a", "a%20b", "a%25", "a+b", "a/", "a//b", "a%2Fb", "a%3Fb", "%E7%8C%AB"];
    let keys = ["/lead", "Z", "a", "a b", "a%", "a+b", "a/", "a//b", "a/b", "a?b", "猫"];
    for (path, key) in spelt.iter().zip(keys).rev() {
        let put = site.front.put(&format!("/photos/{path}"), key.as_bytes()).expect(201);
        assert_eq!(put.field("key"), key);
        site.front.assert_serves(&put.field("url"), key.as_bytes());
    }
    assert_eq!(site.front.list("/photos?limit=3", "key"), keys);
    assert_eq!(site.front.list("/photos?limit=1&prefix=a/", "key"), keys[6..9]);
    assert_eq!(site.front.json("/photos?limit=11")["next"], serde_json::Value::Null);
}
