//! HTTP/2, and TLS on every listener and between the services.

use std::fs;

use reqwest::Version;
use rustix::process::Signal;

use crate::harness::{Api, Layout, Process, SECRET, Site, eventually, hayloft, noise};

#[test]
fn http2_needs_no_tls() {
    let site = Site::start(Layout::Serve, &[]);
    let front = Api::with(&site.front.url, |it| it.tls_certs_only([]).http2_prior_knowledge());
    let blob = noise(1, 9 << 20);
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

/// As `openssl req -x509` makes one: an authority's, with the host in its subject alone.
fn self_signed(host: &str) -> (String, String) {
    let mut wanted = rcgen::CertificateParams::default();
    let key = rcgen::KeyPair::generate().unwrap();
    wanted.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    wanted.distinguished_name.push(rcgen::DnType::CommonName, host);
    (wanted.self_signed(&key).unwrap().pem(), key.serialize_pem())
}

#[test]
fn sighup_renews_self_signed_certificates_and_keeps_the_old_for_a_bad_one() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name).display().to_string();
    let write = |name: &str, text: &str| fs::write(path(name), text).unwrap();
    let files = ["--tls-cert", &path("cert"), "--tls-key", &path("key"), "--data", &path("data")];
    let mut directory = Process::new(folder.path(), &[&["directory"][..], &files].concat());
    let url = format!("https://{}", directory.address);
    let host = directory.address.ip().to_string();
    let [old, new, misnamed] = [&*host, &host, "other.test"].map(self_signed);
    let is_trusted_by = |certificate: &str| {
        write("trusted", certificate);
        let list = ["token", "list", "--admin-url", &url, "--tls-ca", &path("trusted")];
        hayloft().args(list).env("HAYLOFT_TOKEN", SECRET).output().unwrap().status.success()
    };
    write("cert", &old.0);
    write("key", &old.1);
    directory.spawn();
    eventually("it serves", || is_trusted_by(&old.0));
    assert!(!is_trusted_by(&new.0));

    write("cert", &new.0);
    directory.signal(Signal::HUP);
    eventually("it says why", || directory.log().contains("keeping the old certificate"));
    assert!(is_trusted_by(&old.0));
    write("key", &new.1);
    directory.signal(Signal::HUP);
    eventually("it has the new one", || is_trusted_by(&new.0));
    assert!(!is_trusted_by(&old.0));

    write("ca", &old.0);
    let store = ["store", "--directory", &url, "--data", &path("data"), "--tls-ca", &path("ca")];
    let mut store = Process::new(folder.path(), &store);
    store.spawn();
    eventually("it distrusts the Directory", || store.log().contains("certificate"));
    write("ca", &new.0);
    store.signal(Signal::HUP);
    store.wait_until_ready();

    write("cert", &misnamed.0);
    write("key", &misnamed.1);
    directory.signal(Signal::HUP);
    eventually("it has the last one", || !is_trusted_by(&new.0));
    assert!(!is_trusted_by(&misnamed.0));
    directory.stop();
}

#[test]
fn under_systemd_no_login_link_is_printed_and_a_reload_needs_no_tls() {
    let mut site = Site::new(Layout::Serve, &[], None);
    site.processes[0].launcher = vec!["env".into(), "JOURNAL_STREAM=8:1234".into()];
    site.resume();
    site.processes[0].signal(Signal::HUP);
    eventually("it has reloaded", || site.processes[0].log().contains("SIGHUP"));
    site.stop();
    let log = site.processes[0].log();
    assert!(log.contains("The dashboard") && !log.contains("login="), "{log}");
}

#[test]
fn http2_waits_for_a_request_that_is_being_worked_on() {
    let site = Site::start(Layout::Separate, &["--header-timeout=1s", "--cache-size=0"]);
    let address = site.front.upload(b"x");
    let front = Api::with(&site.front.url, |it| it.tls_certs_only([]).http2_prior_knowledge());
    site.processes[1].signal(Signal::STOP);
    std::thread::scope(|scope| {
        scope.spawn(|| front.assert_serves(&address, b"x"));
        std::thread::sleep(std::time::Duration::from_secs(3));
        site.processes[1].signal(Signal::CONT);
    });
}
