//! A marker that a clean close leaves beside redb's file, so that the next start need not check
//! every page. It is removed before the file is opened, so a crash leaves none. A second file has the
//! sums of the blocks. All of this blocks.

use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use hayloft_common::runtime::disk::{FileTime, files};
use serde::{Deserialize, Serialize};

use super::block_sums::BlockSums;

/// Rot changes no time stamp, so only a check finds it.
const CHECK_AGE_MAX: Duration = Duration::from_secs(7 * 86_400);
const TICK_WAIT: Duration = Duration::from_millis(5);
const TICK_WAITS_MAX: usize = 20;

#[derive(PartialEq, Eq, Serialize, Deserialize)]
struct Stamp {
    bytes: u64,
    inode: u64,
    modified: FileTime,
    changed: FileTime,
}

#[derive(Serialize, Deserialize)]
struct Marker {
    file: Stamp,
    checked: SystemTime,
    /// The CRC32 of the second file.
    sums: u32,
}

fn sums_of(database: &Path) -> PathBuf {
    database.with_extension("sums")
}

fn marker_of(database: &Path) -> PathBuf {
    database.with_extension("closed")
}

fn stamp(path: &Path) -> io::Result<Stamp> {
    let file = files().fresh_status(path)?;
    Ok(Stamp {
        bytes: file.bytes,
        inode: file.inode,
        modified: file.modified,
        changed: file.changed,
    })
}

/// A change within the same tick of the file system's clock would leave the stamp as it is.
fn is_from_later_tick(marker: &Path, file: &Stamp) -> bool {
    stamp(marker).is_ok_and(|marker| marker.modified > file.changed)
}

/// Removes the marker, and the caller then syncs the folder. Returns when the file was last
/// checked and its blocks' sums, or why it must be checked now.
pub fn take(database: &Path) -> Result<(SystemTime, BlockSums), &'static str> {
    let path = marker_of(database);
    let marker = files().read(&path).ok().and_then(|it| serde_json::from_slice::<Marker>(&it).ok());
    let marker = marker.filter(|it| is_from_later_tick(&path, &it.file));
    let sums = files().read(&sums_of(database)).unwrap_or_default();
    let marker = marker.filter(|it| it.sums == crc32fast::hash(&sums));
    let Some(marker) = files().remove_file(&path).ok().and(marker) else {
        return Err("there is no record of a clean close");
    };
    if stamp(database).ok() != Some(marker.file) {
        return Err("it has changed since it was closed");
    }
    match marker.checked.elapsed() {
        Ok(age) if age < CHECK_AGE_MAX => Ok((marker.checked, BlockSums::from_bytes(&sums))),
        _ => Err("its last check is not from the past week"),
    }
}

pub fn forget(database: &Path) {
    let _ = files().remove_file(&marker_of(database));
    let _ = files().remove_file(&sums_of(database));
}

/// The marker needs no sync of its own: to lose it costs only a check.
pub fn record(database: &Path, checked: SystemTime, sums: &BlockSums) -> io::Result<()> {
    files().sync(database)?;
    let path = marker_of(database);
    let sums = sums.to_bytes();
    files().write(&sums_of(database), &sums)?;
    let marker = Marker { file: stamp(database)?, checked, sums: crc32fast::hash(&sums) };
    for _ in 0..TICK_WAITS_MAX {
        files().write(&path, &serde_json::to_vec(&marker)?)?;
        if is_from_later_tick(&path, &marker.file) {
            break;
        }
        std::thread::sleep(TICK_WAIT);
    }
    Ok(())
}
