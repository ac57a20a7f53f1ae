//! HTTP/2, and TLS on every listener and between the services.

use std::fs;

use reqwest::Version;

use crate::harness::{Api, Layout, Process, SECRET, Site, eventually, hayloft, noise};

#[test]
fn http2_needs_no_tls() {
    let site = Site::start(Layout::Serve, &[]);
    let (front, blob) = (
        Api::with(&site.front.url, |it| it.tls_certs_only([]).http2_prior_knowledge()),
        noise(1, 9 << 20),
    );
    front.assert_serves(&front.upload(&blob), &blob);
    assert!(front.anonymous("HEAD", "/blobs/1/99/1").expect(404).body.is_empty());
}

#[test]
fn a_cluster_runs_on_tls() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name).display().to_string();
    let mut directory =
        Process::new(folder.path(), &["directory", "--replicas=1", "--data", &path("data")]);
    let url = |process: &Process| format!("https://{}", process.address);
    let mut store = Process::new(
        folder.path(),
        &["store", "--directory", &url(&directory), "--data", &path("data")],
    );
    let mut cache = Process::new(folder.path(), &["cache", "--directory", &url(&directory)]);

    let made = rcgen::generate_simple_self_signed([directory.address.ip().to_string()]).unwrap();
    fs::write(path("cert.pem"), made.cert.pem()).unwrap();
    fs::write(path("key.pem"), made.signing_key.serialize_pem()).unwrap();
    for process in [&mut directory, &mut store, &mut cache] {
        let files = [("cert", "cert"), ("key", "key"), ("ca", "cert")];
        process
            .arguments
            .extend(files.map(|(flag, file)| format!("--tls-{flag}={}.pem", path(file))));
        process.spawn();
    }
    let trusted = reqwest::Certificate::from_der(made.cert.der()).unwrap();
    let front = Api::with(&url(&cache), |it| it.tls_certs_only([trusted]));
    eventually("it is ready", || {
        front.try_call("GET", "/readyz", b"").is_ok_and(|it| it.status == 200)
    });

    let put = front.put("/photos/a", b"x").expect(201);
    assert!(put.field("link").starts_with("https://"));
    let response = front.request("GET", &put.field("url")).send().unwrap();
    assert_eq!((response.version(), &*response.text().unwrap()), (Version::HTTP_2, "x"));
    let status = |flags: &[&str]| {
        hayloft()
            .args(["status", "--admin-url", &url(&directory)])
            .args(flags)
            .env("HAYLOFT_TOKEN", SECRET)
            .output()
            .unwrap()
    };
    assert!(
        status(&["--tls-ca", &path("cert.pem")]).status.success() && !status(&[]).status.success()
    );
}

#[test]
fn http2_waits_for_a_request_that_is_being_worked_on() {
    let site = Site::start(Layout::Separate, &["--header-timeout=1s", "--cache-size=0"]);
    let address = site.front.upload(b"x");
    let front = Api::with(&site.front.url, |it| it.tls_certs_only([]).http2_prior_knowledge());
    site.processes[1].signal(rustix::process::Signal::STOP);
    std::thread::scope(|scope| {
        scope.spawn(|| front.assert_serves(&address, b"x"));
        std::thread::sleep(std::time::Duration::from_secs(3));
        site.processes[1].signal(rustix::process::Signal::CONT);
    });
}
