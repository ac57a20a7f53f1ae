//! Backups, exports, checks and rebuilds of data that is striped.

use std::fs;

use crate::harness::{
    Disks, Layout, Library, Site, eventually, flip, lose_catalog, stripes_of, wait_for_stripes,
};
use crate::stripes::striped;

/// How many of the photos the export has. Each must be right.
pub fn export(disks: &Disks, library: &Library, name: &str, flags: &[String]) -> usize {
    disks.site.run(
        &["export", name].into_iter().chain(flags.iter().map(String::as_str)).collect::<Vec<_>>(),
    );
    let read = |number| {
        fs::read(disks.site.scratch.path().join(format!("{name}/photos/shot-{number}"))).ok()
    };
    let found =
        library.0.iter().enumerate().filter_map(|(number, shot)| Some((read(number)?, shot)));
    found.inspect(|(bytes, shot)| assert!(*bytes == shot.bytes && !shot.is_deleted)).count()
}

#[test]
fn a_degraded_stripe_is_backed_up_and_exported() {
    let (mut disks, mut library, stripe) = striped(&[]);
    let [first, second] = [0, 1].map(|place| disks.folder_of(&stripe["holders"][place]));
    disks.lose(first);
    disks.site.wait_for_health("degraded");
    library.delete(&disks.site.front, "", |at, _| at % 5 == 0);
    let backup = disks.site.scratch.path().join("backup");
    disks.site.run(&["backup", backup.to_str().unwrap()]);
    let mut restored = Site::new(Layout::Serve, &[], Some(&backup));
    restored.resume();
    library.check(&restored.front);
    restored.wait_for_health("ok");

    disks.site.stop();
    assert_eq!(export(&disks, &library, "decoded", &disks.data_flags()), 40);
    let its_own = library
        .0
        .iter()
        .filter(|shot| stripe["volumes"][1] == shot.volume() && !shot.is_deleted)
        .count();
    assert!(
        export(&disks, &library, "alone", &[format!("--data={}", disks.folders[second].display())])
            >= its_own
    );
    // The folder that was away has missed the deletes.
    disks.put_back(first);
    assert_eq!(export(&disks, &library, "all", &disks.data_flags()), 40);
}

#[test]
fn fsck_checks_parity_and_a_rebuild_finds_the_stripes() {
    let (mut disks, library, stripe) = striped(&[]);
    disks.site.stop();
    let fsck = |disks: &Disks| {
        disks.site.command(
            &["fsck"]
                .into_iter()
                .chain(disks.folders.iter().map(|it| it.to_str().unwrap()))
                .collect::<Vec<_>>(),
        )
    };
    assert_eq!(fsck(&disks).status.code(), Some(0), "{:?}", fsck(&disks));
    let parity = disks.files(".parity").remove(0);
    flip(&parity, 50_000);
    assert_eq!(fsck(&disks).status.code(), Some(1));
    flip(&parity, 50_000);

    for folder in &disks.folders {
        lose_catalog(folder);
    }
    for file in &disks.files(".idx") {
        fs::remove_file(file).unwrap();
    }
    disks.lose(disks.folder_of(&stripe["holders"][0]));
    let flags = disks.data_flags();
    disks.site.run(
        &["directory", "rebuild"]
            .into_iter()
            .chain(flags.iter().map(String::as_str))
            .collect::<Vec<_>>(),
    );
    disks.site.processes[0].arguments.retain(|flag| !flag.starts_with("--erasure"));
    for folder in disks.folders.iter().filter(|it| !it.exists()) {
        fs::create_dir(folder).unwrap();
    }
    disks.site.resume();
    library.check(&disks.site.front);
    assert_eq!(wait_for_stripes(&disks.site.admin, 1)[0]["id"], stripe["id"]);
}

#[test]
fn an_old_catalog_takes_no_parity_for_an_orphan() {
    let mut disks = Disks::start(3, &["--erasure=2+1", "--erase-within=0s"]);
    let mut library = Library::fill(&disks.site.front, 50);
    let snapshot = |disks: &mut Disks| {
        disks.site.stop();
        let copy = disks.site.copy_catalog();
        disks.site.resume();
        copy
    };
    let unstriped = snapshot(&mut disks);
    disks.restart_with("--warm-after=0s");
    let first = wait_for_stripes(&disks.site.admin, 1).remove(0);
    let first_encoding = snapshot(&mut disks);
    library.delete(&disks.site.front, "&purge=true", |at, _| at % 10 == 0);
    eventually("the first encoding is gone", || {
        disks.files(&format!("{}-0.parity", first["id"].as_str().unwrap())).is_empty()
    });
    for old in [first_encoding, unstriped] {
        disks.site.stop();
        for folder in &disks.folders {
            lose_catalog(folder);
        }
        disks.site.put_back_catalog(&old);
        disks.site.resume();
        wait_for_stripes(&disks.site.admin, 1);
        let stripe = stripes_of(&disks.site.admin).remove(0);
        assert!(stripe["volumes"] == first["volumes"] && stripe["id"] != first["id"]);
        let folder = disks.folder_of(&stripe["holders"][1]);
        disks.lose(folder);
        disks.site.wait_for_health("degraded");
        library.check(&disks.site.front);
        disks.put_back(folder);
        disks.site.wait_for_health("ok");
    }
}
