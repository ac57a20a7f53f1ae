//! Requests that wait for a worker.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use rustix::process::{Pid, Signal, getpgid};

use super::{signal, workers_of};
use crate::harness::pictures::{jpeg_of, quarters};
use crate::harness::{Layout, Site, eventually};

/// Its libvips never answers.
fn with_slow_tool() -> Site {
    let mut site = Site::new(Layout::Serve, &["--upload-memory=32MiB", "--cache-size=0"], None);
    let tool = site.scratch.path().join("vips");
    fs::write(&tool, "#!/bin/sh\nexec /bin/sleep 100\n").unwrap();
    fs::set_permissions(&tool, fs::Permissions::from_mode(0o755)).unwrap();
    let path = format!("PATH={}", site.scratch.path().display());
    site.store().launcher = vec!["env".into(), path];
    site.resume();
    site
}

fn jpeg_xl(bytes: usize) -> Vec<u8> {
    [&b"\xff\x0a"[..], &vec![0; bytes]].concat()
}

#[test]
fn rendering_takes_no_memory_from_uploads_and_those_who_wait_hold_no_photo() {
    let site = with_slow_tool();
    let front = &site.front;
    let turns = std::thread::available_parallelism().unwrap().get().min(8);
    let slow = (0..turns).map(|at| front.upload(&jpeg_xl(if at == 0 { 30 << 20 } else { 64 })));
    let slow = Vec::from_iter(slow);
    let photo = front.upload(&jpeg_of(&quarters(320, 160), |_| ()));
    let (upload, wrong_cookie, waiter) = std::thread::scope(|scope| {
        for address in &slow {
            scope.spawn(move || front.get(&format!("{address}/thumb")).expect(422));
        }
        eventually("every turn is taken", || workers_of(&site).len() == turns);
        let upload = front.put("/photos/a", &vec![0; 6 << 20]).status;
        let wrong_cookie = front.get(&format!("{}/1/thumb", photo.rsplit_once('/').unwrap().0));

        let waiter = scope.spawn(|| front.get(&format!("{photo}/thumb")).status);
        // If it is not yet waiting by then, it gets the same answer.
        std::thread::sleep(Duration::from_millis(500));
        front.call("DELETE", &photo).expect(204);
        for tool in workers_of(&site) {
            signal(&tool, Signal::KILL);
        }
        (upload, wrong_cookie.status, waiter.join().unwrap())
    });
    assert_eq!([upload, wrong_cookie, waiter], [201, 404, 404]);
}

#[test]
fn an_interrupt_for_the_servers_group_does_not_reach_a_worker() {
    let site = Site::start(Layout::Serve, &[]);
    let address = site.front.upload(&jpeg_of(&quarters(320, 160), |_| ()));
    site.front.get(&format!("{address}/thumb")).expect(200);
    let worker = Pid::from_raw(workers_of(&site)[0].parse().unwrap());
    assert_eq!(getpgid(worker).ok(), worker);
}
