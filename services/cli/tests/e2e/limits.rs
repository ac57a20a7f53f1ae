//! Clients that are slow, stalled or too many.

mod budgets;
mod connections;
#[cfg(target_os = "linux")]
mod idle_work;

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::harness::{Api, Layout, PATIENCE, SECRET, Site, eventually, noise};

fn open(site: &Site, sent: &str) -> TcpStream {
    let mut stream = TcpStream::connect(site.processes[0].address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(sent.as_bytes()).unwrap();
    stream
}

fn upload_of(bytes: usize) -> String {
    format!(
        "POST /blobs HTTP/1.1\r\nHost: t\r\nAuthorization: Bearer {SECRET}\r\nContent-Length: {bytes}\r\n\r\n"
    )
}

#[test]
fn stalled_clients_are_cut_off() {
    let site = Site::start(Layout::Serve, &["--header-timeout=1s", "--stall-timeout=1s"]);
    let address = site.front.upload(&noise(1, 40 << 20));
    let reader = open(&site, &format!("GET {address} HTTP/1.1\r\nHost: t\r\n\r\n"));
    let rest = |mut stream: TcpStream| {
        let mut bytes = Vec::new();
        stream.read_to_end(&mut bytes).unwrap();
        bytes
    };
    for sent in ["", "GET /healthz HTTP/1.1\r\nHo", "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"] {
        assert!(!rest(open(&site, sent)).ends_with(b"ok\n"));
    }
    assert!(rest(open(&site, &(upload_of(9) + "half"))).starts_with(b"HTTP/1.1 408"));
    assert!(rest(reader).len() < 40 << 20);
}

#[test]
fn past_a_cap_the_answer_is_a_503() {
    let site = Site::start(Layout::Serve, &["--max-connections=8", "--upload-memory=32MiB"]);
    let hog = |_| {
        let mut stream = open(&site, &upload_of(8 << 20));
        stream.write_all(&vec![0; 7 << 20]).map(|()| stream).unwrap()
    };
    let hogs: Vec<TcpStream> = (0..4).map(hog).collect();
    eventually("they hold what they have sent", || {
        let metrics = String::from_utf8(site.admin.call("GET", "/metrics").body).unwrap();
        metrics.contains(&format!("hayloft_cache_upload_memory_bytes {}", 28 << 20))
    });
    let refusal = site.front.put("/photos/a", &vec![0; 6 << 20]).expect_problem(503, "overloaded");
    assert_eq!(refusal.header("connection"), "close");
    site.front.upload(b"a small one still fits");

    let idle: Vec<TcpStream> = (0..8).map(|_| open(&site, "")).collect();
    let refusal = Api::new(&site.front.url).get("/healthz").expect_problem(503, "overloaded");
    assert_eq!(refusal.header("retry-after"), "1");
    drop((hogs, idle));
    eventually("there is room again", || {
        Api::new(&site.front.url).put("/photos/a", &vec![0; 6 << 20]).status < 300
    });
}

#[test]
fn a_slow_reader_is_not_taken_for_a_stalled_one() {
    let site = Site::start(Layout::Serve, &["--stall-timeout=2s"]);
    let address = site.front.upload(&noise(1, 16 << 20));
    let mut reader = open(&site, &format!("GET {address} HTTP/1.0\r\n\r\n"));
    let mut bytes = Vec::new();
    // Too slow to drain the third of the send buffer after which the kernel wakes a writer.
    for _ in 0..60 {
        (&reader).take(32 << 10).read_to_end(&mut bytes).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(100));
    }
    reader.read_to_end(&mut bytes).unwrap();
    assert!(bytes.ends_with(&noise(1, 16 << 20)));
}
