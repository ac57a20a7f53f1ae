//! Requests that meet each other.

use crate::harness::{Cluster, Layout, Shape, Site, noise};

#[test]
fn a_conditional_put_and_a_delete_never_both_take_the_same_photo() {
    let site = Site::start(Layout::Serve, &[]);
    for round in 0..90 {
        let url = format!("/photos/{round}?cookie=1");
        let first = site.front.put(&url, b"one").json();
        let condition = [("if-match", first["etag"].as_str().unwrap())];
        let (target, terms) = match round % 3 {
            0 => (&*url, &condition[..]),
            1 => (first["address"].as_str().unwrap(), &condition[..]),
            _ => (&*url, &[][..]),
        };
        let (put, deleted) = std::thread::scope(|scope| {
            let put = scope.spawn(|| site.front.send("PUT", &url, &condition, b"two").status);
            let deleted = site.front.send("DELETE", target, terms, b"").status;
            (put.join().unwrap(), deleted)
        });
        let outcome = (put, deleted, site.front.get(&url).status);
        let is_in_order = match outcome {
            (412, 204, 404) => true,
            (200, 404 | 412, 200) => !terms.is_empty(),
            (200, 204, 404) => terms.is_empty(),
            _ => false,
        };
        assert!(is_in_order, "round {round}: {outcome:?}");
    }
}

#[test]
fn a_url_just_returned_works_at_another_cache() {
    let directory_flags = &["--replicas=1"];
    let cluster =
        Cluster::start(Shape { stores: 1, caches: 2, directory_flags, ..Shape::default() });
    let [one, other] = [0, 1].map(|at| cluster.caches[at].api());
    let old = one.put("/photos/a", b"first").field("url");
    other.assert_serves(&old, b"first");
    one.call("DELETE", &old).expect(204);
    other.assert_serves(&one.put("/photos/a", b"second").field("url"), b"second");
    let recookied = one.send("PUT", "/photos/a?cookie=7", &[("if-match", "*")], b"third");
    other.assert_serves(&recookied.field("url"), b"third");
}

#[test]
fn a_backup_finishes_while_large_blobs_are_replaced() {
    let site = Site::start(Layout::Serve, &["--trash=0", "--sweep-interval=1s"]);
    let blob = noise(1, (8 << 20) + 1);
    let urls = ["/photos/a?cookie=1", "/photos/b?cookie=1"];
    for url in &urls {
        _ = site.front.put(url, &blob).expect(201);
    }
    std::thread::scope(|scope| {
        let backup = scope.spawn(|| site.run(&["backup", "safe"]));
        for url in urls.iter().cycle().take(40).take_while(|_| !backup.is_finished()) {
            site.front.put(url, &blob).expect(200);
        }
    });
    let mut restored = Site::new(Layout::Serve, &[], Some(&site.scratch.path().join("safe")));
    restored.resume();
    for url in &urls {
        restored.front.assert_serves(url, &blob);
    }
}
