//! The dashboard, as an operator uses it.

use std::fs;

use serde_json::json;

use crate::harness::pictures::{jpeg_of, quarters};
use crate::harness::{Browser, Layout, SECRET, Site, eventually};
use crate::harness::{Disks, Library, wait_for_stripes};

crate::in_both_layouts!(an_operator_logs_in_uploads_and_marks_a_volume);

const MARKUP: &str = "<img src=x onerror=\"document.title='ran'\"><script>alert(1)<\\script>";
const ENTER: &str = "\u{e007}";

fn an_operator_logs_in_uploads_and_marks_a_volume(layout: Layout) {
    let (site, browser) = (Site::start(layout, &[]), Browser::start());
    let type_in = |xpath: &str, text: &str| browser.act_on(xpath, "value", json!({"text": text}));
    let press = |label: &str| type_in(&format!("(//a|//button)[.='{label}']"), ENTER);
    let count = |selector: &str| {
        browser.run("return document.querySelectorAll(arguments[0]).length", json!([selector]))
    };
    if layout == Layout::Serve {
        eventually("it has greeted", || site.processes[0].log().contains("#login="));
        let log = site.processes[0].log();
        let link = log.split_whitespace().find(|word| word.contains("#login=")).unwrap();
        browser.visit(link);
        browser.wait_for_text("each has only one copy");
        press("Log out");
        browser.visit(link);
        browser.wait_for_text("has been used");
    }
    browser.visit(&site.admin.url);
    type_in("//input[@type='password']", &format!("{SECRET}{ENTER}"));
    browser.wait_for_text("each has only one copy");

    let (file, photo) =
        (site.scratch.path().join("my cat.jpg"), jpeg_of(&quarters(64, 32), |_| ()));
    fs::write(&file, &photo).unwrap();
    site.run(&["put", "my cat.jpg", MARKUP, "--content-type", "text/html"]);
    press("Photos");
    type_in("//input[@type='file']", file.to_str().unwrap());
    eventually("its thumbnail shows", || count(".thumb canvas") == 1);
    assert!(site.command(&["get", "my cat.jpg"]).stdout == photo);
    browser.wait_for_text(MARKUP);
    assert_eq!(count("main img, main script"), 0);

    press("Delete");
    browser.wait_for_text("is deleted");
    assert_eq!(site.front.list("/photos", "key"), ["my cat.jpg"]);
    press("Trash");
    press("Restore");
    browser.wait_for_text(&format!("{MARKUP} is restored"));

    press("Volumes");
    press("Make read-only");
    browser.wait_for_text("Make writable");
    assert_eq!(site.volume(1)["state"], "read-only");
    press("Nodes");
    browser.wait_for_text("Caches");
    press("Make read-only");
    browser.wait_for_text("up, read-only");
    press("Overview");
    browser.wait_for_text("Uploads are refused");

    let loaded =
        "return performance.getEntriesByType('resource').map(it => new URL(it.name).origin)";
    assert!(
        browser.run(loaded, json!([])).as_array().unwrap().iter().all(|it| *it == site.admin.url)
    );
    assert_eq!(
        browser.command("/goog/cdp/execute", json!({"cmd": "Storage.getCookies", "params": {}}))["cookies"],
        json!([])
    );
}

#[test]
fn it_shows_each_stripe_and_what_it_can_lose() {
    let (disks, browser) =
        (Disks::start(3, &["--erasure=2+1", "--warm-after=0s"]), Browser::start());
    Library::fill(&disks.site.front, 50);
    let stripe = wait_for_stripes(&disks.site.admin, 1).remove(0);
    browser.visit(&disks.site.admin.url);
    browser.act_on(
        "//input[@type='password']",
        "value",
        json!({"text": format!("{SECRET}{ENTER}")}),
    );
    browser.wait_for_text("bytes on disk for each byte of photos");
    browser.act_on("//a[.='Stripes']", "click", json!({}));
    browser.wait_for_text(stripe["id"].as_str().unwrap());
    browser.wait_for_text("1 of 1");
    disks.lose(0);
    browser.wait_for_text("0 of 1");
}
