//! The dashboard says what is so.

use std::fs;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;

use crate::harness::pictures::{jpeg_of, quarters};
use crate::harness::{
    Api, Browser, Cluster, Disks, Layout, Library, Postgres, Process, Shape, Site, eventually,
    find_in, flip, fresh_address, noise, volume_of,
};

fn text_of(browser: &Browser) -> String {
    browser.run("return document.body.innerText", json!([])).as_str().unwrap().to_owned()
}

fn session_of(browser: &Browser) -> String {
    let script = "return sessionStorage.getItem('hayloft-session')";
    browser.run(script, json!([])).as_str().unwrap().to_owned()
}

fn status_with(api: &Api, session: &str, path: &str) -> u16 {
    api.get_with(path, &[("authorization", &format!("Bearer {session}"))]).status
}

/// With `HAYLOFT_SCREENSHOTS=FOLDER`.
fn save_picture(browser: &Browser, name: &str) {
    if let Ok(folder) = std::env::var("HAYLOFT_SCREENSHOTS") {
        let picture = browser.devtools("Page.captureScreenshot", json!({}));
        let bytes = BASE64_STANDARD.decode(picture["data"].as_str().unwrap()).unwrap();
        fs::write(format!("{folder}/{name}.png"), bytes).unwrap();
    }
}

#[test]
fn logging_out_ends_the_session_at_every_directory_and_cache() {
    let postgres = Postgres::start();
    let shape = Shape {
        stores: 1,
        caches: 1,
        database: &[postgres.address],
        directory_flags: &["--replicas=1"],
        ..Shape::default()
    };
    let cluster = Cluster::start(shape);
    let [here, there] = [0, 1].map(|at| cluster.directories[at].api());
    let browser = Browser::at_dashboard(&here.url);
    let session = session_of(&browser);
    let statuses = || {
        [(&here, "/admin/status"), (&there, "/admin/status"), (&cluster.front(), "/photos")]
            .map(|(api, path)| status_with(api, &session, path))
    };
    assert_eq!(statuses(), [200; 3]);
    browser.press("Log out");
    browser.wait_for_text("hayloft login");
    assert_eq!(statuses(), [401; 3]);

    // With the database away, one can still log in, and is told that a logout has not counted.
    cluster.directories[0].set_cut_off(true);
    let browser = Browser::at_dashboard(&here.url);
    browser.press("Log out");
    browser.wait_for_text("has not ended the session");
}

#[test]
fn a_link_names_the_host_that_the_page_was_opened_at() {
    let scratch = tempfile::tempdir().unwrap();
    let admin = fresh_address();
    let data = format!("--data={}", scratch.path().join("data").display());
    let mut serve =
        Process::new(scratch.path(), &["serve", &data, &format!("--admin-listen={admin}")]);
    let free = std::net::TcpListener::bind("0.0.0.0:0").unwrap().local_addr().unwrap();
    serve.address = free;
    serve.start();
    let front = Api::new(&format!("http://{}:{}", admin.ip(), free.port()));
    front.put("/photos/cat.jpg", b"cat").expect(201);

    let browser = Browser::at_dashboard(&format!("http://{admin}"));
    browser.press("Photos");
    browser.press("cat.jpg");
    browser.press("Share");
    for label in ["Link, for", "Link until"] {
        let link = browser.value_of(label);
        let path = link.strip_prefix(&front.url).unwrap_or_else(|| panic!("{label}: {link}"));
        front.assert_serves(path, b"cat");
    }
    browser.wait_for_text("works only on the machine that runs Hayloft");
    save_picture(&browser, "share");
}

#[test]
fn a_dead_disk_stays_in_view_and_photos_on_one_disk_are_not_called_safe() {
    let mut disks = Disks::start(3, &["--repair-after=1s"]);
    Library::fill(&disks.site.front, 40);
    let browser = Browser::at_dashboard(&disks.site.admin.url);
    browser.wait_for_text("their copies share a disk");
    save_picture(&browser, "one-disk");
    disks.lose(2);
    browser.wait_for_text("no volume depends on it now");
    disks.site.stop();
    disks.site.resume();
    browser.wait_for_text("2 of 3 up");
    browser.wait_for_text("no volume depends on it now");
    save_picture(&browser, "dead-disk");
    browser.press("Nodes");
    browser.wait_for_text("not known");
}

