//! Processes that die, stop and come back.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Mutex;

use rustix::process::Signal;

use crate::harness::{Layout, Process, SECRET, Site, eventually, noise};

crate::in_both_layouts!(kill_9_loses_nothing_acknowledged, sigterm_finishes_an_upload_in_flight);

fn kill_9_loses_nothing_acknowledged(layout: Layout) {
    let mut site = Site::start(layout, &["--volume-size=2MiB"]);
    let acknowledged = Mutex::new(Vec::new());
    let body = |seed: u64| noise(seed, seed as usize * 7919 % 40_000);
    for round in 1..=4 {
        let front = site.front.clone();
        let upload_until_failure = |writer: u64| {
            for seed in (round * 1_000_000 + writer..).step_by(8).take(100_000) {
                let (method, path) = if writer < 4 {
                    ("PUT", format!("/photos/{seed}"))
                } else {
                    ("POST", "/blobs".into())
                };
                match front.try_call(method, &path, &body(seed)) {
                    Ok(reply) if reply.status == 201 => {
                        acknowledged.lock().unwrap().push((reply.field("url"), seed))
                    }
                    _ => return,
                }
            }
        };
        std::thread::scope(|scope| {
            let goal = acknowledged.lock().unwrap().len() + 150;
            for writer in 0..8 {
                drop(scope.spawn(move || upload_until_failure(writer)));
            }
            eventually("uploads are under way", || acknowledged.lock().unwrap().len() >= goal);
            for process in &site.processes {
                process.signal(Signal::KILL);
            }
        });
        site.kill();
        site.resume();
    }
    for (url, seed) in acknowledged.into_inner().unwrap() {
        site.front.assert_serves(&url, &body(seed));
    }
    site.wait_for_health("ok");
}

fn sigterm_finishes_an_upload_in_flight(layout: Layout) {
    let mut site = Site::start(layout, &[]);
    let address = site.processes[0].address;
    let mut stream = TcpStream::connect(address).unwrap();
    let headers = format!(
        "Host: t\r\nAuthorization: Bearer {SECRET}\r\nExpect: 100-continue\r\nContent-Length: 4"
    );
    write!(stream, "PUT /photos/late?cookie=1 HTTP/1.1\r\n{headers}\r\n\r\n").unwrap();
    stream.read_exact(&mut [0; "HTTP/1.1 100 Continue\r\n\r\n".len()]).unwrap();
    site.processes[0].signal(Signal::TERM);
    eventually("the port is closed", || TcpStream::connect(address).is_err());
    stream.write_all(b"late").unwrap();
    assert!(std::io::read_to_string(stream).unwrap().starts_with("HTTP/1.1 201"));
    assert_eq!(site.processes[0].wait().code(), Some(0));
    site.processes[1..].iter_mut().for_each(Process::stop);

    assert!(site.data.join("volumes/1.idx").exists());
    site.store().arguments.push("--log-level=debug".into());
    site.resume();
    site.front.assert_serves("/photos/late?cookie=1", b"late");
    assert!(site.store().log().contains("used_index_file=true recovery.scanned_bytes=0"));
}

#[test]
fn addresses_work_while_the_directory_is_down() {
    let mut site = Site::start(Layout::Separate, &["--cache-size=0"]);
    let put = site.front.put("/photos/a?cookie=1", b"a");
    site.processes[2].kill();
    site.front.assert_serves(&put.field("address"), b"a");
    site.front.assert_serves(&site.front.upload(b"b"), b"b");
    for path in ["/photos/unseen?cookie=1", "/blobs/99/1/1"] {
        site.front.get(path).expect_problem(503, "unavailable");
    }
    site.front.put("/photos/b", b"b").expect(503);
    site.resume();
    site.front.put("/photos/b", b"b").expect(201);
}

#[test]
fn a_store_that_is_down_is_never_a_404() {
    let mut site = Site::start(Layout::Separate, &["--cache-size=0"]);
    let url = site.front.put("/photos/a", b"a").field("url");
    site.store().kill();
    site.front.get(&url).expect_problem(503, "unavailable");
    site.front.call("DELETE", &url).expect(503);
    assert!(site.wait_for_health("critical").contains("is down"));
    site.store().address = crate::harness::fresh_address();
    site.resume();
    eventually("the Store is found at its new address", || site.front.get(&url).status == 200);
}
