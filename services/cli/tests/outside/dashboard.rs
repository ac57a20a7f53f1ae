//! The dashboard, as an operator uses it.

use std::fs;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;

use crate::harness::pictures::{jpeg_of, quarters};
use crate::harness::{Browser, Layout, SECRET, Site, eventually};
use crate::harness::{Disks, Library, wait_for_stripes};
use crate::harness::{ENTER, client_file};

crate::in_both_layouts!(
    an_operator_logs_in_and_marks_a_volume,
    tokens_keys_and_buckets_are_made_and_ended
);

fn an_operator_logs_in_and_marks_a_volume(layout: Layout) {
    let site = Site::start(layout, &[]);
    let browser = Browser::start();
    let mut links = vec![site.run(&["login"]).trim().to_owned()];
    if layout == Layout::Serve {
        eventually("it has greeted", || site.processes[0].log().contains("#login="));
        links.extend(
            site.processes[0]
                .log()
                .split_whitespace()
                .find(|word| word.contains("#login="))
                .map(str::to_owned),
        );
    }
    for link in links {
        browser.visit(&link);
        browser.wait_for_text("each has only one copy");
        browser.press("Log out");
        browser.visit(&link);
        browser.wait_for_text("has been used");
    }
    browser.fill("Token", &format!("{SECRET}{ENTER}"));
    browser.wait_for_text("Put your first photo in");
    browser.wait_for_text(&format!("{}/photos/cat.jpg", site.front.url));
    site.front.upload(b"x");
    browser.wait_for(0, "pre");

    browser.wait_for_text("−2 min");
    browser.wait_for_text("100%");
    eventually("a chart has a point", || browser.count(".curve:not([points=''])") == 3);
    let place = browser.run("const chart = document.querySelector('.chart'); chart.scrollIntoView(); return chart.getBoundingClientRect()", json!([]));
    let [x, y] = ["x", "y"].map(|axis| place[axis].as_f64().unwrap() + 40.0);
    browser.devtools("Input.dispatchMouseEvent", json!({"type": "mouseMoved", "x": x, "y": y}));
    browser.wait_for(1, "circle.mark");

    browser.press("Volumes");
    browser.press("Make read-only");
    browser.wait_for_text("Make writable");
    assert_eq!(site.volume(1)["state"], "read-only");
    browser.press("Nodes");
    browser.wait_for_text("Caches");
    browser.press("Make read-only");
    browser.wait_for_text("up, read-only");
    browser.press("Overview");
    browser.wait_for_text("Uploads are refused");

    let loaded =
        "return performance.getEntriesByType('resource').map(it => new URL(it.name).origin)";
    assert!(
        browser.run(loaded, json!([])).as_array().unwrap().iter().all(|it| *it == site.admin.url)
    );
    assert_eq!(browser.devtools("Storage.getCookies", json!({}))["cookies"], json!([]));
}

fn tokens_keys_and_buckets_are_made_and_ended(layout: Layout) {
    let site = Site::start(layout, &[]);
    let browser = Browser::at_dashboard(&site.admin.url);
    browser.press("Buckets");
    browser.fill("Name of a new bucket", &format!("albums{ENTER}"));
    browser.press("Settings of albums");
    browser.fill("Keep old versions", "On");
    browser.fill("Quota in GiB", "2");
    for it in ["anyone may read", "old versions last 30 days", "any site may read"].iter() {
        browser.press(&format!("Fill in: {it}"));
    }
    let root = site.front.s3();
    for (label, setting, text) in [
        ("versioning", "versioning", "Enabled"),
        ("the policy", "policy", "GetObject"),
        ("the lifecycle", "lifecycle", ">30<"),
        ("the CORS rules", "cors", "GET"),
    ] {
        browser.press(&format!("Save {label}"));
        eventually(setting, || {
            String::from_utf8_lossy(&root.get(&format!("/albums?{setting}")).body).contains(text)
        });
    }
    browser.press("Save the quota");
    browser.press("Close");
    browser.wait_for_text("of 2 GiB");
    browser.press("Settings of albums");
    assert!(browser.value_of("Policy").contains("GetObject"));
    browser.act_on("//textarea", "clear", json!({}));
    browser.press("Save the policy");
    eventually("the policy is gone", || root.get("/albums?policy").status == 404);
    browser.press("Close");
    browser.press("Delete albums");
    browser.press("Yes");
    eventually("the bucket is gone", || root.get("/albums").status == 404);

    browser.press("Access");
    browser.fill("Name", &format!("<b>gallery{ENTER}"));
    browser.wait_for_text("The new token");
    let bearer = format!("Bearer {}", browser.value_of("Token"));
    let list = || site.front.get_with("/photos", &[("authorization", &bearer)]).status;
    eventually("the token works", || list() == 200);
    browser.press("Close");
    browser.press("Revoke <b>gallery");
    browser.press("Yes");
    eventually("the token has ended", || list() == 401);

    browser.press("Make an S3 key");
    browser.wait_for_text("The new S3 key");
    let user = root.with_key(&browser.value_of("Access key"), &browser.value_of("Secret key"));
    user.get("/").expect(200);
    browser.press("Close");
    browser.press("Revoke");
    browser.press("Yes");
    eventually("the key has ended", || user.get("/").status == 403);
}

