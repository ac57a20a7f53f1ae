//! A catalog that is an old copy, is empty, or has not yet been compared with the Stores.

use std::fs;

use crate::harness::{Api, Cluster, Layout, Shape, Site, eventually};

crate::in_both_layouts!(no_answer_rests_on_an_old_catalog);

#[track_caller]
fn assert_no_answer(front: &Api, key: &str) {
    let url = format!("/photos/{key}?cookie=1");
    let replies = [
        front.get(&url),
        front.get(&format!("/photos/{key}?cookie=2")),
        front.put(&url, b"intruder"),
        front.send("PUT", &url, &[("if-none-match", "*")], b"intruder"),
        front.post_form("/batch", &[("key", "", key.as_bytes()), ("file", "f", b"intruder")]),
        front.call("DELETE", &format!("{url}&purge=true")),
        front.call("POST", &format!("/sign/photos/{key}")),
        front.call("GET", "/photos"),
        front.call("GET", "/trash"),
    ];
    assert_eq!(replies.map(|reply| reply.status), [503; 9], "{key}");
}

fn no_answer_rests_on_an_old_catalog(layout: Layout) {
    let mut site = Site::start(layout, &[]);
    let url = |key: &str| format!("/photos/{key}?cookie=1");
    for key in ["kept", "replaced", "deleted"] {
        site.front.put(&url(key), b"first").expect(201);
    }
    site.stop();
    let old = fs::read(site.catalog_file()).unwrap();
    site.resume();
    site.front.put(&url("replaced"), b"second").expect(200);
    site.front.put(&url("new"), b"second").expect(201);
    site.front.call("DELETE", &url("deleted")).expect(204);
    site.stop();
    fs::write(site.catalog_file(), old).unwrap();
    site.resume();

    for key in ["replaced", "new", "deleted", "never"] {
        assert_no_answer(&site.front, key);
    }
    site.front.assert_serves(&url("kept"), b"first");
    site.run(&["directory", "rebuild"]);
    assert_eq!(site.front.list("/photos", "key"), ["kept", "new", "replaced"]);
    site.front.assert_serves(&url("replaced"), b"second");
}

#[test]
fn a_new_cache_says_nothing_on_the_word_of_an_emptied_directory() {
    let mut cluster = Cluster::start(Shape { stores: 3, caches: 1, ..Shape::default() });
    let front = cluster.front();
    let address = front.put("/photos/a?cookie=1", b"x").field("address");
    for member in cluster.members() {
        member.process.kill();
    }
    fs::remove_dir_all(&cluster.directories[0].data).unwrap();
    cluster.directories[0].process.start();
    cluster.caches[0].process.spawn();
    eventually("the Cache listens", || front.try_call("GET", "/healthz", b"").is_ok());
    front.get(&address).expect(503);
    assert_no_answer(&front, "a");

    for store in &mut cluster.stores {
        store.process.spawn();
    }
    eventually("it says what to do", || cluster.problems().contains("hayloft directory rebuild"));
    front.get(&address).expect(503);
    assert_no_answer(&front, "a");
}

#[test]
fn an_idle_directory_leaves_its_file_alone() {
    let site = Site::start(Layout::Serve, &["--sweep-interval=1s"]);
    site.front.put("/photos/a", b"x").expect(201);
    eventually("the file rests for several seconds", || {
        let modified = || site.catalog_file().metadata().unwrap().modified().unwrap();
        let before = modified();
        std::thread::sleep(std::time::Duration::from_secs(3));
        modified() == before
    });
}
