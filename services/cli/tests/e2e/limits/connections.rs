//! What a connection may hold, and what survives its rest.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use super::open;
use crate::harness::{Api, Layout, PATIENCE, SECRET, Site, noise, s3_address};

/// Longer than a connection waits before it gives its buffers up.
const PAUSE: Duration = Duration::from_millis(1300);

fn read_until(stream: &mut TcpStream, end: &str) -> String {
    let mut answer = Vec::new();
    while !answer.ends_with(end.as_bytes()) {
        let mut byte = [0];
        stream.read_exact(&mut byte).unwrap();
        answer.extend(byte);
    }
    String::from_utf8(answer).unwrap()
}

#[test]
fn a_pause_loses_no_byte_of_a_head_or_a_body() {
    let site = Site::start(Layout::Serve, &[]);
    let body = "GET /healthz HTTP/1.1\r\n\r\n".repeat(20_000);
    let head = format!(
        "PUT /photos/a?cookie=1 HTTP/1.1\r\nAuthorization: Bearer {SECRET}\r\nContent-Length: {}\r\n\r\n",
        body.len()
    );
    let mut stream = open(&site, "GET /healthz HTTP/1.1\r\n\r\n");
    read_until(&mut stream, "ok\n");
    for piece in [
        format!("GET /healthz HTTP/1.1\r\n\r\n{}", &head[..9]),
        format!("{}{}", &head[9..], &body[..250_000]),
        body[250_000..].to_owned(),
    ] {
        std::thread::sleep(PAUSE);
        stream.write_all(piece.as_bytes()).unwrap();
    }
    assert!(read_until(&mut stream, "ok\n").starts_with("HTTP/1.1 200"));
    assert!(read_until(&mut stream, "\r\n").starts_with("HTTP/1.1 201"));
    site.front.assert_serves("/photos/a?cookie=1", body.as_bytes());
}

#[test]
fn a_head_that_trickles_is_cut_off() {
    let site = Site::start(Layout::Serve, &["--header-timeout=3s"]);
    let mut stream = open(&site, "GET /healthz HTTP/1.1\r\nX-Slow: ");
    stream.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
    let began = Instant::now();
    while stream.write_all(b"a").is_ok() && !matches!(stream.read(&mut [0]), Ok(0)) {
        assert!(began.elapsed() < PATIENCE);
    }
}

#[test]
fn a_long_head_is_refused_on_every_listener() {
    let site = Site::start(Layout::Serve, &[]);
    let s3 = Api::new(&format!("http://{}", s3_address(site.processes[0].address)));
    for api in [&site.front, &site.admin, &s3] {
        let status = |bytes| api.get_with("/healthz", &[("x-long", &"a".repeat(bytes))]).status;
        assert_ne!(status(7 << 10), 431);
        assert_eq!(status(70 << 10), 431);
    }
}

#[test]
fn a_form_with_a_head_without_end_is_refused_before_it_is_all_sent() {
    let site = Site::start(Layout::Serve, &["--stall-timeout=5s"]);
    site.front.s3().put("/album", "");
    let native = site.processes[0].address;
    let token = format!("Authorization: Bearer {SECRET}\r\n");
    for (address, path, token) in [
        (native, "/blobs", &*token),
        (native, "/batch", &token),
        (s3_address(native), "/album", ""),
    ] {
        let mut stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let request = format!(
            "POST {path} HTTP/1.1\r\nHost: t\r\n{token}Content-Length: 9000000\r\n\
             Content-Type: multipart/form-data; boundary=B\r\n\r\n--B\r\nX-Header: {}",
            "a".repeat(100_000)
        );
        stream.write_all(request.as_bytes()).unwrap();
        let mut answer = String::new();
        stream.read_to_string(&mut answer).unwrap();
        assert!(answer.starts_with("HTTP/1.1 4") && answer.contains("32 KiB"), "{answer}");
    }
}

#[test]
fn one_http2_connection_carries_many_large_answers_at_once() {
    let site = Site::start(Layout::Serve, &["--upload-memory=32MiB", "--cache-size=0"]);
    let front = Api::with(&site.front.url, |it| it.tls_certs_only([]).http2_prior_knowledge());
    let photo = noise(1, 3 << 20);
    let address = front.upload(&photo);
    std::thread::scope(|scope| {
        for _ in 0..12 {
            scope.spawn(|| front.assert_serves(&address, &photo));
        }
    });
}
