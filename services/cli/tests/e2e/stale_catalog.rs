//! A catalog that is an old copy with its log, is empty, or has not yet been compared with the Stores.

use std::collections::BTreeMap;
use std::fs;

use crate::harness::{Api, Cluster, Layout, Shape, Site, eventually, find_in};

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
    let old = site.copy_catalog();
    site.resume();
    site.front.put(&url("replaced"), b"second").expect(200);
    site.front.put(&url("new"), b"second").expect(201);
    site.front.call("DELETE", &url("deleted")).expect(204);
    site.stop();
    site.put_back_catalog(&old);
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
    cluster.caches[0].process.kill();
    cluster.lose_every_log();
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
fn an_idle_directory_leaves_its_files_alone_once_its_log_has_expired() {
    let site = Site::start(Layout::Serve, &["--sweep-interval=1s", "--trash=0"]);
    let name = "the-name-of-a-photo-that-is-to-be-forgotten";
    let url = site.front.put(&format!("/photos/{name}"), b"x").field("url");
    site.front.call("DELETE", &url).expect(204);
    let files = || {
        let all = ["directory", "log"].map(|name| fs::read_dir(site.data.join(name)).unwrap());
        let stamp =
            |file: fs::DirEntry| Some((file.path(), file.metadata().ok()?.modified().ok()?));
        BTreeMap::from_iter(all.into_iter().flatten().flatten().filter_map(stamp))
    };
    eventually("the files rest for several seconds", || {
        let before = files();
        std::thread::sleep(std::time::Duration::from_secs(5));
        files() == before
    });
    let mut logged = files().into_keys().filter(|it| it.starts_with(site.data.join("log")));
    assert_eq!(logged.find(|file| find_in(file, name.as_bytes()).is_some()), None);
}
