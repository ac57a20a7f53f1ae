//! File systems that lack something, or that count their room in their own way.

use std::os::unix::fs::MetadataExt;
use std::process::Command;
use std::sync::Arc;

use hayloft_common::runtime::disk::{Descriptors, Disk, Need, OsDisk, Reserve};

use crate::harness::{Layout, Site};
use crate::mount::Mount;

const MIB: u64 = 1 << 20;

fn disk_of(mount: &Mount) -> Arc<OsDisk> {
    Arc::new(OsDisk::new(&mount.path, Descriptors::new(1)))
}

#[test]
fn the_ballast_takes_room_with_no_fallocate() {
    let mount = Mount::new("ext2", 512 * MIB);
    let ballast = mount.path.join("reserve");
    // As 0.1.0 left it.
    std::fs::File::create(&ballast).unwrap().set_len(8 * MIB).unwrap();
    Reserve::new(disk_of(&mount), 16 * MIB);
    assert!(ballast.metadata().unwrap().blocks() * 512 >= 8 * MIB);
}

#[test]
fn a_piece_of_ballast_gives_room_on_btrfs() {
    let disk_bytes = 512 * MIB;
    let mount = Mount::new("btrfs", disk_bytes);
    let disk = disk_of(&mount);
    let reserve = Reserve::new(disk.clone(), disk_bytes);
    disk.settle_space().unwrap();
    let wanted_bytes = disk.space().unwrap().free_bytes + 2 * MIB;
    reserve.make_room(wanted_bytes, Need::Routine);
    assert!(disk.space().unwrap().free_bytes >= wanted_bytes);
    assert!(mount.path.join("reserve").metadata().unwrap().len() > 8 * MIB);
}

#[test]
fn fsck_and_export_work_on_a_read_only_folder_even_if_it_locks_as_nfs_does() {
    let mount = Mount::new("ext4", 256 * MIB);
    let mut site = Site::new(Layout::Serve, &[], Some(&mount.path.join("data")));
    site.resume();
    site.front.upload(b"x");
    site.stop();
    mount.make_read_only();
    let fsck = ["fsck", site.data.to_str().unwrap()];
    assert!(site.run(&fsck).contains("1 needle(s) checked"));
    assert!(site.run(&["export", "out", "--data", fsck[1]]).contains("Exported 1 photo"));

    let mut refused = Command::new("strace");
    refused.args(["-f", "-e", "trace=flock", "-e", "inject=flock:error=EBADF:when=1"]);
    let output = refused.arg(env!("CARGO_BIN_EXE_hayloft")).args(fsck).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    assert!(String::from_utf8_lossy(&output.stderr).contains("LOCK_SH"));
}
