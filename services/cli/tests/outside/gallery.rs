//! Photos in the dashboard.

use std::fs;
use std::process::Command;

use serde_json::json;

use crate::harness::pictures::{jpeg_of, quarters};
use crate::harness::{Browser, Layout, Relay, Site, eventually, noise};

crate::in_both_layouts!(
    photos_are_dropped_shown_shared_deleted_and_restored,
    a_bucket_shows_its_versions
);

const MARKUP: &str = "<img src=x onerror=alert(1)>&amp;#?%.jpg";

fn photos_are_dropped_shown_shared_deleted_and_restored(layout: Layout) {
    let site = Site::start(layout, &[]);
    let browser = Browser::at_dashboard(&site.admin.url);
    let folder = site.scratch.path().join("trip");
    let photo = jpeg_of(&quarters(640, 320), |_| ());
    fs::create_dir_all(folder.join("day 1")).unwrap();
    for name in ["é.jpg", MARKUP, "day 1/dog.jpg"].iter() {
        fs::write(folder.join(name), &photo).unwrap();
    }
    browser.press("Photos");
    browser.wait_for_text("nothing here");
    for kind in ["dragEnter", "dragOver", "drop"] {
        let data = json!({"items": [], "files": [folder], "dragOperationsMask": 1});
        browser.devtools(
            "Input.dispatchDragEvent",
            json!({"type": kind, "x": 600, "y": 400, "data": data}),
        );
    }
    browser.wait_for_text("3 of 3 uploaded.");
    browser.press("trip");
    browser.wait_for(2, ".tiles canvas");
    browser.press("day 1");
    browser.wait_for_text("dog.jpg");
    browser.type_in("//input[@type='file']", folder.join("day 1/dog.jpg").to_str().unwrap());
    browser.wait_for_text("is here already");
    browser.press("trip");

    browser.press(MARKUP);
    browser.wait_for(1, "dialog canvas");
    browser.wait_for_text("image/jpeg");
    assert_eq!(browser.count("main img, dialog img"), 0);
    browser.press("Share");
    for (label, route) in [("Link, for", "/blobs/"), ("Link until", "/shared/")] {
        let link = browser.value_of(label);
        site.front.assert_serves(&link[link.find(route).unwrap()..], &photo);
    }
    browser.press("Next photo");
    browser.wait_for_text("trip/é.jpg");
    browser.press("Close");

    browser.devtools(
        "Browser.setDownloadBehavior",
        json!({"behavior": "allow", "downloadPath": site.scratch.path()}),
    );
    browser.fill("Select all", " ");
    browser.press("Download the selection");
    eventually("it is saved", || site.scratch.path().join("trip.zip").exists());
    assert!(
        Command::new("python3")
            .args(["-m", "zipfile", "-e", "trip.zip", "out"])
            .current_dir(site.scratch.path())
            .status()
            .unwrap()
            .success()
    );
    for name in ["é.jpg", "day 1/dog.jpg"].iter() {
        assert!(fs::read(site.scratch.path().join("out").join(name)).unwrap() == photo)
    }

    browser.fill("Select é.jpg", " ");
    browser.press("Delete the selection");
    browser.wait_for_text("Delete 2 photos");
    browser.press("Yes");
    browser.wait_for_text("2 of 2 deleted");
    assert_eq!(site.front.list("/photos", "key"), ["trip/é.jpg"]);
    browser.press("Trash");
    browser.wait_for_text("Gone in");
    browser.wait_for(2, ".tiles canvas");
    browser.fill("Select all", " ");
    browser.press("Restore the selection");
    browser.wait_for_text("The trash is empty");
    assert_eq!(site.front.list("/photos", "key").len(), 3);
}

fn a_bucket_shows_its_versions(layout: Layout) {
    let site = Site::start(layout, &[]);
    let browser = Browser::at_dashboard(&site.admin.url);
    let s3 = site.front.s3();
    s3.put("/albums", "");
    s3.set_versioning("albums", "Enabled");
    s3.send("PUT", "/albums/cat.jpg", &[("x-amz-meta-camera", "<i>Box</i>")], b"old").expect(200);
    s3.put("/albums/cat.jpg", "newer");
    browser.press("Buckets");
    browser.press("albums");
    browser.press("cat.jpg");
    browser.wait_for_text("5 B, current");
    browser.act_on("//dialog//li/button", "click", json!({}));
    browser.wait_for_text("<i>Box</i>");
    browser.press("Delete");
    browser.press("Yes");
    browser.wait_for_text("1 of 1 deleted");
    assert_eq!(s3.get("/albums?versions").texts("Size"), ["5"]);
}

#[test]
fn an_upload_outlasts_a_lost_connection_and_a_restart() {
    let mut site = Site::start(Layout::Serve, &[]);
    let relay = Relay::breaking(site.admin.url["http://".len()..].parse().unwrap(), 7 << 20);
    let browser = Browser::at_dashboard(&relay.url());
    let file = site.scratch.path().join("film.bin");
    let film = noise(1, 23 << 20);
    fs::write(&file, &film).unwrap();
    browser.press("Photos");
    browser.wait_for_text("nothing here");
    site.kill();
    browser.type_in("//input[@type='file']", file.to_str().unwrap());
    browser.wait_for_text("Waiting for the connection");
    site.resume();
    browser.wait_for_text("1 of 1 uploaded.");
    assert!(site.command(&["get", "film.bin"]).stdout == film);
}

/// `HAYLOFT_FOLDER=100000` tries a larger one.
#[test]
fn a_large_folder_is_shown_a_page_at_a_time() {
    let site = Site::start(Layout::Serve, &[]);
    let thousands = std::env::var("HAYLOFT_FOLDER").map_or(1000, |it| it.parse().unwrap()) / 1000;
    let photo = jpeg_of(&quarters(16, 16), |_| ());
    for thousand in 0..thousands {
        let keys = Vec::from_iter((0..1000).map(|n| format!("{thousand:03}{n:03}.jpg")));
        let parts = Vec::from_iter(
            keys.iter().flat_map(|key| [("key", "", key.as_bytes()), ("file", "f", &photo[..])]),
        );
        site.front.post_form("/batch", &parts).expect(201);
    }
    let browser = Browser::at_dashboard(&site.admin.url);
    let began = std::time::Instant::now();
    browser.press("Photos");
    eventually("the first rows show", || browser.count(".tiles canvas") >= 20);
    println!("the first rows took {:?}", began.elapsed());
    assert!(browser.count(".tiles li") == 120 && browser.count(".tiles li:last-child canvas") == 0);
    browser.press("Next page");
    browser.wait_for_text("000239.jpg");
    browser.fill("Name starts with", "00099");
    browser.wait_for(10, ".tiles canvas");
}
