//! What a server does while nobody asks it anything.

use std::time::Duration;

use crate::harness::{Layout, Site, eventually};

const COMPLETED: u64 = 30;

fn read_calls(site: &Site) -> u64 {
    let counts = std::fs::read_to_string(format!("/proc/{}/io", site.processes[0].id())).unwrap();
    counts.lines().find_map(|line| line.strip_prefix("syscr: ")).unwrap().parse().unwrap()
}

#[test]
fn an_unfinished_upload_does_not_have_the_completed_ones_read_again() {
    let site = Site::start(Layout::Serve, &["--sweep-interval=1s", "--trash=0"]);
    let s3 = site.front.s3();
    s3.put("/album", "");
    for number in 0..COMPLETED {
        s3.put_in_one_part(&format!("/album/{number}"), b"a part");
    }
    let needles = || site.admin.json("/admin/status")["needles"].as_u64().unwrap();
    let unfinished = s3.begin_upload("/album/unfinished");
    s3.put_part(&unfinished, 1, b"a part");
    eventually("a few rounds pass with less than one read for each upload", || {
        let before = read_calls(&site);
        std::thread::sleep(Duration::from_secs(4));
        read_calls(&site) - before < COMPLETED
    });

    let with_it = needles();
    s3.call("DELETE", &unfinished).expect(204);
    eventually("its chunk is reclaimed", || needles() == with_it - 1);
    s3.assert_serves("/album/0", b"a part");
}