/// With `HAYLOFT_SCREENSHOTS=FOLDER`, it also saves a picture of each.
#[test]
fn every_page_fits_a_phone_and_passes_axe() {
    let disks = Disks::start(3, &["--erasure=2+1", "--warm-after=0s"]);
    let site = &disks.site;
    let axe = client_file("node_modules/axe-core/axe.min.js");
    let browser = Browser::at_dashboard(&site.admin.url);
    browser.command("/execute/sync", json!({"script": axe, "args": []}));
    let judge = |name: &str| {
        for (width, scheme) in [(1280, "light"), (360, "dark")] {
            browser.devtools(
                "Emulation.setDeviceMetricsOverride",
                json!({"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false}),
            );
            browser.devtools(
                "Emulation.setEmulatedMedia",
                json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]}),
            );
            let faults = browser.run("
                const wide = [document.documentElement, ...document.querySelectorAll('dialog')].filter(it => it.scrollWidth > it.clientWidth);
                return [...wide.map(it => `${it.tagName} is too wide`), ...(await axe.run()).violations.map(it => `${it.id}: ${it.nodes[0].html}`)]", json!([]));
            if let Ok(folder) = std::env::var("HAYLOFT_SCREENSHOTS") {
                let picture = browser.devtools("Page.captureScreenshot", json!({}));
                fs::write(
                    format!("{folder}/{name}-{width}.png"),
                    BASE64_STANDARD.decode(picture["data"].as_str().unwrap()).unwrap(),
                )
                .unwrap();
            }
            assert_eq!(faults, json!([]), "{name} at {width}");
        }
    };
    let tour = |state: &str, texts: [&str; 8]| {
        for (page, text) in
            ["Overview", "Photos", "Trash", "Buckets", "Access", "Nodes", "Volumes", "Stripes"]
                .into_iter()
                .zip(texts)
        {
            browser.press(page);
            browser.wait_for_text(text);
            judge(&format!("{page}-{state}"));
        }
    };
    tour(
        "empty",
        [
            "first photo",
            "nothing here",
            "is empty",
            "native keys",
            "none yet",
            "Caches",
            "Scrub",
            "No volume",
        ],
    );

    Library::fill(&site.front, 50);
    wait_for_stripes(&site.admin, 1);
    let long = "a-name-that-goes-on-".repeat(8).replace('-', "_");
    for name in [&*long, "cat.jpg", "deleted/dog.jpg"] {
        site.front.put(&format!("/photos/!{name}?cookie=1"), &jpeg_of(&quarters(640, 480), |_| ()));
    }
    site.run(&["rm", "!deleted/dog.jpg"]);
    site.run(&["token", "create", &long]);
    site.run(&["s3", "key", "create", "gallery"]);
    site.front.s3().put(&format!("/{}", "b".repeat(63)), "");
    tour(
        "full",
        ["for each byte", "cat.jpg", "dog.jpg", "bbb", "gallery", "Caches", "striped", "2+1"],
    );
    for (page, opener, text) in [
        ("Photos", format!("!{long}"), "image/jpeg"),
        ("Buckets", format!("Settings of {}", "b".repeat(63)), "Quota"),
    ] {
        browser.press(page);
        browser.press(&opener);
        browser.wait_for_text(text);
        judge(&format!("{page}-dialog"));
        browser.press("Close");
    }
    browser.press("Log out");
    browser.wait_for_text("hayloft login");
    judge("Login");
}

#[test]
fn it_shows_each_stripe_and_what_it_can_lose() {
    let disks = Disks::start(3, &["--erasure=2+1", "--warm-after=0s"]);
    Library::fill(&disks.site.front, 50);
    let stripe = wait_for_stripes(&disks.site.admin, 1).remove(0);
    let browser = Browser::at_dashboard(&disks.site.admin.url);
    browser.wait_for_text("bytes on disk for each byte of photos");
    browser.act_on("//a[.='Stripes']", "click", json!({}));
    browser.wait_for_text(stripe["id"].as_str().unwrap());
    browser.wait_for_text("1 of 1");
    disks.lose(0);
    browser.wait_for_text("0 of 1");
}
