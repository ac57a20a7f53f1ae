//! Stripes whose files are cut short, or have a bad block where no other file can stand in.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::harness::{
    Api, Cluster, Disks, Layout, Library, Shape, Shot, Site, eventually, find_in, flip, stripes_of,
    wait_for_stripes,
};
use crate::stripes::{striped, wait_for_single_copies};

fn parity_name(stripe: &Value, row: usize) -> String {
    format!("{}-{row}.parity", stripe["id"].as_str().unwrap())
}

fn member_file(disks: &Disks, stripe: &Value, place: usize) -> PathBuf {
    let folder = &disks.folders[disks.folder_of(&stripe["holders"][place])];
    folder.join(format!("volumes/{}.hay", stripe["volumes"][place]))
}

/// Where the parity of a stripe of two volumes is for that offset of theirs.
fn in_parity(offset: u64) -> u64 {
    8192 + offset / 4096 * (4096 + 12) + 2000
}

fn set_length(file: &Path, length: u64) {
    fs::File::options().write(true).open(file).unwrap().set_len(length).unwrap();
}

/// The middle of a member's fourth photo, and that photo's place in the library.
fn victim(library: &Library, stripe: &Value, place: usize, file: &Path) -> (u64, usize) {
    let is_its = |&at: &usize| stripe["volumes"][place] == library.0[at].volume();
    let shot = (0..library.0.len()).filter(is_its).nth(3).unwrap();
    (find_in(file, &library.0[shot].bytes).unwrap() + 30_000, shot)
}

/// Those that are not served. Each must be an error, and never missing or wrong.
fn unreadable(front: &Api, library: &Library) -> Vec<usize> {
    let is_unreadable = |&at: &usize| {
        let shot = &library.0[at];
        let reply = front.get(&shot.url);
        match reply.status {
            200 => assert!(reply.body == shot.bytes && !shot.is_deleted),
            404 => assert!(shot.is_deleted),
            status => assert!([500, 503].contains(&status), "{status}"),
        }
        reply.status >= 500
    };
    (0..library.0.len()).filter(is_unreadable).collect()
}

fn wait_until_damaged(front: &Api, library: &Library, lost: &[usize]) {
    eventually("just those are damaged", || {
        lost.iter().all(|&at| front.get(&library.0[at].url).status == 500)
            && unreadable(front, library) == lost
    });
    for &at in lost {
        front.get(&library.0[at].url).expect_problem(500, "damaged");
    }
}

/// Every other photo gets that many copies with no command, and a purge ends the trouble.
fn check_recovery(
    disks: &Disks,
    library: &mut Library,
    stripe: &Value,
    lost: &[usize],
    copies: usize,
) {
    eventually("the stripe has become replicas", || {
        stripes_of(&disks.site.admin).iter().all(|it| it["id"] != stripe["id"])
    });
    let others = || {
        let shots = library.0.iter().enumerate();
        shots.filter(|(at, shot)| shot.is_in(stripe) && !shot.is_deleted && !lost.contains(at))
    };
    eventually("the other photos are protected", || {
        others().step_by(3).all(|(_, shot)| disks.files_with(&shot.bytes).len() >= copies)
    });
    wait_until_damaged(&disks.site.front, library, lost);
    library.delete(&disks.site.front, "&purge=true", |at, _| lost.contains(&at));
    wait_for_stripes(&disks.site.admin, 1);
    library.check(&disks.site.front);
}

