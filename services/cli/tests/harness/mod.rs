//! Runs the real binary on loopback, and talks to it from outside.

// Each test program uses its own share of this.
#![allow(dead_code, unused_imports)]

mod album;
mod browser;
mod clock;
mod cluster;
pub mod conformance;
mod disks;
mod http;
mod ledger;
pub mod pictures;
mod postgres;
mod process;
mod program;
mod relay;
mod s3;
mod s3_clients;
mod site;

use std::time::{Duration, Instant};

pub use album::Album;
pub use browser::{Browser, ENTER};
pub use clock::FakeClock;
pub use cluster::{Cluster, Member, Shape};
pub use disks::{Disks, Library, Shot, stripes_of, wait_for_stripes};
pub use http::{Api, Reply, raw};
pub use ledger::{Disasters, Ledger, under_load};
pub use postgres::Postgres;
pub use process::{Process, SECRET, fresh_address, hayloft};
pub use program::Program;
pub use relay::Relay;
pub use s3::{ROOT_KEY, S3, s3_address};
pub use s3_clients::{client_file, run_s3_client};
pub use site::{Layout, Site, lose_catalog};

/// Generous, since it is only ever used up by a test that is failing.
pub const PATIENCE: Duration = Duration::from_secs(60);

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    until(|| holds().then_some(()).ok_or_else(|| format!("gave up waiting until {what}")));
}

/// Tries until it succeeds, and otherwise panics with its last complaint.
#[track_caller]
pub fn until(mut attempt: impl FnMut() -> Result<(), String>) {
    let began = Instant::now();
    while let Err(complaint) = attempt() {
        assert!(began.elapsed() < PATIENCE, "{complaint}");
        std::thread::sleep(Duration::from_millis(25).max(began.elapsed() / 20));
    }
}

/// The volume in an address.
pub fn volume_of(address: &str) -> u64 {
    address.split('/').nth(2).unwrap().parse().unwrap()
}

/// The volume and the needle in an address.
pub fn needle_of(address: &str) -> (u64, u64) {
    (volume_of(address), u64::from_str_radix(address.split('/').nth(3).unwrap(), 16).unwrap())
}

pub fn noise(seed: u64, bytes: usize) -> Vec<u8> {
    let mut data = vec![0; bytes];
    fastrand::Rng::with_seed(seed).fill(&mut data);
    data
}

/// Where a photo's first bytes are in a file, if they are.
pub fn find_in(file: &std::path::Path, photo: &[u8]) -> Option<u64> {
    let bytes = std::fs::read(file).ok()?;
    memchr::memmem::find(&bytes, &photo[..32]).map(|at| at as u64)
}

/// As a snapshot would, in place of whatever is at `to`.
pub fn copy_folder(from: &std::path::Path, to: &std::path::Path) {
    let _ = std::fs::remove_dir_all(to);
    std::fs::create_dir_all(to).unwrap();
    for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
        let target = to.join(entry.file_name());
        if entry.file_type().unwrap().is_dir() {
            copy_folder(&entry.path(), &target);
        } else if entry.file_name() != "reserve" {
            std::fs::copy(entry.path(), target).unwrap();
        }
    }
}

/// Inverts one byte of a file.
pub fn flip(file: &std::path::Path, offset: u64) {
    use std::os::unix::fs::FileExt;
    let file = std::fs::File::options().read(true).write(true).open(file).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[!byte[0]], offset).unwrap();
}

/// Enough of a JPEG for its type to be detected.
pub fn jpeg(seed: u64, bytes: usize) -> Vec<u8> {
    [&[0xff, 0xd8, 0xff, 0xe0][..], &noise(seed, bytes - 4)].concat()
}

/// Declares a test that runs against `serve`, and against separate processes.
#[macro_export]
macro_rules! in_both_layouts {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            #[test]
            fn serve() {
                super::$test($crate::harness::Layout::Serve);
            }

            #[test]
            fn separate() {
                super::$test($crate::harness::Layout::Separate);
            }
        }
    )*};
}
