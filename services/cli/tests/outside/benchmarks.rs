//! The load-test harness, and that the benchmarks still run. What they measure is not judged here.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

use serde_json::{Value, json};

use crate::harness::{Browser, Layout, ROOT_KEY, SECRET, Site};

fn loadtest(arguments: &[&str]) -> Command {
    let mut command =
        Command::new(Path::new(env!("CARGO_BIN_EXE_hayloft")).with_file_name("hayloft-loadtest"));
    command.args(arguments);
    command
}

fn against(site: &Site, arguments: &str) -> Output {
    let mut command = loadtest(&arguments.split(' ').collect::<Vec<_>>());
    command
        .env("HAYLOFT_URL", &site.front.url)
        .env("HAYLOFT_TOKEN", SECRET)
        .current_dir(site.scratch.path());
    command.output().expect("`cargo build` has been run")
}

#[track_caller]
fn report(site: &Site, arguments: &str) -> Value {
    let output = against(site, &format!("run --json {arguments}"));
    assert!(output.status.success(), "{output:?}");
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(report["failed"], 0, "{report}");
    report
}

#[test]
fn every_workload_runs() {
    let site = Site::start(Layout::Serve, &[]);
    for workload in ["read", "write", "batch4", "batch16", "read98", "read96", "site"] {
        let report = report(
            &site,
            &format!("{workload} --requests=100 --photos=20 --size=1KiB --key-prefix={workload}/"),
        );
        let operations = report["operations"].as_object().unwrap().values();
        assert_eq!(operations.map(|it| it["requests"].as_u64().unwrap()).sum::<u64>(), 100);
    }
    assert_eq!(site.front.list("/photos?prefix=batch16/", "key").len(), 1600);
}

#[test]
fn a_workload_runs_through_s3() {
    let site = Site::start(Layout::Serve, &[]);
    let s3 = site.front.s3();
    s3.put("/bench", "");
    let mut run = loadtest(&[
        "run",
        "site",
        "--json",
        "--requests=500",
        "--photos=20",
        "--s3-bucket=bench",
        "--key-prefix=a b/",
        "--url",
        &s3.api.url,
    ]);
    let output = run
        .env("AWS_ACCESS_KEY_ID", ROOT_KEY[0])
        .env("AWS_SECRET_ACCESS_KEY", ROOT_KEY[1])
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    assert_eq!(serde_json::from_slice::<Value>(&output.stdout).unwrap()["failed"], 0);
    assert!(s3.get("/bench").texts("Key")[0].starts_with("a b/"));
}

#[test]
fn a_trace_replays_and_a_wrong_byte_is_an_error() {
    let site = Site::start(Layout::Serve, &[]);
    let recorded = report(
        &site,
        "site --requests=2000 --rate=1000 --photos=20 --record=trace --html=report.html",
    );
    let replayed = report(&site, "--replay=trace --key-prefix=k --save=saved");
    for kind in ["read", "write", "delete"] {
        assert_eq!(
            recorded["operations"][kind]["requests"],
            replayed["operations"][kind]["requests"]
        );
    }
    let browser = Browser::start();
    browser.visit(&format!("file://{}", site.scratch.path().join("report.html").display()));
    assert_eq!(browser.run("return document.querySelectorAll('polyline').length", json!([])), 6);

    assert!(against(&site, "verify saved").status.success());
    let saved = fs::read_to_string(site.scratch.path().join("saved")).unwrap();
    let stored: Value =
        serde_json::from_str(saved.lines().find(|line| line.contains("stored")).unwrap()).unwrap();
    site.front.put(stored["url"].as_str().unwrap(), &[0; 65_536]).expect(200);
    let output = against(&site, "verify saved");
    assert!(
        !output.status.success()
            && String::from_utf8_lossy(&output.stdout).contains("has the wrong bytes")
    );
}

/// The cold reads are left out, since they need a block device that not every machine shows.
#[test]
fn the_comparison_reports_every_row() {
    let rows = [
        "warm",
        "proxy",
        "writes",
        "replicas",
        "background",
        "policies",
        "index",
        "origin",
        "keys",
        "catalog",
        "disks",
        "s3-object",
        "s3-buckets",
        "stripes",
    ];
    let output = loadtest(&["compare", "--rounds=1", "--seconds=1", "--scale=0.02"])
        .args(rows)
        .output()
        .unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{output:?}");
    assert_eq!(
        (text.matches("µs of CPU").count(), text.matches("% hits").count()),
        (47, 2),
        "{text}"
    );
    assert_eq!(
        (text.matches(" MiB/s, the").count(), text.matches(" ms against ").count()),
        (4, 4),
        "{text}"
    );
}

#[test]
fn a_run_cleans_up_even_if_no_one_reads_its_report() {
    let site = Site::start(Layout::Serve, &[]);
    let (_, closed) = std::io::pipe().unwrap();
    let mut run = loadtest(&[
        "run",
        "read96",
        "--requests=200",
        "--photos=20",
        "--key-prefix=k",
        "--clean-up",
        "--url",
        &site.front.url,
    ]);
    let output = run.env("HAYLOFT_TOKEN", SECRET).stdout(closed).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    assert!(
        site.front.list("/photos", "key").is_empty() && site.front.list("/trash", "key").is_empty()
    );
}