#[test]
fn a_bad_block_of_parity_beside_a_lost_disk_costs_one_photo() {
    let (mut disks, mut library, stripe) = striped(&[]);
    disks.site.stop();
    let member = member_file(&disks, &stripe, 0);
    let (middle, shot) = victim(&library, &stripe, 0, &member);
    // The block with its header, which the photo before it may share.
    let header = middle - 30_000 - 64;
    flip(&disks.files(&parity_name(&stripe, 0))[0], in_parity(header));
    let folder = disks.folder_of(&stripe["holders"][0]);
    disks.lose(folder);

    let flags = disks.data_flags();
    let words = ["export", "out"].into_iter().chain(flags.iter().map(String::as_str));
    assert!(!disks.site.command(&Vec::from_iter(words)).status.success());
    let exported = fs::read_dir(disks.site.scratch.path().join("out/photos")).unwrap().count();
    disks.site.resume();
    eventually("it serves", || unreadable(&disks.site.front, &library).len() <= 2);
    let lost = unreadable(&disks.site.front, &library);
    assert!(lost.contains(&shot));
    assert_eq!(exported, library.0.len() - lost.len());

    let backup = disks.site.scratch.path().join("backup");
    assert!(disks.site.complaint(&["backup", backup.to_str().unwrap()]).contains("has damage"));
    let mut restored = Site::new(Layout::Serve, &[], Some(&backup));
    restored.resume();
    wait_until_damaged(&restored.front, &library, &lost);

    disks.site.admin.begin_rebuild();
    disks.site.front.wait_for_a_trusted_catalog();
    disks.replace(folder);
    check_recovery(&disks, &mut library, &stripe, &lost, 2);
}

#[test]
fn a_bad_block_of_a_member_beside_two_lost_disks_costs_a_photo_of_each() {
    let mut disks = Disks::start(4, &["--erasure=2+2", "--warm-after=0s"]);
    let mut library = Library::fill_volumes(&disks.site.front, 2, 1);
    let stripe = wait_for_stripes(&disks.site.admin, 1).remove(0);
    wait_for_single_copies(&disks, &library, &stripe);
    disks.site.stop();
    let survivor = member_file(&disks, &stripe, 1);
    let (offset, own) = victim(&library, &stripe, 1, &survivor);
    let (_, other) = victim(&library, &stripe, 0, &member_file(&disks, &stripe, 0));
    flip(&survivor, offset);
    for folder in
        [&stripe["holders"][0], &stripe["parity"][0]["node"]].map(|it| disks.folder_of(it))
    {
        disks.lose(folder);
        disks.replace(folder);
    }
    disks.site.resume();
    check_recovery(&disks, &mut library, &stripe, &[own.min(other), own.max(other)], 3);
}

#[test]
fn a_bad_block_at_one_offset_of_two_files_costs_one_photo() {
    let (disks, mut library, stripe) = striped(&[]);
    let member = member_file(&disks, &stripe, 0);
    let (offset, shot) = victim(&library, &stripe, 0, &member);
    flip(&member, offset);
    flip(&disks.files(&parity_name(&stripe, 0))[0], in_parity(offset));
    assert_eq!(unreadable(&disks.site.front, &library), [shot]);
    check_recovery(&disks, &mut library, &stripe, &[shot], 2);
}

#[test]
fn a_lost_photo_that_no_request_can_name_is_ended_by_fsck() {
    let (mut disks, mut library, stripe) = striped(&[]);
    disks.site.stop();
    let (middle, shot) = victim(&library, &stripe, 0, &member_file(&disks, &stripe, 0));
    flip(&disks.files(&parity_name(&stripe, 0))[0], in_parity(middle - 30_000 - 64));
    let folder = disks.folder_of(&stripe["holders"][0]);
    disks.lose(folder);
    disks.replace(folder);
    disks.site.resume();
    eventually("the stripe has become replicas", || {
        stripes_of(&disks.site.admin).iter().all(|it| it["id"] != stripe["id"])
    });
    // It says so only once no replica in sync is away.
    eventually("it is damaged", || disks.site.front.get(&library.0[shot].url).status == 500);
    let lost = unreadable(&disks.site.front, &library);
    disks.site.stop();
    let neighbour = library.0.iter().find(|it| it.volume() == library.0[shot].volume()).unwrap();
    let copy = disks.files_with(&neighbour.bytes).remove(0);
    let fsck = |folders: &[&Path]| {
        let folders = folders.iter().map(|it| it.to_str().unwrap());
        let words = ["fsck", "--repair", "--accept-loss"].into_iter().chain(folders);
        disks.site.command(&Vec::from_iter(words)).status.code()
    };
    assert_eq!(fsck(&[copy.parent().unwrap().parent().unwrap()]), Some(8));
    assert_eq!(fsck(&Vec::from_iter(disks.folders.iter().map(PathBuf::as_path))), Some(4));
    disks.site.resume();
    for &at in &lost {
        library.0[at].is_deleted = true;
    }
    wait_for_stripes(&disks.site.admin, 1);
    assert_eq!(unreadable(&disks.site.front, &library), [0; 0]);
}

