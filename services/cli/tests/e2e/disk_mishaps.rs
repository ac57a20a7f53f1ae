//! Disks that are late, hung, swapped or away in turn. None of that may destroy a file.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::harness::{
    Api, Disks, Layout, Library, Program, Site, copy_folder, eventually, find_in, fresh_address,
    hayloft, noise,
};

fn problems(site: &Site) -> String {
    site.admin.json("/admin/status")["problems"].to_string()
}

/// A running server renames files, so a miss counts only if each file that was listed is still there.
fn is_in_some_file(disks: &Disks, photo: &[u8]) -> bool {
    let mut is_found = false;
    eventually("the files keep their names", || {
        let files = [disks.files(".hay"), disks.files(".removed")].concat();
        is_found = files.iter().any(|file| find_in(file, photo).is_some());
        is_found || files.iter().all(|file| file.exists())
    });
    is_found
}

/// One half of the disks takes photos alone, and the other half then takes others and purges them.
fn a_purge_erases_no_photo_that_was_stored_apart(count: usize) {
    let mut disks = Disks::start(count, &[]);
    Library::fill(&disks.site.front, 2);
    disks.site.wait_for_health("ok");
    disks.site.stop();
    let has_catalog = |&at: &usize| disks.folders[at].join("directory").exists();
    let (catalogs, others): (Vec<usize>, Vec<usize>) = (0..count).partition(has_catalog);
    let halves = [0, 1]
        .map(|half| Vec::from_iter([catalogs[half]].into_iter().chain(others.get(half).copied())));

    let mut kept = Vec::new();
    for (run, away) in halves.iter().enumerate() {
        for &folder in away {
            disks.lose(folder);
        }
        disks.site.resume();
        for seed in 0..40 {
            let photo = noise(100 * run as u64 + seed, 65_536);
            let address =
                disks.site.front.send("POST", "/blobs", &[], &photo).expect(201).field("address");
            if run == 0 {
                kept.push((address, photo));
            } else {
                disks.site.front.call("DELETE", &format!("{address}?purge=true")).expect(204);
            }
        }
        disks.site.stop();
        for &folder in away {
            disks.put_back(folder);
        }
    }

    let added = disks.site.scratch.path().join("added");
    disks.site.processes[0].arguments.push(format!("--data={}", added.display()));
    disks.site.processes[0].arguments.push("--replicas=3".to_owned());
    disks.folders.push(added);
    disks.site.resume();
    disks.site.wait_for_health("ok");
    for (address, photo) in &kept {
        disks.site.front.assert_serves(address, photo);
        // A move has a fourth for a moment.
        eventually("three files have it", || disks.files_with(photo).len() == 3);
    }
}

#[test]
fn a_purge_on_one_of_two_disks_erases_no_photo_of_the_other() {
    a_purge_erases_no_photo_that_was_stored_apart(2);
}

#[test]
fn a_purge_on_one_pair_of_disks_erases_no_photo_of_the_other() {
    a_purge_erases_no_photo_that_was_stored_apart(4);
}

#[test]
fn a_file_that_was_set_aside_goes_once_its_photos_are_shown_to_be_elsewhere() {
    let disks = Disks::start(3, &["--repair-after=1s"]);
    let mut library = Library::fill(&disks.site.front, 40);
    disks.site.wait_for_health("ok");
    let away = disks.folders.iter().position(|it| it.join("volumes/1.hay").exists()).unwrap();
    disks.lose(away);
    library.delete(&disks.site.front, "&purge=true", |at, _| at % 3 == 0);
    library.delete(&disks.site.front, "", |at, _| at % 3 == 1);
    let node = fs::read_to_string(disks.folders[away].with_extension("gone").join("identity.json"));
    let node: serde_json::Value = serde_json::from_str(&node.unwrap()).unwrap();
    eventually("its volumes are elsewhere", || {
        !disks
            .site
            .admin
            .json("/admin/volumes")
            .to_string()
            .contains(node["node"].as_str().unwrap())
    });
    disks.put_back(away);
    eventually("its files are set aside", || {
        disks.site.processes[0].log().contains("setting aside a replica")
    });
    eventually("they are gone", || disks.files(".removed").is_empty());
    eventually("their index files too", || disks.files(".removed.idx").is_empty());
    disks.site.wait_for_health("ok");
    library.check(&disks.site.front);
}

