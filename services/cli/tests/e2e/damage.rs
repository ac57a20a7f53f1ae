//! Rot in the only copy: what readers, the scrubber and the offline tools make of it.

use std::fs;

use serde_json::Value;

use crate::harness::pictures::{jpeg_of, quarters};
use crate::harness::{Layout, Site, eventually, find_in, flip, noise};

crate::in_both_layouts!(the_scrubber_finds_rot_and_readers_get_an_error);

fn the_scrubber_finds_rot_and_readers_get_an_error(layout: Layout) {
    let site = Site::start(layout, &["--scrub-interval=1s", "--cache-size=0"]);
    let photo = noise(1, 100_000);
    let hit = site.front.put("/photos/hit", &photo);
    let spared = site.front.upload(b"spared");
    flip(&site.volume_file(1), find_in(&site.volume_file(1), &photo).unwrap() + 99_999);

    site.wait_for_health("critical");
    assert!(site.run(&["status"]).contains("has 1 damaged needle"));
    for path in [hit.field("url"), hit.field("address")] {
        site.front.get(&path).expect_problem(500, "damaged");
    }
    site.front.assert_serves(&spared, b"spared");
    site.run(&["rm", "hit", "--purge"]);
    site.wait_for_health("ok");
}

#[test]
fn a_scrub_goes_on_where_it_stopped() {
    let mut site = Site::start(Layout::Serve, &["--scrub-interval=30d"]);
    let photos: Vec<Vec<u8>> = (0..12).map(|seed| noise(seed, 1 << 20)).collect();
    for photo in &photos {
        drop(site.front.upload(photo));
    }
    site.stop();
    let bookmark = site.data.join("scrub.json");
    fs::write(&bookmark, r#"{"pass_began": 1}"#).unwrap();
    site.store().arguments.push("--scrub-rate=1MiB".into());
    site.resume();
    let offset = || {
        let saved: Value = serde_json::from_slice(&fs::read(&bookmark).unwrap()).unwrap();
        saved["place"][1]["offset"].as_u64()
    };
    eventually("it is part of the way", || offset() > Some(1 << 20));
    site.kill();

    for photo in [&photos[0], &photos[11]] {
        flip(&site.volume_file(1), find_in(&site.volume_file(1), photo).unwrap() + 100);
    }
    site.store().arguments.pop();
    site.resume();
    let damaged = || site.volume(1)["replicas"][0]["damaged_needles"].clone();
    eventually("the pass has ended", || offset().is_none());
    assert_eq!(damaged(), 1, "only the photo after the bookmark was read");
    site.run(&["volume", "scrub", "1"]);
    eventually("a whole scrub finds both", || damaged() == 2);
}

#[test]
fn damage_that_hides_a_stored_size_costs_no_other_size() {
    let mut site = Site::start(Layout::Serve, &["--cache-size=0"]);
    let photo = jpeg_of(&quarters(320, 160), |_| ());
    let hit = site.front.put("/photos/hit?sizes=thumb", &photo).expect(201).field("address");
    let healthy = site.front.upload(&photo);
    site.stop();
    let bytes = fs::read(site.volume_file(1)).unwrap();
    let thumb_header = memchr::memmem::find_iter(&bytes, b"HAYN\x01").nth(1).unwrap();
    flip(&site.volume_file(1), thumb_header as u64 + 9);
    fs::remove_file(site.data.join("volumes/1.idx")).unwrap();

    site.resume();
    site.front.get(&format!("{hit}/thumb")).expect_problem(500, "damaged");
    site.front.assert_serves(&hit, &photo);
    site.front.get(&format!("{hit}/small")).expect(200);
    for address in [healthy, site.front.upload(&photo)] {
        site.front.get(&format!("{address}/thumb")).expect(200);
        site.front.get(&format!("{address}/unheard-of")).expect(404);
    }
}

#[test]
fn one_ruined_volume_stops_no_other() {
    let mut site = Site::start(Layout::Serve, &["--volume-size=1MiB"]);
    let lost = site.front.upload(&noise(1, 1 << 20));
    let kept = site.front.upload(b"kept");
    site.stop();
    fs::write(site.volume_file(1), noise(2, 50_000)).unwrap();
    assert_eq!(site.command(&["fsck", "data"]).status.code(), Some(8));
    site.resume();
    site.front.get(&lost).expect(503);
    site.front.assert_serves(&kept, b"kept");
    site.front.upload(b"new");
    assert!(site.wait_for_health("critical").contains("volume 1 "));
}

#[test]
fn fsck_reports_by_exit_code_and_changes_nothing_unless_asked() {
    let mut site = Site::start(Layout::Serve, &[]);
    let file = site.volume_file(1);
    let photo = noise(1, 9000);
    let hit = site.front.put("/photos/hit", &photo).field("address");
    let kept = site.front.put("/photos/kept", b"kept").field("url");
    assert_eq!(site.command(&["fsck", "data"]).status.code(), Some(8), "it is in use");
    site.stop();
    let fsck = |flags: &[&str], code: i32, says: &str| {
        let before = fs::read(&file).unwrap();
        let output = site.command(&[&["fsck", "data"], flags].concat());
        assert_eq!(output.status.code(), Some(code), "{output:?}");
        assert!(String::from_utf8_lossy(&output.stdout).contains(says), "{output:?}");
        assert!(!flags.is_empty() || fs::read(&file).unwrap() == before);
    };
    fsck(&[], 0, "2 needle(s) checked");

    flip(&file, 30);
    fs::write(&file, [fs::read(&file).unwrap(), vec![7; 99]].concat()).unwrap();
    fsck(&[], 1, "the last 99 bytes");
    fsck(&["--repair"], 1, "1 of 2 superblocks");
    fsck(&["--json"], 0, "\"clean\"");

    flip(&file, find_in(&file, &photo).unwrap());
    fsck(&[], 4, "needle 1 is damaged");
    let listing = site.run(&["volume", "inspect", "data/volumes/1.hay", "--records"]);
    let line_of = |key: &str| listing.lines().find(|line| line.ends_with(key)).unwrap();
    assert!(
        line_of("\"hit\"").contains("damaged") && line_of("\"kept\"").contains(" ok "),
        "{listing}"
    );
    fsck(&["--repair", "--accept-loss"], 4, "mended");
    fsck(&[], 0, "1 needle(s) checked");

    site.resume();
    site.wait_for_health("ok");
    site.front.get(&hit).expect(404);
    site.front.assert_serves(&kept, b"kept");
}

#[test]
fn fsck_forgets_no_hidden_photo_that_another_file_can_supply() {
    let mut site = Site::start(Layout::Serve, &["--cache-size=0"]);
    let photo = noise(1, 9000);
    let address = site.front.upload(&photo);
    site.front.upload(b"a later photo");
    site.stop();
    let file = site.volume_file(1);
    let set_aside = file.with_extension("removed");
    fs::copy(&file, &set_aside).unwrap();
    let header = find_in(&file, &photo).unwrap() - 60;
    flip(&file, header);
    fs::remove_file(file.with_extension("idx")).unwrap();

    let data = site.data.to_str().unwrap().to_owned();
    let said = site.command(&["fsck", "--repair", "--accept-loss", &data]);
    let said = String::from_utf8(said.stdout).unwrap();
    assert!(said.contains("1 of its damaged photos can be had"), "{said}");
    site.resume();
    site.front.get(&address).expect_problem(500, "damaged");
    site.stop();

    fs::remove_file(set_aside).unwrap();
    site.command(&["fsck", "--repair", "--accept-loss", &data]);
    site.resume();
    site.front.get(&address).expect(404);
}
