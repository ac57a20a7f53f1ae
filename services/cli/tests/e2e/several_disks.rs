//! `serve` with several data folders, any one of which may be lost.

use std::fs;

use crate::harness::{Api, Disks, Library, eventually, fresh_address, hayloft, lose_catalog};

fn catalogs(disks: &Disks) -> usize {
    disks.folders.iter().filter(|folder| folder.join("directory/metadata.redb").exists()).count()
}

#[test]
fn each_folder_in_turn_is_pulled_while_it_runs() {
    let disks = Disks::start(3, &[]);
    let mut library = Library::fill(&disks.site.front, 30);
    assert_eq!(disks.site.admin.json("/admin/status")["replicas"], 2);
    for folder in 0..3 {
        disks.lose(folder);
        eventually("it says so", || disks.site.wait_for_health("degraded").contains("is down"));
        library.add(&disks.site.front, 10);
        library.delete(&disks.site.front, "", |at, _| at % 7 == folder);
        library.check(&disks.site.front);
        assert!(!disks.folders[folder].exists(), "a missing disk's place was filled");
        disks.replace(folder);
        disks.site.wait_for_health("ok");
        eventually("the catalog has two copies", || catalogs(&disks) == 2);
    }
    library.check(&disks.site.front);
    assert!(!disks.site.processes[0].log().contains("being rebuilt"));
}

#[test]
fn each_folder_in_turn_is_missing_at_a_start_and_returns_with_old_data() {
    let mut disks = Disks::start(2, &[]);
    let mut library = Library::fill(&disks.site.front, 20);
    for folder in 0..2 {
        let made =
            disks.site.admin.send("POST", "/admin/tokens", &[], br#"{"role":"admin"}"#).expect(201);
        disks.site.kill();
        disks.lose(folder);
        disks.site.resume();
        library.add(&disks.site.front, 5);
        library.delete(&disks.site.front, "", |at, _| at % 5 == folder);
        disks.site.admin.call("DELETE", &format!("/admin/tokens/{}", made.field("id"))).expect(204);
        disks.site.kill();
        disks.put_back(folder);
        disks.site.resume();
        library.check(&disks.site.front);
        let admin = &disks.site.admin;
        admin
            .try_send(admin.request("GET", "/admin/status").bearer_auth(made.field("token")))
            .unwrap()
            .expect(401);
        disks.site.wait_for_health("ok");
    }
}

#[test]
fn a_catalog_that_no_folder_has_is_rebuilt_with_no_command() {
    let mut disks = Disks::start(3, &[]);
    let mut library = Library::fill(&disks.site.front, 30);
    library.delete(&disks.site.front, "", |at, _| at % 4 == 0);
    disks.site.stop();
    for folder in &disks.folders {
        lose_catalog(folder);
    }
    disks.site.resume();
    disks.site.wait_for_health("ok");
    library.check(&disks.site.front);
    assert!(disks.site.processes[0].log().contains("being rebuilt from the volumes"));
}

#[test]
fn one_folder_grows_into_two() {
    let mut disks = Disks::new(2, &[]);
    let second = disks.site.processes[0].arguments.pop().unwrap();
    disks.site.resume();
    let library = Library::fill(&disks.site.front, 20);
    disks.site.stop();
    disks.site.processes[0].arguments.insert(1, second);
    disks.site.resume();
    eventually("every photo has two copies", || {
        library.0.iter().all(|shot| disks.files_with(&shot.bytes).len() == 2)
    });
    disks.site.wait_for_health("ok");
    disks.site.kill();
    disks.lose(0);
    disks.site.resume();
    library.check(&disks.site.front);
}

#[test]
fn every_folder_keeps_the_latest_secret() {
    let scratch = tempfile::tempdir().unwrap();
    let admin = fresh_address();
    let mut command = hayloft();
    command.current_dir(scratch.path()).args([
        "serve",
        "--data=a",
        "--data=b",
        "--log-level=error",
    ]);
    command.args([format!("--listen={}", fresh_address()), format!("--admin-listen={admin}")]);
    let _serve = crate::harness::Program::start(&mut command, admin);
    let api = Api::new(&format!("http://{admin}"));
    let file = |folder: &str| scratch.path().join(folder).join("secret");
    let accepts = |secret: &str| {
        api.try_send(api.request("GET", "/admin/status").bearer_auth(secret.trim())).unwrap().status
            == 200
    };
    eventually("both have one", || file("b").exists());
    let first = fs::read_to_string(file("b")).unwrap();
    assert!(accepts(&first));
    fs::write(file("b"), "another-secret-for-tests").unwrap();
    eventually("it has spread", || {
        accepts("another-secret-for-tests")
            && fs::read(file("a")).unwrap() == b"another-secret-for-tests"
    });
}

#[test]
fn bad_choices_are_refused_with_the_reason() {
    let scratch = tempfile::tempdir().unwrap();
    for (flags, reason) in [
        (&["--data=a", "--data=./a/"][..], "the same folder"),
        (&["--data=a", "--warm-data=a"], "the same folder"),
        (&["--erasure=1+1"], "from 2 to 16"),
        (&["--erasure=4+5"], "from 1 to 4"),
        (&["--erasure=4"], "such as 4+2"),
    ] {
        let listen = [
            format!("--listen={}", fresh_address()),
            format!("--admin-listen={}", fresh_address()),
        ];
        let output = hayloft()
            .current_dir(scratch.path())
            .arg("serve")
            .args(listen)
            .args(flags)
            .output()
            .unwrap();
        assert!(
            !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(reason),
            "{output:?}"
        );
    }
    let disks = Disks::start(3, &["--erasure=4+2"]);
    assert!(disks.site.wait_for_health("degraded").contains("4+2 needs 6 Stores or data folders"));
}

#[test]
fn a_settings_file_with_several_folders_serves_the_commands_too() {
    let mut disks = Disks::start(2, &[]);
    disks.site.stop();
    std::fs::write(disks.site.scratch.path().join("a.toml"), "data = ['data', 'disk-1']").unwrap();
    disks.site.run(&["directory", "dump", "all.dump", "--config=a.toml"]);
}
