//! A wall clock that is wrong.

use std::time::Duration;

use crate::harness::{FakeClock, Layout, Site, eventually};

fn start(clock: &FakeClock) -> Site {
    let mut site = Site::new(Layout::Serve, &[], None);
    site.processes[0].launcher = clock.launcher();
    site.resume();
    site
}

#[test]
fn a_jump_ahead_ends_nothing_until_it_is_trusted() {
    let clock = FakeClock::new();
    let mut site = start(&clock);
    let month = site.front.put("/photos/month?ttl=30d", b"x").field("url");
    let trashed = site.front.upload(b"x");
    site.front.call("DELETE", &trashed).expect(204);
    clock.shift("+400d");
    for _ in ["running", "restarted"] {
        assert!(site.wait_for_health("degraded").contains("has jumped"));
        std::thread::sleep(Duration::from_secs(2));
        site.stop();
        site.resume();
    }
    site.run(&["directory", "rebuild"]);
    clock.shift("+0");
    site.wait_for_health("ok");
    site.front.assert_serves(&month, b"x");
    site.front.call("POST", &trashed.replace("blobs", "trash")).expect(200);

    clock.shift("+400d");
    let store = site.admin.json("/admin/nodes")["nodes"][0]["id"].take();
    site.run(&["node", "trust-clock", store.as_str().unwrap()]);
    site.wait_for_health("ok");
    eventually("the expired photo is ended", || site.volume(1)["needles"] == 1);
}

#[test]
fn a_photo_stored_after_a_step_back_is_not_taken_for_the_one_before() {
    let clock = FakeClock::new();
    let site = start(&clock);
    let url = "/photos/a?cookie=1";
    site.front.put(url, b"old");
    let since = site.front.get(url).header("last-modified").to_owned();
    clock.shift("-1h");
    site.front.put(url, b"new").expect(200);
    site.front.get_with(url, &[("if-modified-since", &since)]).expect(200);
    clock.shift("+0");
    site.front.get_with(url, &[("if-modified-since", &since)]).expect(200);
}
