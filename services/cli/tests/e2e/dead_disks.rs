//! What `status` says of disks that are dead, absent, or one and the same.

use std::fs;

use crate::harness::{Disks, Library, eventually, until};

#[track_caller]
fn wait_until_only_this_is_missed(disks: &Disks, folder: usize) {
    until(|| {
        let status = disks.site.admin.json("/admin/status");
        let problems = status["problems"].as_array().unwrap();
        let is_named = problems.len() == 1
            && problems[0].as_str().unwrap().contains(disks.folders[folder].to_str().unwrap());
        let is_counted = status["stores"] == 3 && status["stores_up"] == 2;
        let is_said = is_named && is_counted && status["health"] == "degraded";
        is_said.then_some(()).ok_or_else(|| format!("{status:#}"))
    });
}

#[test]
fn a_dead_disk_is_named_after_its_repair_and_a_restart_until_it_is_given_up() {
    let mut disks = Disks::start(3, &["--repair-after=1s"]);
    let library = Library::fill(&disks.site.front, 40);
    disks.lose(2);
    wait_until_only_this_is_missed(&disks, 2);
    disks.site.stop();
    disks.site.resume();
    // Long enough for the planner to have its say.
    std::thread::sleep(std::time::Duration::from_secs(4));
    wait_until_only_this_is_missed(&disks, 2);
    assert!(disks.site.run(&["node", "list"]).contains("down"));
    disks.site.complaint(&["status", "--check"]);
    library.check(&disks.site.front);

    disks.site.stop();
    disks.site.processes[0].arguments.pop();
    disks.site.resume();
    disks.site.wait_for_health("ok");
}

#[test]
fn a_folder_that_has_never_worked_is_named() {
    let mut disks = Disks::new(3, &[]);
    let third = disks.site.processes[0].arguments.pop().unwrap();
    disks.site.resume();
    disks.site.stop();
    disks.site.processes[0].arguments.push(third);
    fs::write(&disks.folders[2], "a file is in its place").unwrap();
    disks.site.resume();
    wait_until_only_this_is_missed(&disks, 2);
    fs::remove_file(&disks.folders[2]).unwrap();
    disks.replace(2);
    disks.site.wait_for_health("ok");
}

#[test]
fn folders_on_one_file_system_count_its_room_once_and_are_cautioned() {
    let disks = Disks::start(3, &[]);
    disks.site.front.upload(b"x");
    disks.site.wait_for_health("ok");
    let whole = disks.site.admin.json("/admin/nodes")["nodes"][0]["total_bytes"].as_u64().unwrap();
    let status = disks.site.admin.json("/admin/status");
    assert_eq!(status["total_bytes"], whole);
    assert!(status["free_bytes"].as_u64().unwrap() <= whole);
    eventually("it cautions", || disks.site.run(&["status"]).contains("on one file system"));
}