#[test]
fn fsck_ends_no_photo_that_parity_which_has_returned_can_decode() {
    let (mut disks, library, stripe) = striped(&["--repair-after=2s"]);
    disks.site.stop();
    set_length(&member_file(&disks, &stripe, 0), 400_000);
    let parity = disks.folder_of(&stripe["parity"][0]["node"]);
    disks.lose(parity);
    disks.site.resume();
    eventually("the stripe has become replicas", || {
        stripes_of(&disks.site.admin).iter().all(|it| it["id"] != stripe["id"])
    });
    let lost = unreadable(&disks.site.front, &library);
    assert!(!lost.is_empty());
    disks.site.stop();
    disks.put_back(parity);

    let folders = disks.folders.iter().map(|it| it.to_str().unwrap());
    let words = Vec::from_iter(["fsck", "--repair", "--accept-loss"].into_iter().chain(folders));
    assert!(!disks.site.command(&words).status.success());
    let flags = disks.data_flags();
    let words = ["export", "out"].into_iter().chain(flags.iter().map(String::as_str));
    disks.site.run(&Vec::from_iter(words));
    for at in lost {
        let exported = fs::read(disks.site.scratch.path().join(format!("out/photos/shot-{at}")));
        assert!(exported.is_ok_and(|it| it == library.0[at].bytes), "shot {at} is gone");
    }
}

#[test]
fn a_bad_block_in_a_new_witness_costs_no_photo() {
    let (mut disks, library, stripe) = striped(&[]);
    let folder = &disks.folders[disks.folder_of(&stripe["parity"][0]["node"])];
    let witness = folder.join(format!("volumes/{}.hay", stripe["volumes"][0]));
    eventually("its index has a second copy", || witness.with_extension("idx").exists());
    disks.site.kill();
    flip(&witness, 8192 + 40);
    disks.lose(disks.folder_of(&stripe["holders"][0]));
    disks.site.resume();
    library.check(&disks.site.front);
}

#[test]
fn bad_blocks_at_superblocks_and_tombstones_cost_a_cluster_no_photo() {
    let directory_flags = &["--erasure=2+1", "--warm-after=0s", "--volume-size=1MiB"];
    let cache_flags = &["--cache-size=0"];
    let shape = Shape { stores: 3, caches: 1, directory_flags, cache_flags, ..Shape::default() };
    let mut cluster = Cluster::start(shape);
    let mut library = Library::fill(&cluster.front(), 1);
    library.delete(&cluster.front(), "", |_, _| true);
    library.add(&cluster.front(), 60);
    let stripes = wait_for_stripes(&cluster.admin(), 1);
    let volume = library.0[0].volume();
    let stripe = stripes.iter().find(|it| library.0[0].is_in(it)).unwrap_or(&stripes[0]);
    let place = usize::from(stripe["volumes"][1] == volume);
    let store = |node: &Value| cluster.stores.iter().position(|it| *node == it.node()).unwrap();
    let lost = store(&stripe["holders"][place]);
    let parity = cluster.stores[store(&stripe["parity"][0]["node"])].data.join("volumes");
    let parity = parity.join(parity_name(stripe, 0));
    let member = cluster.stores[lost].file(stripe["volumes"][place].as_u64().unwrap());
    // The superblocks, and the block in which the deleted photo ends and its tombstone begins.
    let tombstone = find_in(&member, &library.0[0].bytes).map(|start| start + 65_536);
    for offset in [0, 4096].into_iter().chain(tombstone) {
        flip(&parity, in_parity(offset));
    }
    let own = library.0.iter().rfind(|shot| stripe["volumes"][place] == shot.volume()).unwrap();
    eventually("it has no other copy", || {
        let files = cluster.stores.iter().map(|store| store.file(own.volume()));
        files.filter(|file| find_in(file, &own.bytes).is_some()).count() == 1
    });
    cluster.stores[lost].process.kill();
    fs::remove_dir_all(&cluster.stores[lost].data).unwrap();
    cluster.resume();
    eventually("it has been rebuilt", || {
        find_in(&cluster.stores[lost].file(own.volume()), &own.bytes).is_some()
    });
    library.check(&cluster.front());
    // What was in the trash has lost its end.
    cluster.front().call("DELETE", &format!("{}?purge=true", library.0[0].address)).expect(204);
    wait_for_stripes(&cluster.admin(), 1);
    let next = (lost + 1) % 3;
    cluster.stores[next].process.kill();
    library.check(&cluster.front());
}

