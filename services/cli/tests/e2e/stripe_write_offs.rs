//! Writing off a volume of a stripe destroys nothing from which it could be decoded.

use serde_json::Value;

use crate::harness::{Disks, Library, eventually};
use crate::stripes::striped;
use crate::stripes_offline::export;

/// The parity's folder is away, and has missed a delete. The first member's is lost for good.
fn after_two_mishaps() -> (Disks, Library, Value, usize) {
    let (mut disks, mut library, stripe) = striped(&[]);
    let member = disks.folder_of(&stripe["holders"][0]);
    let parity = disks.folder_of(&stripe["parity"][0]["node"]);
    disks.site.stop();
    disks.lose(parity);
    disks.site.resume();
    let shot = library.0.iter().position(|shot| stripe["volumes"][0] == shot.volume()).unwrap();
    library.delete(&disks.site.front, "", |at, _| at == shot);
    // No file that is left knows of the delete.
    library.0[shot].is_deleted = false;
    disks.site.stop();
    disks.lose(member);
    disks.replace(member);
    (disks, library, stripe, parity)
}

fn check_that_all_is_exported(disks: &mut Disks, library: &Library, stripe: &Value) {
    let parity = format!("{}-0.parity", stripe["id"].as_str().unwrap());
    eventually("the stripe has ended", || disks.files(&parity).is_empty());
    disks.site.wait_for_health("ok");
    disks.site.stop();
    let mut flags = disks.data_flags();
    flags.extend(
        disks.files(".written-off").iter().map(|it| format!("--set-aside={}", it.display())),
    );
    assert_eq!(export(disks, library, "out", &flags), library.0.len());
}

#[test]
fn a_volume_is_decoded_before_it_is_written_off() {
    let (mut disks, library, stripe, parity) = after_two_mishaps();
    disks.put_back(parity);
    disks.site.resume();
    let path = format!("/admin/volumes/{}/write-off", stripe["volumes"][0]);
    eventually("it is written off", || disks.site.admin.call("POST", &path).status < 300);
    check_that_all_is_exported(&mut disks, &library, &stripe);
    assert_eq!(disks.files(".written-off").len(), 1);
}

#[test]
fn parity_that_returns_after_a_write_off_is_kept() {
    let (mut disks, library, stripe, parity) = after_two_mishaps();
    disks.site.resume();
    let path = format!("/admin/volumes/{}/write-off", stripe["volumes"][0]);
    eventually("it is written off", || disks.site.admin.call("POST", &path).status < 300);
    disks.put_back(parity);
    check_that_all_is_exported(&mut disks, &library, &stripe);
}