#[test]
fn folders_on_one_file_system_show_its_capacity_once() {
    let disks = Disks::start(2, &[]);
    disks.site.wait_for_health("ok");
    let whole = disks.site.admin.json("/admin/nodes")["nodes"][0]["total_bytes"].take();
    let browser = Browser::at_dashboard(&disks.site.admin.url);
    browser.wait_for_text("2 of 2 up");
    let shown = browser.run("return document.querySelector('.cards progress').max", json!([]));
    assert_eq!(shown.as_f64(), whole.as_f64());
}

#[test]
fn damaged_and_lost_photos_are_not_called_safe_nor_their_trash_empty() {
    let mut site = Site::start(Layout::Separate, &["--cache-size=0"]);
    let photo = noise(1, 5000);
    let address = site.front.upload(&photo);
    site.front.call("DELETE", &site.front.upload(b"deleted")).expect(204);
    let volume = volume_of(&address);
    let file = site.volume_file(volume);
    flip(&file, find_in(&file, &photo).unwrap() + 100);
    site.front.get(&address).expect(500);
    let browser = Browser::at_dashboard(&site.admin.url);
    browser.wait_for_text("1 damaged needle");

    site.store().kill();
    browser.press("Trash");
    browser.wait_for_text("cannot be listed now");
    assert!(!text_of(&browser).contains("is empty"));

    fs::remove_file(file).unwrap();
    site.resume();
    let write_off = format!("/admin/volumes/{volume}/write-off");
    eventually("it is written off", || site.admin.call("POST", &write_off).status == 204);
    browser.press("Overview");
    browser.wait_for_text("Some photos have been lost");
    assert!(!text_of(&browser).contains("Put your first photo in"));
    browser.press("Volumes");
    browser.wait_for_text("written off");
    assert!(site.run(&["status"]).contains("written off"));
    assert!(site.complaint(&["volume", "scrub", &volume.to_string()]).contains("written off"));
}

#[test]
fn an_item_of_lost_and_found_is_restored_or_purged() {
    let site = Site::with_unrecorded(&["<b>wanted", "unwanted"]);
    let browser = Browser::at_dashboard(&site.admin.url);
    browser.press("Lost-and-found");
    browser.wait_for_text("whether its upload was acknowledged");
    browser.press("Purge unwanted");
    browser.press("Yes");
    browser.wait_for(1, "tbody tr");
    browser.press("Restore <b>wanted");
    browser.press("Restore");
    browser.wait_for_text("There is nothing here");
    assert_eq!(site.front.list("/photos", "key"), ["<b>wanted"]);
}

#[test]
fn the_trash_shows_its_size_and_can_be_emptied() {
    let site = Site::start(Layout::Serve, &[]);
    for (key, bytes) in [("film", 9 << 20), ("cat", 1 << 20)] {
        let url = site.front.put(&format!("/photos/{key}"), &noise(1, bytes)).field("url");
        site.front.call("DELETE", &url).expect(204);
    }
    let browser = Browser::at_dashboard(&site.admin.url);
    browser.wait_for_text("The trash holds 2 photos of 10 MiB");
    browser.press("Trash");
    browser.wait_for_text("The trash holds 2 photos of 10 MiB");
    browser.press("Empty the trash");
    browser.wait_for_text("This deletes 2 photos of 10 MiB for good");
    save_picture(&browser, "trash");
    let later = site.front.upload(b"deleted after the question");
    site.front.call("DELETE", &later).expect(204);
    browser.press("Yes");
    browser.wait_for_text("The trash holds 1 photo of 26 B");
    assert_eq!(site.front.list("/trash", "address"), [later]);
}

#[test]
fn the_quota_form_reopens_with_what_was_saved() {
    let site = Site::start(Layout::Serve, &[]);
    site.front.s3().put("/albums", "");
    site.run(&["s3", "bucket", "quota", "albums", "2GiB"]);
    let browser = Browser::at_dashboard(&site.admin.url);
    browser.press("Buckets");
    browser.press("Settings of albums");
    // So near that the list shows both as 2 GiB.
    browser.act_on("//input[@type='number']", "clear", json!({}));
    browser.fill("Quota in GiB", "2.03125");
    browser.press("Save the quota");
    browser.wait_for_text("It is saved");
    browser.press("Close");
    browser.wait_for(0, "dialog");
    browser.press("Settings of albums");
    assert_eq!(browser.value_of("Quota in GiB"), "2.03125");
}

