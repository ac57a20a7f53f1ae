//! Real caches in front, with the configurations in `ops/cdn`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::harness::{Api, Layout, Program, Site, eventually, fresh_address, noise};

fn origin() -> (Site, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    fs::set_permissions(folder.path(), PermissionsExt::from_mode(0o777)).unwrap();
    (Site::start(Layout::Serve, &["--max-age=5s"]), folder)
}

/// Returns an address that the CDN has just revalidated.
fn behaves_as_a_cdn(cdn: &Api) -> String {
    let photo = noise(1, 3 << 20);
    let address = cdn.upload(&photo);
    let miss = cdn.get(&address).expect(200);
    assert!(miss.body == photo && miss.header("x-cache") == "MISS");
    let range = cdn.get_with(&address, &[("range", "bytes=100-199")]).expect(206);
    assert!(range.body == photo[100..200] && range.header("x-cache") == "HIT");
    cdn.get_with(&address, &[("if-none-match", miss.header("etag"))]).expect(304);

    let url = cdn.put("/photos/a//b%20%25?cookie=1", b"old").expect(201).field("url");
    cdn.assert_serves(&url, b"old");
    assert_eq!(cdn.put(&url, b"new").expect(200).field("key"), "a//b %");
    cdn.assert_serves(&url, b"new");
    (0..2).for_each(|_| assert_eq!(cdn.get("/blobs/1/ff/1").expect(404).header("x-cache"), "MISS"));

    eventually("it is revalidated", || cdn.get(&address).header("x-cache") == "REVALIDATED");
    cdn.assert_serves(&address, &photo);
    address
}

#[test]
fn nginx() {
    let ((site, folder), address) = (origin(), fresh_address());
    let config = include_str!("../../../../ops/cdn/nginx.conf")
        .replace("/var/cache/nginx/hayloft", "cache")
        .replace("127.0.0.1:8080", &site.processes[0].address.to_string())
        .replace("listen 80", &format!("listen {address}"));
    let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|it| format!("{it}_temp_path tmp;"))
        .concat();
    let whole = format!(
        "daemon off; pid nginx.pid; events {{}} http {{ access_log off; {paths}\n{config} }}"
    );
    fs::write(folder.path().join("nginx.conf"), whole).unwrap();
    let _nginx = Program::start(
        Command::new("nginx").args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder.path()),
        address,
    );
    behaves_as_a_cdn(&Api::new(&format!("http://{address}")));
}

#[test]
fn varnish() {
    let ((site, folder), address) = (origin(), fresh_address());
    let backend = site.processes[0].address;
    let config = include_str!("../../../../ops/cdn/varnish.vcl")
        .replace("127.0.0.1", &backend.ip().to_string());
    fs::write(folder.path().join("vcl"), config.replace("8080", &backend.port().to_string()))
        .unwrap();
    let mut varnish = Command::new("varnishd");
    varnish.args([
        "-F",
        "-j",
        "none",
        "-T",
        "none",
        "-s",
        "malloc,64m",
        "-a",
        &address.to_string(),
    ]);
    let _varnish = Program::start(
        varnish.arg("-f").arg(folder.path().join("vcl")).arg("-n").arg(folder.path().join("work")),
        address,
    );
    let cdn = Api::new(&format!("http://{address}"));

    let cached = behaves_as_a_cdn(&cdn);
    cdn.call("DELETE", &cached).expect(204);
    cdn.send("BAN", "/", &[("surrogate-key", "1-1")], b"").expect(200);
    cdn.get(&cached).expect(404);
}
