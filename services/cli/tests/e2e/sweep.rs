//! The catalog and the needles, parted as a crash between their commits parts them.

use std::fs;

use crate::harness::{Layout, Site, eventually};

crate::in_both_layouts!(the_sweep_mends_both_sides, an_old_catalog_stops_the_sweep);

/// Does `writes`, and then takes the catalog back to before them.
fn behind_the_catalog(site: &mut Site, writes: impl FnOnce(&mut Site)) {
    let before = site.copy_catalog();
    let last = site.processes.len() - 1;
    writes(site);
    site.kill();
    site.put_back_catalog(&before);
    site.processes[last].arguments.push("--sweep-interval=1s".into());
    site.resume();
}

fn the_sweep_mends_both_sides(layout: Layout) {
    let mut site = Site::start(layout, &["--trash=0"]);
    let [kept, deleted] =
        ["/photos/kept", "/photos/deleted"].map(|it| site.front.put(it, b"x").field("url"));
    let blob = site.front.upload(b"blob");
    behind_the_catalog(&mut site, |site| {
        site.front.put("/photos/orphan?cookie=1", b"orphan").expect(201);
        site.front.call("DELETE", &deleted).expect(204);
    });

    eventually("the row is removed", || site.front.list("/photos", "key") == ["kept"]);
    // Stores that run apart may have held more of the log than they do now.
    if matches!(layout, Layout::Separate) {
        let item = || site.admin.json("/admin/lost-and-found")["items"][0].clone();
        eventually("the orphan is in lost-and-found", || item()["key"] == "orphan");
        site.run(&["lost-and-found", "restore", item()["id"].as_str().unwrap()]);
    } else {
        eventually("the orphan is in the trash", || site.front.list("/trash", "key") == ["orphan"]);
        site.run(&["restore", "orphan"]);
    }
    let swept_again = site.front.put("/photos/marker?ttl=3s", b"x").field("address");
    eventually("more passes have run", || site.front.get(&swept_again).status == 404);
    site.front.assert_serves("/photos/orphan?cookie=1", b"orphan");
    site.front.assert_serves(&kept, b"x");
    site.front.assert_serves(&blob, b"blob");
}

fn an_old_catalog_stops_the_sweep(layout: Layout) {
    let mut site = Site::start(layout, &[]);
    site.front.upload(b"x");
    let mut address = String::new();
    behind_the_catalog(&mut site, |site| {
        site.stop();
        site.resume();
        address = site.front.put("/photos/newer", b"newer").field("address");
    });

    assert!(site.wait_for_health("critical").contains("never issued"));
    eventually("the sweep says why", || {
        site.run(&["status"]).contains("sweep fails: it has stopped")
    });
    eventually("a key that it lacks is no 404", || {
        site.front.get("/photos/newer?cookie=1").status == 503
    });
    site.front.assert_serves(&address, b"newer");
    assert_ne!(
        site.front.upload(b"y").rsplit_once('/').unwrap().0,
        address.rsplit_once('/').unwrap().0
    );
}

#[test]
fn an_old_catalog_shows_even_if_it_had_leased_every_id() {
    let mut site = Site::start(Layout::Serve, &["--sweep-interval=1s"]);
    site.front.upload(b"x");
    let backup = site.copy_catalog();
    let address = site.front.put("/photos/newer", b"newer").field("address");
    let revision = || {
        fs::read_to_string(site.data.join("tick.json")).map_or(0, |it| it.trim().parse().unwrap())
    };
    let then: u64 = revision();
    eventually("the Store has saved a later revision", || {
        site.front.put("/photos/busy", b"x");
        revision() > then + 3
    });
    site.kill();
    site.put_back_catalog(&backup);
    site.resume();
    assert!(site.wait_for_health("critical").contains("a later copy"));
    site.front.assert_serves(&address, b"newer");
}
