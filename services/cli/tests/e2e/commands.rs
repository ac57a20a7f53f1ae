//! The operator's commands, and through them the client crate.

use std::fs;

use serde_json::Value;

use crate::harness::{Layout, SECRET, Site, eventually, hayloft, jpeg};

crate::in_both_layouts!(put_get_ls_and_rm, status_and_volumes);

fn put_get_ls_and_rm(layout: Layout) {
    let site = Site::start(layout, &[]);
    let photo = jpeg(1, 100_000);
    let key = "albums/my 猫?.jpg";
    fs::write(site.scratch.path().join("in.jpg"), &photo).unwrap();
    let put: Value =
        serde_json::from_str(&site.run(&["put", "in.jpg", key, "--cookie", "c0", "--json"]))
            .unwrap();
    assert!(site.run(&["put", "in.jpg"]).contains("url   /blobs/"));

    let url = put["url"].as_str().unwrap();
    let address = put["address"].as_str().unwrap();
    for name in [&[key][..], &[key, "--cookie", "c0"], &[url], &[address]] {
        assert!(site.command(&[&["get"], name].concat()).stdout == photo, "{name:?}");
    }
    site.run(&["get", key, "-o", "out.jpg"]);
    assert!(site.run(&["ls", "albums/"]).contains(&format!("{key}  97.7 KiB  image/jpeg")));
    let listed: Value = serde_json::from_str(&site.run(&["ls", "--json"])).unwrap();
    assert_eq!(listed["photos"], Value::from(vec![put.clone()]));

    site.run(&["rm", key]);
    for (arguments, cause) in [
        (&["get", url, "-o", "out.jpg"][..], "no such photo"),
        (&["rm", key], "no photo has the key"),
        (&["put", "absent.jpg"], "cannot read absent.jpg"),
        (&["ls", "--url", &site.admin.url], "no such route"),
    ] {
        let output = site.command(arguments);
        assert_eq!(output.status.code(), Some(1));
        assert!(
            String::from_utf8_lossy(&output.stderr).contains(cause),
            "{arguments:?}: {output:?}"
        );
    }
    assert!(fs::read(site.scratch.path().join("out.jpg")).unwrap() == photo);
}

fn status_and_volumes(layout: Layout) {
    let site = Site::start(layout, &[]);
    site.front.upload(b"x");
    let status = site.run(&["status", "--check"]);
    assert!(status.contains("Health   ok") && status.contains("Needles  1 "), "{status}");
    site.run(&["volume", "read-only", "1"]);
    assert!(site.run(&["volume", "list"]).contains("1   read-only  1"));
    site.run(&["volume", "writable", "1"]);
    let listed: Value = serde_json::from_str(&site.run(&["volume", "list", "--json"])).unwrap();
    assert_eq!(listed["volumes"][0]["state"], "writable");
    let nodes = site.run(&["node", "list"]);
    assert!(nodes.contains("store") && nodes.contains("cache"), "{nodes}");
}

#[test]
fn bandwidth_changes_while_a_job_runs() {
    let site = Site::start(Layout::Serve, &["--scrub-rate=64KiB"]);
    for seed in 0..3 {
        _ = site.front.upload(&jpeg(seed, 8 << 20));
    }
    site.run(&["volume", "scrub", "1"]);
    let is_scrubbing = || site.run(&["status"]).contains("scrubbing volume 1");
    eventually("the scrub has begun", is_scrubbing);
    assert!(site.run(&["limits", "--scrub", "1 GiB/s"]).contains("scrub    1 GiB/s"));
    eventually("a scrub of several minutes has ended", || !is_scrubbing());
}

#[test]
fn completions_name_the_commands() {
    let output = hayloft().args(["completions", "bash"]).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("read-only writable compact"));
}

#[test]
fn a_token_for_this_machine_goes_to_no_proxy() {
    let site = Site::start(Layout::Serve, &[]);
    let mut list = hayloft();
    list.args(["ls", "--url", &site.front.url]).env("HAYLOFT_TOKEN", SECRET);
    assert!(list.env("http_proxy", &site.admin.url).output().unwrap().status.success());
}
