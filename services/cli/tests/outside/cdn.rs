//! Real caches in front, with the configurations in `ops/cdn`.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::time::Duration;

use crate::harness::{
    Api, Layout, PATIENCE, Program, SECRET, Site, eventually, fresh_address, noise,
};

fn origin() -> (Site, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    fs::set_permissions(folder.path(), PermissionsExt::from_mode(0o777)).unwrap();
    (Site::start(Layout::Serve, &["--max-age=5s", "--stall-timeout=3s"]), folder)
}

/// Returns an address that the CDN has just renewed. It says `renewal` when it does.
fn behaves_as_a_cdn(cdn: &Api, renewal: &str) -> String {
    let photo = noise(1, 3 << 20);
    let address = cdn.upload(&photo);
    let miss = cdn.get(&address).expect(200);
    assert!(miss.body == photo && miss.header("x-cache") == "MISS");
    let range = cdn.get_with(&address, &[("range", "bytes=100-199")]).expect(206);
    assert!(range.body == photo[100..200] && range.header("x-cache") == "HIT");
    cdn.get_with(&address, &[("if-none-match", miss.header("etag"))]).expect(304);
    assert_eq!(cdn.get(&format!("{address}?download")).header("content-disposition"), "attachment");
    assert!(!cdn.get(&address).headers.contains_key("content-disposition"));

    let url = cdn.put("/photos/a//b%20%25?cookie=1", b"old").expect(201).field("url");
    cdn.assert_serves(&url, b"old");
    assert_eq!(cdn.put(&url, b"new").expect(200).field("key"), "a//b %");
    cdn.assert_serves(&url, b"new");
    for _ in 0..2 {
        assert_eq!(cdn.get("/blobs/1/ff/1").expect(404).header("x-cache"), "MISS");
    }

    // What caches further on take for its age: the greater of Age and the time since Date.
    let fresh = cdn.upload(b"fresh");
    let date = cdn.get(&fresh).header("date").to_owned();
    std::thread::sleep(Duration::from_secs(1));
    let later = cdn.get(&fresh);
    assert_eq!([later.header("x-cache"), later.header("date")], ["HIT", &date]);
    assert!(later.headers.get("age").is_none_or(|age| age != "0"));

    eventually("it is renewed", || cdn.get(&address).header("x-cache") == renewal);
    assert_ne!(cdn.get(&address).header("date"), miss.header("date"));
    cdn.assert_serves(&address, &photo);
    address
}

/// Asks for a path exactly as it is written, and reads only the start of the answer.
fn ask(cdn: SocketAddr, path: &str) -> (TcpStream, String) {
    let mut stream = TcpStream::connect(cdn).unwrap();
    let mut start = [0; 12];
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    write!(stream, "GET {path} HTTP/1.1\r\nHost: photos\r\nConnection: close\r\n\r\n").unwrap();
    stream.read_exact(&mut start).unwrap();
    (stream, String::from_utf8_lossy(&start[9..]).into())
}

fn keeps_addresses_apart(cdn: &Api, listener: SocketAddr) {
    let [one, other] = [&b"one"[..], b"other"].map(|photo| cdn.upload(photo));
    let climb = format!("/../../..{}", other.strip_prefix("/blobs").unwrap());
    for odd in [".".to_owned() + &climb.replace('/', "%2F"), format!(".jpg{climb}"), climb] {
        assert_eq!(ask(listener, &format!("{one}{odd}")).1, "400");
    }
    cdn.assert_serves(&other, b"other");
    // nginx decodes this to the address that it has just cached, and Hayloft does not.
    assert_eq!(ask(listener, &other.replacen("/blobs/", "/blobs%2F", 1)).1, "404");
    cdn.assert_serves(&format!("{one}.jpg"), b"one");
}

fn carries_the_most_metadata(cdn: &Api) {
    let long = "v".repeat(8184);
    let names = Vec::from_iter((0..64).map(|n| format!("x-meta-a_{n}.b")));
    let many = Vec::from_iter(names.iter().map(|name| (&**name, &long[..110])));
    let path = format!("/photos/{0}?filename={0}", "%C3%A9".repeat(512));
    for headers in [&many[..], &[("x-meta-a", &long)], &[("content-encoding", "gzip")]] {
        let photo = cdn.send("PUT", &path, headers, b"x");
        for url in ["url", "address", "address"].map(|field| photo.field(field)) {
            let reply = cdn.get(&url).expect(200);
            assert!(
                reply.body == b"x"
                    && headers.iter().all(|(name, value)| reply.header(name) == *value)
            );
        }
    }
}

/// A proxy that took in all of a download would keep the origin from seeing its reader stall.
fn passes_large_bodies_through(cdn: &Api, listener: SocketAddr) {
    let blob = noise(2, 48 << 20);
    let body = reqwest::blocking::Body::new(std::io::Cursor::new(blob.clone()));
    let stored = cdn.try_send(cdn.request("PUT", "/photos/large").bearer_auth(SECRET).body(body));
    let stored = stored.unwrap().expect(201);
    cdn.assert_serves(&stored.field("address"), &blob);
    let (mut stalled, status) = ask(listener, &stored.field("url"));
    assert_eq!(status, "200");
    std::thread::sleep(Duration::from_secs(8));
    let mut rest = Vec::new();
    let _ = stalled.read_to_end(&mut rest);
    assert!(rest.len() < blob.len());
}

fn carries_all_that_hayloft_takes(listener: SocketAddr) -> Api {
    let cdn = Api::new(&format!("http://{listener}"));
    keeps_addresses_apart(&cdn, listener);
    carries_the_most_metadata(&cdn);
    passes_large_bodies_through(&cdn, listener);
    cdn
}

#[test]
fn nginx() {
    let (site, folder) = origin();
    let address = fresh_address();
    let config = include_str!("../../../../ops/cdn/nginx.conf")
        .replace("/var/cache/nginx/hayloft", "cache")
        .replace("127.0.0.1:8080", &site.processes[0].address.to_string())
        .replace("listen 80", &format!("listen {address}"));
    let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|it| format!("{it}_temp_path tmp;"))
        .concat();
    let default_site =
        format!("server {{ listen {address} default_server; server_name _; return 418; }}");
    let whole = format!(
        "daemon off; pid nginx.pid; events {{}} http {{ access_log off; {paths}\n{config} {default_site} }}"
    );
    fs::write(folder.path().join("nginx.conf"), whole).unwrap();
    let _nginx = Program::start(
        Command::new("nginx").args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder.path()),
        address,
    );
    behaves_as_a_cdn(&carries_all_that_hayloft_takes(address), "EXPIRED");
}

#[test]
fn varnish() {
    let (site, folder) = origin();
    let address = fresh_address();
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
    let unit = include_str!("../../../../ops/cdn/varnish.conf");
    for line in unit.lines().map(str::trim).filter(|line| line.starts_with("-p ")) {
        varnish.args(line.split(' ').take(2));
    }
    let _varnish = Program::start(
        varnish.arg("-f").arg(folder.path().join("vcl")).arg("-n").arg(folder.path().join("work")),
        address,
    );
    let cdn = carries_all_that_hayloft_takes(address);

    let cached = behaves_as_a_cdn(&cdn, "REVALIDATED");
    cdn.call("DELETE", &cached).expect(204);
    cdn.send(
        "BAN",
        "/",
        &[("surrogate-key", &cached.split('/').collect::<Vec<_>>()[2..4].join("-"))],
        b"",
    )
    .expect(200);
    cdn.get(&cached).expect(404);
}
