//! This release on what an earlier one has left. `ops/test-upgrade.sh` builds that one, and runs these.

#[path = "../harness/mod.rs"]
mod harness;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use harness::{
    Album, Cluster, Layout, Ledger, SECRET, Shape, Site, eventually, lose_catalog, under_load,
};
use harness::{Disks, Library, wait_for_stripes};
use serde_json::Value;

/// What an earlier release says of a format number.
const NEWER: &str = "from a newer Hayloft";

fn earlier() -> String {
    std::env::var("HAYLOFT_EARLIER").expect("ops/test-upgrade.sh sets HAYLOFT_EARLIER")
}

fn is_earlier_0_1_0() -> bool {
    let version = Command::new(earlier()).arg("--version").output().unwrap().stdout;
    String::from_utf8(version).unwrap().contains("0.1.0")
}

/// Runs the earlier binary in the place of this one.
fn launcher() -> Vec<String> {
    ["sh", "-c", r#"shift; exec "$0" "$@""#, &earlier()].map(String::from).into()
}

fn run_earlier(site: &Site, words: &[&str]) -> Output {
    let settings = [
        ("HAYLOFT_URL", &*site.front.url),
        ("HAYLOFT_ADMIN_URL", &site.admin.url),
        ("HAYLOFT_SECRET", SECRET),
    ];
    Command::new(earlier())
        .args(words)
        .env_clear()
        .envs(settings)
        .current_dir(site.scratch.path())
        .output()
        .unwrap()
}

/// Every command, flag and variable that the help names.
fn vocabulary(binary: &str, command: &[&str]) -> BTreeSet<String> {
    let help = String::from_utf8(
        Command::new(binary).args(command).arg("--help").output().unwrap().stdout,
    )
    .unwrap();
    let words = help.split(|it: char| !it.is_alphanumeric() && !"-_".contains(it));
    let mut found: BTreeSet<String> = words
        .filter(|it| it.starts_with("--") || it.starts_with("HAYLOFT_"))
        .map(|it| format!("{command:?} {it}"))
        .collect();
    let listed = help
        .lines()
        .skip_while(|line| *line != "Commands:")
        .skip(1)
        .map_while(|line| line.split_whitespace().next());
    for name in listed.filter(|name| *name != "help") {
        found.extend(vocabulary(binary, &[command, &[name]].concat()));
    }
    found
}

fn fields(value: &Value, path: String, found: &mut BTreeSet<String>) {
    for (name, inner) in value.as_object().into_iter().flatten() {
        fields(inner, format!("{path}.{name}"), found);
    }
    for inner in value.as_array().into_iter().flatten() {
        fields(inner, path.clone(), found);
    }
    found.insert(path);
}

/// The JSON fields and the metrics.
fn surface(site: &Site) -> BTreeSet<String> {
    let metrics = String::from_utf8(site.front.call("GET", "/metrics").body).unwrap();
    let mut found =
        metrics.lines().filter(|line| line.starts_with("# TYPE")).map(str::to_owned).collect();
    for path in ["/photos", "/trash"].iter() {
        fields(&site.front.json(path), path.to_string(), &mut found);
    }
    for it in ["status", "volumes", "nodes", "tokens"].iter() {
        fields(&site.admin.json(&format!("/admin/{it}")), it.to_string(), &mut found)
    }
    found
}

#[test]
fn every_flag_and_variable_is_kept() {
    let before = vocabulary(&earlier(), &[]);
    let now = vocabulary(env!("CARGO_BIN_EXE_hayloft"), &[]);
    assert!(before.len() > 100 && before.is_subset(&now), "{:?}", before.difference(&now));
}

#[test]
fn a_folder_a_backup_and_a_dump_open_and_the_old_commands_work() {
    let mut site = Site::new(Layout::Serve, &[], None);
    site.store().launcher = launcher();
    site.resume();
    let album = Album::fill(&site.front);
    let survey = album.survey(&site.front);
    assert!(
        run_earlier(&site, &["backup", "safe"]).status.success()
            && run_earlier(&site, &["token", "create"]).status.success()
    );
    let offered = surface(&site);
    site.stop();
    assert!(
        run_earlier(&site, &["directory", "dump", "all.dump", "--data", "data"]).status.success()
    );

    let mut backup = Site::new(Layout::Serve, &[], Some(&site.scratch.path().join("safe")));
    site.store().launcher.clear();
    for site in [&mut backup, &mut site] {
        site.resume();
        assert_eq!(album.survey(&site.front), survey);
    }
    eventually("every field and metric is there", || offered.is_subset(&surface(&site)));
    site.run(&["token", "create", "--role=read"]);
    for words in ["put all.dump new", "ls", "export out", "status", "volume list", "node list"] {
        let output = run_earlier(&site, &words.split(' ').collect::<Vec<_>>());
        assert!(output.status.success(), "{words}: {output:?}");
    }
    site.run(&["rm", "new", "--purge"]);

    eventually("the format rises", || site.admin.json("/admin/status")["format"] == 1);
    site.stop();
    assert_refused_and_untouched(&mut site, NEWER);
    assert_eq!(album.survey(&site.front), survey);
    site.stop();

    lose_catalog(&site.data);
    site.run(&["directory", "load", "all.dump"]);
    site.resume();
    album.read(&site.front, &["/url", "/address"], &[]);
}

#[test]
fn a_cluster_is_upgraded_one_node_at_a_time_or_from_0_1_0_whole() {
    let mut cluster =
        Cluster::start(Shape { stores: 3, launcher: &launcher(), ..Shape::default() });
    for _ in 0..2 {
        cluster.add_cache(&[]);
        cluster.caches.last_mut().unwrap().process.launcher = launcher();
    }
    cluster.resume();
    let fronts = [0, 1].map(|at| cluster.caches[at].api());
    let mut ledgers = [0, 1].map(Ledger::new);
    let nodes = cluster.members().count();
    let at_once = if is_earlier_0_1_0() { nodes } else { 1 };
    under_load(&mut ledgers, &fronts, || {
        for first in (0..nodes).step_by(at_once) {
            std::thread::sleep(std::time::Duration::from_secs(1));
            for member in cluster.members().skip(first).take(at_once) {
                member.process.stop();
                member.process.launcher.clear();
            }
            for member in cluster.members().skip(first).take(at_once) {
                member.process.start();
            }
            cluster.wait_for_health("ok");
            if first + at_once < nodes {
                assert_eq!(cluster.admin().json("/admin/status")["format"], 0);
            }
        }
        eventually("the format rises", || cluster.admin().json("/admin/status")["format"] == 1);
    });
    cluster.wait_until_replicas_are_equal();
    std::thread::sleep(std::time::Duration::from_secs(5));
    for ledger in ledgers.iter() {
        ledger.check_all(&cluster.front());
    }
    assert!(ledgers.iter().all(|ledger| ledger.acknowledged > 20));
}

fn contents(folder: &Path) -> BTreeMap<PathBuf, u128> {
    let files = walkdir::WalkDir::new(folder)
        .into_iter()
        .map(Result::unwrap)
        .filter(|it| it.file_type().is_file());
    files
        .map(|file| {
            (file.path().to_owned(), xxhash_rust::xxh3::xxh3_128(&fs::read(file.path()).unwrap()))
        })
        .collect()
}

/// redb notes in its file that it has been opened, so the catalog is compared by the callers' reads.
#[track_caller]
fn assert_refused_and_untouched(site: &mut Site, complaint: &str) {
    let before = contents(&site.data.join("volumes"));
    let data = site.data.to_str().unwrap();
    let admin = harness::fresh_address().to_string();
    let mut process = harness::Process::new(
        site.scratch.path(),
        &["serve", "--data", data, "--admin-listen", &admin],
    );
    process.launcher = launcher();
    process.spawn();
    assert!(!process.wait().success() && process.log().contains(complaint), "{}", process.log());
    assert!(!run_earlier(site, &["directory", "rebuild", "--data", data]).status.success());
    assert_eq!(contents(&site.data.join("volumes")), before);
    site.resume();
}

#[test]
fn the_earlier_release_refuses_buckets() {
    let mut site = Site::start(Layout::Serve, &[]);
    site.front.s3().put("/album", "");
    site.front.s3().put("/album/a", "kept");
    site.stop();
    assert_refused_and_untouched(&mut site, NEWER);
    site.front.s3().assert_serves("/album/a", "kept");
}

#[test]
fn the_earlier_release_refuses_what_a_crash_has_left() {
    let mut site = Site::start(Layout::Serve, &[]);
    site.front.put("/photos/a?cookie=1", b"kept").expect(201);
    site.kill();
    assert_refused_and_untouched(&mut site, NEWER);
    site.front.assert_serves("/photos/a?cookie=1", b"kept");
}

#[test]
fn the_earlier_release_refuses_stripes() {
    let mut disks = Disks::start(3, &["--erasure=2+1", "--warm-after=0s"]);
    let library = Library::fill(&disks.site.front, 50);
    wait_for_stripes(&disks.site.admin, 1);
    disks.site.stop();
    assert_refused_and_untouched(&mut disks.site, NEWER);
    library.check(&disks.site.front);
}
