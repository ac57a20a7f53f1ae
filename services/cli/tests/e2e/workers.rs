//! The processes that decode photos.

mod line;

use std::fs;

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::pictures::{jpeg_of, quarters};
use crate::harness::{Layout, SECRET, Site, eventually};

fn workers_of(site: &Site) -> Vec<String> {
    let threads = fs::read_dir(format!("/proc/{}/task", site.processes[0].id())).unwrap();
    let lists =
        threads.filter_map(|thread| fs::read_to_string(thread.ok()?.path().join("children")).ok());
    lists.collect::<String>().split_whitespace().map(str::to_owned).collect()
}

fn signal(worker: &str, signal: Signal) {
    kill_process(Pid::from_raw(worker.parse().unwrap()).unwrap(), signal).unwrap();
}

#[test]
fn a_worker_is_confined_is_reused_and_costs_one_request_if_it_dies() {
    let mut site = Site::start(Layout::Serve, &["--cache-size=0"]);
    let thumb = site.front.upload(&jpeg_of(&quarters(2000, 2000), |_| ())) + "/thumb";
    for _ in 0..3 {
        site.front.get(&thumb).expect(200);
    }
    let [worker] = &workers_of(&site)[..] else { panic!("{:?}", workers_of(&site)) };
    let about = |worker: &str, file: &str| {
        fs::read_to_string(format!("/proc/{worker}/{file}")).unwrap_or_default()
    };
    assert!(
        about(worker, "status").contains("Seccomp:\t2")
            && !about(worker, "environ").contains(SECRET)
    );
    for descriptor in fs::read_dir(format!("/proc/{worker}/fd")).unwrap() {
        let open = fs::read_link(descriptor.unwrap().path()).unwrap().display().to_string();
        assert!(open.starts_with("pipe:") || open == "/dev/null", "{open}");
    }

    // Stopped, it takes the next photo and never answers. The Cache has read the photo by then.
    signal(worker, Signal::STOP);
    let input = fs::File::open(format!("/proc/{worker}/fd/0")).unwrap();
    std::thread::scope(|scope| {
        let request = scope.spawn(|| site.front.get(&thumb));
        eventually("the photo is handed over", || rustix::io::ioctl_fionread(&input).unwrap() > 0);
        drop(input);
        signal(worker, Signal::KILL);
        assert!(
            request
                .join()
                .unwrap()
                .expect_problem(422, "cannot_render")
                .field("detail")
                .contains("crashed")
        );
    });
    site.front.get(&thumb).expect(200);

    let worker = workers_of(&site).pop().unwrap();
    site.kill();
    eventually("it ends with its server", || !about(&worker, "status").contains("VmRSS"));
}

#[test]
fn without_libvips_or_ffmpeg_the_package_is_named() {
    let mut site = Site::new(Layout::Serve, &[], None);
    site.store().launcher = ["env", "PATH=/nowhere"].map(String::from).into();
    site.resume();
    for (start, package) in [
        (&b"\0\0\0\x18ftypheic"[..], "libvips-tools"),
        (b"\xff\x0a", "libvips-tools"),
        (b"\0\0\0\x18ftypqt  ", "package ffmpeg"),
    ] {
        let refusal = site
            .front
            .get(&(site.front.upload(&[start, &[0; 64]].concat()) + "/thumb"))
            .expect(422);
        assert!(refusal.field("detail").contains(package), "{}", refusal.field("detail"));
    }
}
