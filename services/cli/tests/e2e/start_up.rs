//! Flags, the configuration file, the secret, and reasons not to start.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use crate::harness::{Layout, Site, fresh_address, hayloft};

#[test]
fn each_refusal_names_its_cause() {
    let site = Site::start(Layout::Serve, &[]);
    let taken = site.processes[0].address.to_string();
    let data = site.data.to_str().unwrap();
    let write = |name: &str, text: &str| fs::write(site.scratch.path().join(name), text).unwrap();
    write("typo.toml", "cache_sise = 1");
    write("value.toml", "cache-size = 'lots'");
    write("short", "hunter2\n");
    write("long", "long-enough-to-be-a-secret");
    let cases: [(&[&str], &str); 12] = [
        (&["serve", "--data", data], "is in use by another Hayloft"),
        (&["directory", "--data", data, "--secret-file", "long"], "is in use by another Hayloft"),
        (&["serve", "--listen", &taken], "Address already in use"),
        (&["serve", "--listen", "nonsense"], "cannot listen on nonsense"),
        (&["serve", "--data", "short/sub"], "cannot use the data folder"),
        (&["serve", "--volume-size", "1KiB"], "from 1MiB"),
        (&["serve", "--trash", "forever"], "such as 90s"),
        (&["serve", "--secret-file", "short"], "16 characters or more"),
        (&["serve", "--config", "typo.toml"], "did you mean \"cache-size\""),
        (&["serve", "--config", "value.toml"], "invalid value 'lots'"),
        (&["cache", "--directory", "http://127.0.0.1:1"], "needs the cluster's secret"),
        (&["cache", "--directory", "localhost:8090"], "looks like http://"),
    ];
    for (arguments, cause) in cases {
        let addresses = ["HAYLOFT_LISTEN", "HAYLOFT_ADMIN_LISTEN"]
            .map(|name| (name, fresh_address().to_string()));
        let output = hayloft()
            .args(arguments)
            .envs(addresses)
            .current_dir(site.scratch.path())
            .output()
            .unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(
            matches!(output.status.code(), Some(1 | 2)) && said.contains(cause),
            "{arguments:?}: {said}"
        );
    }
}

#[test]
fn a_flag_beats_a_variable_which_beats_the_file() {
    let site = Site::start(Layout::Serve, &[]);
    let good = site.admin.url.as_str();
    let bad = &format!("http://{}", fresh_address());
    let works = |file: &str, variable: Option<&str>, flag: Option<&str>| {
        let path = site.scratch.path().join("hayloft.toml");
        fs::write(&path, format!("\u{feff}admin_url = '{file}'\r\ncache-size = 0\r\n")).unwrap();
        let mut command = hayloft();
        command
            .arg("status")
            .arg("--config")
            .arg(path)
            .env("HAYLOFT_SECRET", crate::harness::SECRET);
        command
            .envs(variable.map(|url| ("HAYLOFT_ADMIN_URL", url)))
            .args(flag.map(|url| format!("--admin-url={url}")));
        command.output().unwrap().status.success()
    };
    assert!(
        works(good, None, None)
            && works(bad, Some(good), None)
            && works(bad, Some(bad), Some(good))
    );
    assert!(!works(good, Some(bad), None));
}

#[test]
fn serve_makes_a_secret_that_commands_find() {
    let folder = tempfile::tempdir().unwrap();
    let mut serve = hayloft();
    serve
        .args(["serve", "--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"])
        .current_dir(&folder);
    let mut serve = serve.stdout(Stdio::piped()).spawn().unwrap();
    let greeting: Vec<String> =
        BufReader::new(serve.stdout.take().unwrap()).lines().take(7).flatten().collect();
    let url = greeting.get(1).and_then(|line| line.split_whitespace().last()).unwrap_or_default();
    let listed = hayloft().args(["ls", "--url", url]).current_dir(&folder).output();
    serve.kill().unwrap();
    serve.wait().unwrap();

    assert!(listed.unwrap().status.success());
    let secret = folder.path().join("data/secret");
    assert_eq!(secret.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert!(!greeting.concat().contains(fs::read_to_string(secret).unwrap().trim()));
}

#[test]
fn a_volume_from_a_newer_format_is_named_and_left_alone() {
    let mut site = Site::start(Layout::Serve, &["--volume-size=1MiB"]);
    let newer = site.front.upload(&vec![1; 1 << 20]);
    let other = site.front.upload(b"other");
    site.stop();
    let mut bytes = fs::read(site.volume_file(1)).unwrap();
    for block in bytes.chunks_mut(4096).take(2) {
        block[8] = 3;
        let checksum = crc32fast::hash(&block[..508]);
        block[508..512].copy_from_slice(&checksum.to_le_bytes());
    }
    fs::write(site.volume_file(1), &bytes).unwrap();
    site.resume();
    assert!(site.front.get(&newer).expect(503).field("detail").contains("format version 3"));
    assert!(site.wait_for_health("critical").contains("upgrade Hayloft"));
    site.front.assert_serves(&other, b"other");
    site.front.upload(b"more");
    site.stop();
    assert!(fs::read(site.volume_file(1)).unwrap() == bytes);
}

#[test]
fn the_example_configuration_has_every_setting_and_works() {
    let example = include_str!("../../../../ops/hayloft.toml");
    for role in ["serve", "directory", "store", "cache", "status", "ls"] {
        let help = String::from_utf8(hayloft().args([role, "--help"]).output().unwrap().stdout);
        for rest in help.unwrap().split("[env: HAYLOFT_").skip(1) {
            let name = rest.split(['=', ']']).next().unwrap().to_lowercase().replace('_', "-");
            assert!(name == "config" || example.contains(&format!("\n#{name} = ")), "{name}");
        }
    }
    let mut site = Site::new(Layout::Serve, &["--config=example.toml"], None);
    let path = site.scratch.path().join("example.toml");
    *site.store().arguments.last_mut().unwrap() = format!("--config={}", path.display());
    let is_kept = |line: &&str| !["/etc/", "postgres:"].iter().any(|it| line.contains(it));
    let settings = example.lines().filter(|line| !line.starts_with("# ")).filter(is_kept);
    fs::write(path, settings.map(|line| line.replacen('#', "", 1) + "\n").collect::<String>())
        .unwrap();
    site.resume();
    let link = site.front.put("/photos/a", b"x").field("link");
    assert!(link.starts_with("https://cdn.example.com/blobs/"), "{link}");
}
