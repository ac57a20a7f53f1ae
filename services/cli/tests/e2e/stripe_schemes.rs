//! Another K+M, with more disks and with fewer.

use crate::harness::{Disks, Library, eventually, stripes_of, wait_for_stripes};

fn give_up(disks: &mut Disks, folder: usize) {
    disks.site.stop();
    disks.lose(folder);
    let flag = format!("--data={}", disks.folders[folder].display());
    disks.site.processes[0].arguments.retain(|it| *it != flag);
    disks.site.resume();
}

fn wait_for_scheme(disks: &Disks, members: usize, parity_rows: usize) {
    eventually("the stripes have been made again", || {
        let stripes = stripes_of(&disks.site.admin);
        let has_it = |stripe: &serde_json::Value| {
            stripe["volumes"].as_array().unwrap().len() == members
                && stripe["parity"].as_array().unwrap().len() == parity_rows
        };
        !stripes.is_empty() && stripes.iter().all(has_it)
    });
    wait_for_stripes(&disks.site.admin, 1);
}

fn wait_for_problem(disks: &Disks, words: &str) {
    eventually(words, || {
        disks.site.admin.json("/admin/status")["problems"].to_string().contains(words)
    });
}

#[test]
fn stripes_follow_the_scheme_as_disks_are_given_up() {
    let mut disks = Disks::start(4, &["--erasure=3+1", "--warm-after=0s"]);
    let library = Library::fill_volumes(&disks.site.front, 3, 1);
    wait_for_scheme(&disks, 3, 1);
    disks.restart_with("--erasure=2+2");
    wait_for_scheme(&disks, 2, 2);

    give_up(&mut disks, 3);
    wait_for_problem(&disks, "give a smaller --erasure");
    disks.restart_with("--erasure=3+1");
    wait_for_problem(&disks, "stripe(s) of another K+M are not made again");
    disks.restart_with("--erasure=2+1");
    wait_for_problem(&disks, "cannot be made again as 2+1, since one of its Stores is down");
    disks.restart_with("--repair-after=2s");
    wait_for_scheme(&disks, 2, 1);

    give_up(&mut disks, 2);
    library.check(&disks.site.front);
    disks.restart_with("--erasure=off");
    eventually("the parity is gone", || disks.files(".parity").is_empty());
    disks.site.wait_for_health("ok");
    assert!(library.0.iter().all(|shot| disks.files_with(&shot.bytes).len() == 2));
}
