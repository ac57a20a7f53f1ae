//! What a Store asks of its disk, and what it makes of the errors that strace gives back.

use std::fs;
use std::process::Command;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{Layout, Site, eventually, noise, until};

/// The calls that the Store makes during `work`.
fn trace(site: &mut Site, options: &[&str], work: impl FnOnce(&Site)) -> String {
    let [calls, notes] = ["calls", "notes"].map(|name| site.scratch.path().join(name));
    let mut strace = Command::new("strace");
    strace.args(["-f", "-y", "-p", &site.store().id().to_string()]).args(options);
    strace.arg("-o").arg(&calls).stderr(fs::File::create(&notes).unwrap());
    let mut strace = strace.spawn().expect("strace is installed");
    eventually("strace has attached", || fs::read_to_string(&notes).unwrap().contains("attached"));
    work(site);
    kill_process(Pid::from_child(&strace), Signal::INT).unwrap();
    strace.wait().unwrap();
    fs::read_to_string(calls).unwrap()
}

#[test]
fn an_idle_disk_is_left_alone_and_one_that_fails_under_use_is_found() {
    let mut site = Site::start(Layout::Separate, &["--cache-size=0"]);
    site.front.upload(b"x");
    until(|| {
        let options = ["-e", "trace=pread64,preadv2,pwritev,fdatasync"];
        // Long enough for a probe that ignored idleness to both read and write.
        let calls = trace(&mut site, &options, |_| std::thread::sleep(Duration::from_secs(12)));
        let touches = |call: &&str| call.contains(".hay>") || call.contains("/probe>");
        calls.lines().find(touches).map_or(Ok(()), |call| Err(call.to_owned()))
    });

    trace(&mut site, &["-e", "trace=pread64", "-e", "inject=pread64:error=EIO"], |site| {
        site.front.upload(b"y");
        assert!(site.wait_for_health("critical").contains("has failed"));
    });
    site.wait_for_health("ok");
}

#[test]
fn reading_without_waiting_is_tried_once_where_it_is_not_supported() {
    let mut site = Site::start(Layout::Serve, &["--cache-size=0"]);
    let address = site.front.upload(b"x");
    let options = ["-e", "trace=preadv2", "-e", "inject=preadv2:error=EOPNOTSUPP"];
    let calls = trace(&mut site, &options, |site| {
        for _ in 0..20 {
            site.front.assert_serves(&address, b"x");
        }
    });
    assert_eq!(calls.matches("preadv2(").count(), 1, "{calls}");
}

/// Reads photos that the page cache lacks, many at once, and returns the calls that took.
fn read_cold(options: &[&str]) -> String {
    let mut site = Site::start(Layout::Serve, &["--cache-size=0"]);
    let photos: Vec<_> = (0..320).map(|seed| noise(seed, 5000 + 300 * seed as usize)).collect();
    let addresses: Vec<_> = photos.iter().map(|photo| site.front.upload(photo)).collect();
    trace(&mut site, options, |site| {
        let file = fs::File::open(site.volume_file(1)).unwrap();
        rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        std::thread::scope(|scope| {
            for (addresses, photos) in addresses.chunks(20).zip(photos.chunks(20)) {
                scope.spawn(move || {
                    for (it, photo) in addresses.iter().zip(photos) {
                        site.front.assert_serves(it, photo);
                    }
                });
            }
        });
    })
}

#[test]
fn cold_reads_use_io_uring_where_it_is_allowed_and_threads_where_it_is_not() {
    // Every read then misses, whatever the file system keeps in memory.
    let options = [
        "-e",
        "trace=io_uring_setup,io_uring_enter,preadv2,pread64",
        "-e",
        "inject=preadv2:error=EAGAIN",
    ];
    let calls = read_cold(&options);
    let is_forbidden =
        calls.lines().any(|call| call.contains("io_uring_setup") && call.contains("= -1"));
    assert_eq!(calls.contains("io_uring_enter("), !is_forbidden);
    assert_eq!(calls.matches("pread64(").count() >= 320, is_forbidden);

    let calls = read_cold(&[&options[..], &["-e", "inject=io_uring_setup:error=EPERM"]].concat());
    assert_eq!(
        (calls.matches("io_uring_setup(").count(), calls.contains("io_uring_enter(")),
        (1, false)
    );
    assert!(calls.matches("pread64(").count() >= 320);
}

#[test]
fn direct_writes_are_tried_once_where_they_are_refused() {
    let mut site = Site::start(Layout::Separate, &["--cache-size=0"]);
    site.front.upload(b"x");
    let volume = site.volume_file(1).display().to_string();
    let calls = trace(
        &mut site,
        &["-P", &volume, "-e", "trace=pwrite64", "-e", "inject=pwrite64:error=EINVAL"],
        |site| {
            for photo in (0..3).map(|seed| noise(seed, 1 << 20)) {
                site.front.assert_serves(&site.front.upload(&photo), &photo);
            }
        },
    );
    assert_eq!(calls.matches("pwrite64(").count(), 1, "{calls}");
}
