//! Ranges, conditional requests and the headers that caches go by.

use crate::harness::{Layout, Site, find_in, flip, noise};

crate::in_both_layouts!(ranges_and_conditions, a_range_reads_only_its_own_blocks);

fn ranges_and_conditions(layout: Layout) {
    for cache in ["--cache-size=0", "--cache-size=64MiB"] {
        let site = Site::start(layout, &[cache]);
        let photo = noise(1, 200_000);
        let put = site.front.put("/photos/a", &photo);
        let etag = put.field("etag");
        let date = site.front.get(&put.field("url")).header("last-modified").to_owned();
        for path in [put.field("url"), put.field("address")] {
            let get = |headers: &[(&str, &str)]| site.front.get_with(&path, headers);
            for (range, bytes) in [
                ("0-0", 0..1),
                ("65535-131072", 65_535..131_073),
                ("-5", 199_995..200_000),
                ("70000-999999", 70_000..200_000),
            ] {
                let reply =
                    get(&[("range", &format!("bytes={range}")), ("if-range", &etag)]).expect(206);
                assert_eq!(
                    reply.header("content-range"),
                    format!("bytes {}-{}/200000", bytes.start, bytes.end - 1)
                );
                assert!(reply.body == photo[bytes] && reply.header("etag") == etag);
            }
            let past = ("range", "bytes=200000-");
            assert_eq!(
                get(&[past]).expect_problem(416, "range_not_satisfiable").header("content-range"),
                "bytes */200000"
            );
            get(&[past, ("if-match", "\"other\"")]).expect_problem(412, "precondition_failed");
            get(&[("if-unmodified-since", "Sat, 01 Jan 2000 00:00:00 GMT")]).expect(412);
            for stale in ["\"other\"", &format!("W/{etag}"), "Sat, 01 Jan 2000 00:00:00 GMT"] {
                assert!(
                    get(&[("range", "bytes=0-9"), ("if-range", stale)]).expect(200).body == photo
                );
            }
            for known in
                [("if-none-match", &*format!("\"x\", W/{etag}")), ("if-modified-since", &date)]
            {
                let reply = get(&[past, known]).expect(304);
                assert!(
                    reply.header("etag") == etag && reply.headers.contains_key("cache-control")
                );
            }
            let head = site.front.send("HEAD", &path, &[("range", "bytes=0-9")], b"").expect(200);
            assert_eq!([head.header("content-length"), head.header("etag")], ["200000", &etag]);
        }
        let dated = |path: &str| {
            site.front.get_with(path, &[("range", "bytes=0-9"), ("if-range", &date)]).status
        };
        assert_eq!([dated(&put.field("address")), dated(&put.field("url"))], [206, 200]);
        site.front.send("DELETE", &put.field("url"), &[("if-match", "\"other\"")], b"").expect(412);
        site.front.send("DELETE", &put.field("address"), &[("if-match", &etag)], b"").expect(204);
    }
}

fn a_range_reads_only_its_own_blocks(layout: Layout) {
    let site = Site::start(layout, &["--cache-size=0"]);
    let photo = noise(1, 300_000);
    let address = site.front.upload(&photo);
    flip(&site.volume_file(1), find_in(&site.volume_file(1), &photo).unwrap() + 140_000);
    let range = |range: &str| site.front.get_with(&address, &[("range", range)]);
    assert!(range("bytes=0-131071").expect(206).body == photo[..131_072]);
    assert!(range("bytes=196608-").expect(206).body == photo[196_608..]);
    range("bytes=131071-131072").expect_problem(500, "damaged");
}

#[test]
fn an_address_has_one_surrogate_key_and_a_configurable_age() {
    let site = Site::start(Layout::Serve, &["--max-age=1h"]);
    let address = site.front.upload(b"x");
    for spelling in [address.clone(), format!("{}.jpg?utm=1", address.replace("/1/1/", "/01/001/"))]
    {
        let reply = site.front.get(&spelling).expect(200);
        assert_eq!(
            [reply.header("surrogate-key"), reply.header("cache-control")],
            ["1-1", "public, max-age=3600, immutable"]
        );
        assert_eq!(
            [reply.header("content-security-policy"), reply.header("x-content-type-options")],
            ["sandbox", "nosniff"]
        );
    }
}

#[test]
fn an_answer_for_one_site_is_never_good_for_another() {
    let site = Site::start(Layout::Serve, &["--cors-origin=https://a.example,https://b.example/"]);
    let address = site.front.upload(b"x");
    for (origin, is_allowed) in
        [("https://b.example", true), ("https://b.example.evil.test", false), ("", false)]
    {
        for path in [&address, "/blobs/1/99/1"] {
            let reply = site.front.get_with(path, &[("origin", origin)]);
            assert_eq!(
                reply.headers.get("access-control-allow-origin").map(|it| it == origin),
                is_allowed.then_some(true)
            );
            assert_eq!(reply.header("vary"), "Origin");
        }
        let asking = [("origin", origin), ("access-control-request-method", "PUT")];
        assert_eq!(site.front.send("OPTIONS", "/photos/a", &asking, b"").status == 204, is_allowed);
    }
}

/// With its file damaged, a photo can come only from memory.
#[test]
fn haystacks_rule_keeps_only_what_a_browser_reads_from_a_writable_volume() {
    for (policy, expected) in [("all", [200; 4]), ("haystack", [500, 200, 500, 200])] {
        let mut site = Site::start(
            Layout::Serve,
            &["--volume-size=1MiB", &format!("--cache-policy={policy}")],
        );
        let photos = [1 << 20, 100, 101, 102].map(|bytes| noise(bytes as u64, bytes));
        let mut addresses: Vec<String> =
            photos[..3].iter().map(|photo| site.front.upload(photo)).collect();
        site.stop();
        site.resume();
        addresses.push(site.front.upload(&photos[3]));
        for address in &addresses[..2] {
            site.front.get(address).expect(200);
        }
        site.front.get_with(&addresses[2], &[("via", "1.1 cdn")]).expect(200);
        for (address, photo) in addresses.iter().zip(&photos) {
            let file = site.volume_file(crate::harness::volume_of(address));
            flip(&file, find_in(&file, photo).unwrap());
        }
        assert!(
            addresses.iter().map(|address| site.front.get(address).status).eq(expected),
            "{policy}"
        );
    }
}

#[test]
fn a_download_is_saved_under_its_name_and_kept_by_no_cdn() {
    let site = Site::start(Layout::Serve, &[]);
    let plain = site.front.put("/photos/a/cat.jpg?cookie=1", b"x").field("address");
    let named = site.front.put("/photos/b?filename=dog.jpg", b"x").field("address");
    for (url, name) in [
        (format!("{plain}?download"), ""),
        (format!("{named}?download"), "dog.jpg"),
        ("/photos/a/cat.jpg?cookie=1&download".into(), "\"cat.jpg"),
    ] {
        let reply = site.front.get(&url).expect(200);
        let disposition = reply.header("content-disposition");
        assert!(
            disposition.starts_with("attachment") && disposition.contains(name),
            "{disposition}"
        );
        assert_eq!(reply.header("cache-control"), "private, no-cache");
    }
}