#[test]
fn a_file_that_is_cut_short_or_spoiled_is_made_whole_with_no_scrub() {
    let flags = ["--erasure=2+1", "--warm-after=0s"];
    let mut disks = Disks::new(3, &flags);
    let arguments = &mut disks.site.processes[0].arguments;
    arguments.retain(|it| !it.starts_with("--volume-size"));
    arguments.push("--volume-size=3MiB".to_owned());
    disks.site.resume();
    let mut library = Library::fill_volumes(&disks.site.front, 2, 3);
    let stripe = wait_for_stripes(&disks.site.admin, 1).remove(0);
    wait_for_single_copies(&disks, &library, &stripe);
    let parity = disks.files(&parity_name(&stripe, 0)).remove(0);
    let whole = fs::read(&parity).unwrap();
    let wait_until_whole = |what: &str| {
        eventually(what, || fs::read(&parity).is_ok_and(|it| it.starts_with(&whole)));
    };
    let mishaps: [(&str, &dyn Fn()); 4] = [
        ("short parity is whole", &|| set_length(&parity, 100_000)),
        ("parity with a tail of zeros is whole", &|| {
            set_length(&parity, 1_500_000);
            set_length(&parity, whole.len() as u64);
        }),
        ("empty parity is whole", &|| set_length(&parity, 0)),
        ("long parity with a bad header is whole", &|| {
            set_length(&parity, whole.len() as u64 + 5000);
            flip(&parity, 20);
        }),
    ];
    for (what, mishap) in mishaps {
        disks.site.stop();
        mishap();
        disks.site.resume();
        wait_until_whole(what);
    }
    set_length(&parity, 100_000);
    wait_until_whole("parity that was cut while it ran is whole");

    // Its last photos are gone, and the other member is decoded with them all the same.
    let is_first = |shot: &&Shot| stripe["volumes"][0] == shot.volume();
    let member = member_file(&disks, &stripe, 0);
    let late = library.0.iter().filter(is_first).skip(40).map(|shot| shot.url.clone());
    let late = Vec::from_iter(late);
    library.delete(&disks.site.front, "&purge=true", |_, shot| late.contains(&shot.url));
    let last = library.0.iter().rfind(is_first).unwrap();
    for keeps_index in [true, false] {
        wait_for_stripes(&disks.site.admin, 1);
        disks.site.stop();
        set_length(&member, 500_000);
        if !keeps_index {
            fs::remove_file(member.with_extension("idx")).unwrap();
        }
        disks.site.resume();
        eventually("the member is whole", || find_in(&member, &last.bytes).is_some());
    }
    wait_for_stripes(&disks.site.admin, 1);
    disks.site.kill();
    disks.lose(disks.folder_of(&stripe["holders"][1]));
    disks.site.resume();
    library.check(&disks.site.front);
}
