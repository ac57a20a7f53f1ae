//! The files in `ops/`, put to the programs that are to read them.

mod services;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::harness::{Api, Layout, Process, SECRET, Site, hayloft};

fn ops(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../ops").join(name)
}

#[track_caller]
fn assert_accepted(command: &mut Command) {
    let output = command.output().unwrap();
    assert!(output.status.success() && output.stderr.trim_ascii().is_empty(), "{output:?}");
}

#[test]
fn prometheus_accepts_the_metrics_and_finds_all_that_are_named() {
    let site = Site::start(Layout::Separate, &[]);
    let mut exposed = String::new();
    let together = Site::start(Layout::Serve, &[]);
    for process in site.processes.iter().chain(&together.processes) {
        let page = Api::new(&process.url()).call("GET", "/metrics").expect(200);
        let file = site.scratch.path().join("metrics");
        fs::write(&file, &page.body).unwrap();
        let page_in = fs::File::open(file).unwrap();
        assert_accepted(Command::new("promtool").args(["check", "metrics"]).stdin(page_in));
        exposed += str::from_utf8(&page.body).unwrap();
    }
    assert_accepted(
        Command::new("promtool").args(["check", "rules"]).arg(ops("monitoring/alerts.yml")),
    );

    let [rules, grafana] = ["alerts.yml", "grafana.json"]
        .map(|name| fs::read_to_string(ops("monitoring").join(name)).unwrap());
    let words = |text: &str| -> Vec<String> {
        let words = text.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
        words.filter(|word| word.starts_with("hayloft_")).map(str::to_owned).collect()
    };
    let named = words(&format!("{rules} {grafana}"));
    let exposed = words(&exposed);
    assert!(named.len() > 20);
    assert_eq!(Vec::from_iter(named.iter().filter(|name| !exposed.contains(name))), [""; 0]);

    let panels = serde_json::from_str::<serde_json::Value>(&grafana).unwrap()["panels"].take();
    // Over a range, a single figure would be the last one that a dead process gave.
    for panel in panels.as_array().unwrap().iter().filter(|panel| panel["type"] == "stat") {
        assert_eq!(panel["targets"][0]["instant"], true, "{}", panel["title"]);
    }
    let queries = panels.as_array().unwrap().iter().map(|panel| {
        let query = panel["targets"][0]["expr"].as_str().unwrap().replace("$__rate_interval", "1m");
        serde_json::json!({"record": format!("panel_{}", panel["id"]), "expr": query})
    });
    let as_rules =
        serde_json::json!({"groups": [{"name": "panels", "rules": Vec::from_iter(queries)}]});
    let file = site.scratch.path().join("panels.yml");
    fs::write(&file, as_rules.to_string()).unwrap();
    assert_accepted(Command::new("promtool").args(["check", "rules"]).arg(file));

    let guide = fs::read_to_string(ops("../docs/guides/when-something-breaks.md")).unwrap();
    for alert in rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        assert!(guide.contains(&format!("| `{alert}` |")), "nothing says what to do about {alert}");
    }
}

#[test]
fn systemd_accepts_the_units() {
    let folder = tempfile::tempdir().unwrap();
    let install = |entry: std::io::Result<fs::DirEntry>| {
        let entry = entry.unwrap();
        let binary = env!("CARGO_BIN_EXE_hayloft");
        let unit =
            fs::read_to_string(entry.path()).unwrap().replace("/usr/local/bin/hayloft", binary);
        fs::write(folder.path().join(entry.file_name()), unit).unwrap();
        folder.path().join(entry.file_name())
    };
    let units: Vec<PathBuf> = fs::read_dir(ops("systemd")).unwrap().map(install).collect();
    assert_eq!(units.len(), 4);
    assert_accepted(
        Command::new("systemd-analyze").args(["verify", "--recursive-errors=no"]).args(units),
    );
}

/// Runs the Cache with the Compose file's flags, but for the address that it listens at.
#[test]
fn the_links_of_the_compose_file_work_from_the_host() {
    let compose = fs::read_to_string(ops("docker/compose.yaml")).unwrap();
    let site = Site::start(Layout::Serve, &[]);
    let command = compose.lines().find_map(|line| line.trim().strip_prefix("command: cache "));
    let flags = command.unwrap().split(' ').filter(|flag| !flag.starts_with("--listen"));
    let arguments =
        Vec::from_iter(["cache", "--directory", &site.admin.url].into_iter().chain(flags));
    let mut cache = Process::new(site.scratch.path(), &arguments);
    cache.start();
    let front = Api::new(&cache.url());
    front.put("/photos/a", b"x").expect(201);
    let link = front.call("POST", "/sign/photos/a").field("link");
    front.assert_serves(link.strip_prefix(&front.url).expect(&link), b"x");
}

#[test]
fn import_asks_on_a_terminal_before_it_replaces() {
    let site = Site::start(Layout::Serve, &[]);
    let url = site.front.put("/photos/a", b"old").field("url");
    let scratch = site.scratch.path();
    fs::create_dir(scratch.join("in")).unwrap();
    fs::write(scratch.join("in/a"), "new").unwrap();
    let import = format!("{:?} import in", hayloft().get_program());
    for (answer, code, held) in [("\n", 1, b"old"), ("s\n", 0, b"old"), ("r\n", 0, b"new")] {
        fs::write(scratch.join("answer"), answer).unwrap();
        let output = Command::new("script")
            .args(["--quiet", "--return", "--command", &import, "typescript"])
            .envs([("HAYLOFT_URL", &*site.front.url), ("HAYLOFT_TOKEN", SECRET)])
            .stdin(fs::File::open(scratch.join("answer")).unwrap())
            .current_dir(scratch)
            .output()
            .unwrap();
        assert!(String::from_utf8_lossy(&output.stdout).contains("[r]eplace"), "{output:?}");
        assert_eq!(output.status.code(), Some(code));
        site.front.assert_serves(&url, held);
    }
}