#[test]
fn no_catalog_is_begun_while_a_folder_that_may_have_one_is_absent() {
    let mut disks = Disks::start(3, &[]);
    let library = Library::fill(&disks.site.front, 5);
    let made = disks.site.admin.send("POST", "/admin/tokens", &[], br#"{"role":"admin"}"#);
    let token = made.expect(201).field("id");
    disks.site.wait_for_health("ok");
    disks.site.stop();

    for &folder in &[0, 1] {
        disks.lose(folder);
    }
    disks.site.processes[0].spawn();
    assert_eq!(disks.site.processes[0].wait().code(), Some(1));
    assert!(disks.site.processes[0].log().contains("bring the absent folders back"));
    assert!(!disks.folders[2].join("directory").exists());

    // Neither a start without them that fails, nor the loss of the list of folders, gives them up.
    let alone = format!("--data={}", disks.folders[2].display());
    let listeners =
        [format!("--listen={}", fresh_address()), format!("--admin-listen={}", fresh_address())];
    let said = disks.site.complaint(&["serve", &alone, &listeners[0], &listeners[1]]);
    assert!(said.contains("directory rebuild"), "{said}");
    for _list_is_whole_then_damaged in 0..2 {
        disks.site.processes[0].spawn();
        assert_eq!(disks.site.processes[0].wait().code(), Some(1));
        fs::write(disks.folders[2].join("mounts.json"), "").unwrap();
    }

    for &folder in &[0, 1] {
        disks.put_back(folder);
    }
    disks.site.resume();
    disks.site.wait_for_health("ok");
    library.check(&disks.site.front);
    assert!(!disks.site.processes[0].log().contains("being rebuilt"));
    assert!(disks.site.admin.json("/admin/tokens").to_string().contains(&token));
}

#[test]
fn an_old_catalog_waits_for_the_folder_that_has_the_rest_of_its_log() {
    let mut disks = Disks::start(3, &[]);
    let mut library = Library::fill(&disks.site.front, 5);
    disks.site.stop();
    let old = disks.site.copy_catalog();
    disks.site.resume();
    library.add(&disks.site.front, 40);
    disks.site.stop();
    disks.site.put_back_catalog(&old);
    disks.lose(1);

    disks.site.resume();
    assert!(disks.site.wait_for_health("critical").contains("older than the Stores"));
    let is_rebuilt = |disks: &Disks| disks.site.processes[0].log().contains("being rebuilt");
    eventually("the folders have been looked after", || {
        disks.folders[2].join("directory/metadata.redb").exists()
    });
    assert!(!is_rebuilt(&disks));
    disks.put_back(1);
    disks.site.wait_for_health("ok");
    library.check(&disks.site.front);
    assert!(!is_rebuilt(&disks));
}

/// Each file under it, and what that holds.
fn contents(folder: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let entries = walkdir::WalkDir::new(folder).sort_by_file_name().into_iter().flatten();
    let files = entries.filter(|it| it.file_type().is_file() && it.file_name() != "reserve");
    files.map(|it| (it.path().to_owned(), fs::read(it.path()).unwrap())).collect()
}

fn disks_that_arrive_after_the_start_are_left_as_they_are(count: usize) {
    let mut disks = Disks::start(count, &[]);
    let library = Library::fill(&disks.site.front, 5);
    disks.site.wait_for_health("ok");
    // So that the latest keys are only in the log.
    disks.site.kill();
    let before: Vec<_> = disks.folders.iter().map(|folder| contents(folder)).collect();

    for folder in 0..count {
        disks.lose(folder);
    }
    disks.site.resume();
    for (at, folder) in disks.folders.iter().enumerate() {
        fs::rename(folder, folder.with_extension("beneath")).unwrap();
        disks.put_back(at);
    }
    assert_eq!(disks.site.processes[0].wait().code(), Some(1));
    assert!(disks.site.processes[0].log().contains("mount every disk before the start"));
    for (folder, before) in disks.folders.iter().zip(before) {
        assert!(contents(folder) == before, "{folder:?} has changed");
    }
    disks.site.resume();
    library.check(&disks.site.front);
}

#[test]
fn one_disk_that_arrives_after_the_start_is_left_as_it_is() {
    disks_that_arrive_after_the_start_are_left_as_they_are(1);
}

#[test]
fn two_disks_that_arrive_after_the_start_are_left_as_they_are() {
    disks_that_arrive_after_the_start_are_left_as_they_are(2);
}

#[test]
fn a_folder_that_hangs_at_the_start_is_passed_over_and_joins_once_it_answers() {
    let mut disks = Disks::start(2, &[]);
    let mut library = Library::fill(&disks.site.front, 5);
    disks.site.wait_for_health("ok");
    disks.site.stop();
    // Reading a pipe waits until something writes to it.
    let identity = disks.folders[0].join("identity.json");
    let pipe = identity.with_extension("pipe");
    let content = fs::read(&identity).unwrap();
    fs::remove_file(&identity).unwrap();
    assert!(Command::new("mkfifo").arg(&identity).status().unwrap().success());

    disks.site.resume();
    library.add(&disks.site.front, 5);
    library.check(&disks.site.front);
    disks.site.wait_for_health("degraded");

    fs::rename(&identity, &pipe).unwrap();
    fs::write(&identity, &content).unwrap();
    fs::write(&pipe, &content).unwrap();
    disks.site.wait_for_health("ok");
}

#[test]
fn a_damaged_secret_on_the_first_disk_is_mended_from_the_second() {
    let scratch = tempfile::tempdir().unwrap();
    let admin = fresh_address();
    let start = || {
        let mut command = hayloft();
        command.current_dir(scratch.path());
        command.args(["serve", "--data=a", "--data=b", "--log-level=error"]);
        command.arg(format!("--listen={}", fresh_address()));
        command.arg(format!("--s3-listen={}", fresh_address()));
        let serve = Program::start(command.arg(format!("--admin-listen={admin}")), admin);
        let api = Api::new(&format!("http://{admin}"));
        api.get("/healthz").expect(200);
        serve
    };
    let path = |name: &str| scratch.path().join(name);
    drop(start());
    let names = ["secret", "s3-credentials"];
    let good = names.map(|name| fs::read(path("a").join(name)).unwrap());
    let damaged = [[&[good[0][0] ^ 1], &good[0][1..]].concat(), vec![0; good[1].len()]];
    for (name, content) in names.iter().zip(damaged) {
        let file = path("a").join(name);
        let modified = fs::metadata(&file).unwrap().modified().unwrap();
        fs::write(&file, content).unwrap();
        fs::File::options().write(true).open(&file).unwrap().set_modified(modified).unwrap();
    }

    drop(start());
    for folder in ["a", "b"] {
        assert_eq!(names.map(|name| fs::read(path(folder).join(name)).unwrap()), good);
    }
}

#[test]
fn uploads_are_refused_where_a_read_only_disk_would_leave_them_one_copy() {
    let disks = Disks::start(2, &[]);
    Library::fill(&disks.site.front, 1);
    let nodes = disks.site.admin.json("/admin/nodes");
    let node = nodes["nodes"][0]["id"].as_str().unwrap();
    disks.site.run(&["node", "read-only", node]);
    assert!(disks.site.wait_for_health("degraded").contains("uploads are refused"));
    eventually("the Cache has heard", || disks.site.front.put("/photos/new", b"x").status >= 400);
    disks.site.run(&["node", "writable", node]);
    eventually("uploads go on", || disks.site.front.put("/photos/later", b"x").status == 201);
}

#[test]
fn a_folder_that_cannot_keep_its_copy_of_the_catalog_is_named() {
    let mut disks = Disks::new(2, &[]);
    fs::create_dir(&disks.folders[1]).unwrap();
    fs::write(disks.folders[1].join("log"), "in the way").unwrap();
    disks.site.resume();
    eventually("it says so", || problems(&disks.site).contains("keys has 1 of 2 copies"));
    disks.site.wait_for_health("degraded");
}

#[test]
fn a_volume_of_another_cluster_is_not_deleted_for_having_the_same_name() {
    let mut other = Site::start(Layout::Serve, &[]);
    let foreign = Library::fill(&other.front, 3);
    other.stop();
    let mut disks = Disks::start(2, &[]);
    Library::fill(&disks.site.front, 3);
    disks.site.wait_for_health("ok");
    disks.site.stop();
    copy_folder(&other.data.join("volumes"), &disks.folders[1].join("volumes"));

    disks.site.resume();
    eventually("it is named", || problems(&disks.site).contains("1.removed"));
    assert!(foreign.0.iter().all(|shot| is_in_some_file(&disks, &shot.bytes)));
}

#[test]
fn files_that_are_removed_under_a_running_server_are_written_again() {
    let mut disks = Disks::start(2, &[]);
    let library = Library::fill(&disks.site.front, 20);
    disks.site.wait_for_health("ok");
    let files = disks.files(".hay");
    for file in &files {
        fs::remove_file(file).unwrap();
    }
    eventually("they are back", || files.iter().all(|file| file.exists()));
    disks.site.wait_for_health("ok");
    disks.site.stop();
    disks.site.resume();
    library.check(&disks.site.front);
}
