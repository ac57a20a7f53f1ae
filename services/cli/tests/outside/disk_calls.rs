//! What a Store asks of its disk, and what it makes of the errors that strace gives back.

use std::fs;
use std::process::Command;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{Layout, Site, eventually, until};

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
        (0..20).for_each(|_| site.front.assert_serves(&address, b"x"));
    });
    assert_eq!(calls.matches("preadv2(").count(), 1, "{calls}");
}