#[test]
fn filling_in_adds_to_what_is_there() {
    let site = Site::start(Layout::Serve, &[]);
    let s3 = site.front.s3();
    s3.put("/albums", "");
    let deny = json!({"Effect": "Deny", "Principal": "*", "Action": "s3:GetObject", "Resource": "arn:aws:s3:::albums/private/*"});
    s3.put("/albums?policy", json!({"Version": "2012-10-17", "Statement": deny}).to_string());
    s3.put("/albums?lifecycle", "<LifecycleConfiguration><Rule><ID>old</ID><Status>Enabled</Status><Filter><Prefix>tmp/</Prefix></Filter><Expiration><Days>7</Days></Expiration></Rule></LifecycleConfiguration>");
    s3.put("/albums?cors", "<CORSConfiguration><CORSRule><AllowedOrigin>https://example.com</AllowedOrigin><AllowedMethod>PUT</AllowedMethod></CORSRule></CORSConfiguration>");
    let browser = Browser::at_dashboard(&site.admin.url);
    browser.press("Buckets");
    browser.press("Settings of albums");
    for (example, label, setting, added, kept) in [
        ("anyone may read", "policy", "policy", "Allow", "private/*"),
        ("old versions last 30 days", "lifecycle", "lifecycle", ">30<", "tmp/"),
        ("any site may read", "CORS rules", "cors", ">GET<", "example.com"),
    ] {
        let saved = || String::from_utf8(s3.get(&format!("/albums?{setting}")).body).unwrap();
        browser.press(&format!("Fill in: {example}"));
        browser.press(&format!("Fill in: {example}"));
        browser.press(&format!("Save the {label}"));
        eventually(setting, || saved().contains(added));
        assert!(saved().contains(kept) && saved().matches(added).count() == 1, "{}", saved());
    }
}

#[test]
fn a_list_says_that_it_is_empty_only_if_it_is() {
    let site = Site::start(Layout::Serve, &[]);
    let s3 = site.front.s3();
    s3.put("/albums", "");
    s3.set_versioning("albums", "Enabled");
    s3.put("/albums/cat.jpg", "cat");
    s3.call("DELETE", "/albums/cat.jpg").expect(204);
    let browser = Browser::at_dashboard(&site.admin.url);
    browser.press("Buckets");
    browser.press("albums");
    browser.wait_for_text("Tick Old versions");

    browser.press("Photos");
    browser.wait_for_text("nothing here");
    let keys = Vec::from_iter((0..121).map(|number| format!("{number:03}.txt")));
    let parts = keys.iter().flat_map(|key| [("key", "", key.as_bytes()), ("file", "f", b"x")]);
    site.front.post_form("/batch", &Vec::from_iter(parts)).expect(201);
    browser.press("Next page");
    browser.fill("Select 120.txt", " ");
    browser.press("Delete the selection");
    browser.press("Yes");
    browser.wait_for_text("000.txt");
    assert!(!text_of(&browser).contains("nothing here"));
}

#[test]
fn a_photo_that_is_replaced_gets_a_new_tile_and_the_others_keep_their_ticks() {
    let site = Site::start(Layout::Serve, &[]);
    let wide = jpeg_of(&quarters(64, 32), |_| ());
    site.front.put("/photos/cat.jpg", &wide);
    site.front.put("/photos/dog.jpg", &wide);
    let browser = Browser::at_dashboard(&site.admin.url);
    browser.press("Photos");
    browser.wait_for(2, "canvas[width='64']");
    browser.fill("Select dog.jpg", " ");
    site.front.put("/photos/cat.jpg", &jpeg_of(&quarters(32, 64), |_| ()));
    browser.wait_for(1, "[title='cat.jpg'] canvas[width='32']");
    assert_eq!(browser.count("[title='dog.jpg'] :checked"), 1);
}
