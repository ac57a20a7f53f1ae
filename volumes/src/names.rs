//! The files that belong to a volume.

use std::collections::BTreeMap;
use std::io;

use hayloft_common::model::ids::{StripeId, VolumeId};
use hayloft_common::runtime::disk::Disk;

pub fn volume(id: VolumeId) -> String {
    format!("{id}.hay")
}

/// A volume file being made, by creation or compaction. It counts for nothing until it is renamed.
pub fn volume_draft(id: VolumeId) -> String {
    format!("{id}.hay.tmp")
}

/// A file that is to take a replica's place, in another form or on another disk.
pub fn replacement_draft(id: VolumeId) -> String {
    format!("{id}.new.tmp")
}

/// A whole replica that counts once no other disk of its Store has the volume.
pub fn moved(id: VolumeId) -> String {
    format!("{id}.moved")
}

pub fn parity(stripe: StripeId, row: u8) -> String {
    format!("{stripe}-{row}.parity")
}

/// Whether it is the name of that row, in use or set aside.
pub fn is_parity_of(name: &str, stripe: StripeId, row: u8) -> bool {
    name.strip_suffix(WRITTEN_OFF).and_then(|it| it.strip_suffix('.')).unwrap_or(name)
        == parity(stripe, row)
}

/// Renames a parity file so that it is neither opened nor removed again. It replaces no earlier file.
pub fn set_parity_aside(disk: &dyn Disk, name: &str) -> io::Result<()> {
    let aside = format!("{name}.{WRITTEN_OFF}");
    if disk.list()?.contains(&aside) {
        return Err(io::ErrorKind::AlreadyExists.into());
    }
    disk.open(name)?.rename(&aside)
}

/// The files of a volume that were set aside when it was written off.
pub fn list_written_off(disk: &dyn Disk, id: VolumeId) -> io::Result<Vec<String>> {
    let start = format!("{id}.");
    let is_its = |name: &String| name.starts_with(&start) && name.ends_with(WRITTEN_OFF);
    Ok(disk.list()?.into_iter().filter(is_its).collect())
}

pub fn parity_draft(stripe: StripeId, row: u8) -> String {
    format!("{stripe}-{row}.parity.tmp")
}

pub fn list_parity(disk: &dyn Disk) -> io::Result<Vec<String>> {
    Ok(disk.list()?.into_iter().filter(|name| name.ends_with(".parity")).collect())
}

/// For a disk that is not in use yet.
pub fn remove_striping_drafts(disk: &dyn Disk) -> io::Result<()> {
    let is_draft = |name: &&String| name.ends_with(".parity.tmp") || name.ends_with(".new.tmp");
    disk.list()?.iter().filter(is_draft).try_for_each(|name| disk.remove(name))
}

/// Ends the moves to this disk that a crash broke off.
pub fn settle_moves(disk: &dyn Disk, is_elsewhere: impl Fn(VolumeId) -> bool) -> io::Result<()> {
    for id in list(disk, moved)? {
        // The other file may be a new replica that was begun while this disk was away.
        let is_second = is_elsewhere(id) || list_volumes(disk)?.contains(&id);
        let name = if is_second { free_name(disk, id, REMOVED)? } else { volume(id) };
        disk.open(&moved(id))?.rename(&name)?;
        disk.sync_folder()?;
    }
    Ok(())
}

pub fn index(id: VolumeId) -> String {
    format!("{id}.idx")
}

/// That of a volume's file under any name.
pub fn index_of(file: &str) -> String {
    format!("{}.idx", file.strip_suffix(".hay").unwrap_or(file))
}

pub fn index_draft(id: VolumeId) -> String {
    format!("{id}.idx.tmp")
}

/// Named by its content too, so that a later tear at the same offset does not replace it.
pub fn torn_tail(id: VolumeId, offset: u64, checksum: u32) -> String {
    format!("{id}.torn-{offset}-{checksum:08x}")
}

/// For the file of a replica that is no longer part of its volume.
const REMOVED: &str = "removed";
const WRITTEN_OFF: &str = "written-off";

/// A volume's second such file on a disk, and each later one, has a number.
fn set_aside_file(id: VolumeId, copy: usize, extension: &str) -> String {
    if copy == 1 { format!("{id}.{extension}") } else { format!("{id}.{copy}.{extension}") }
}

fn volume_of_removed(name: &str) -> Option<VolumeId> {
    let mut parts = name.split('.');
    let id = parts.next()?.parse().ok()?;
    let copy = parts.next()?.parse().unwrap_or(1);
    (set_aside_file(id, copy, REMOVED) == name).then_some(id)
}

fn list(disk: &dyn Disk, name_of: fn(VolumeId) -> String) -> io::Result<Vec<VolumeId>> {
    let id_of =
        |name: &String| name.split('.').next()?.parse().ok().filter(|&id| name_of(id) == *name);
    let mut ids: Vec<VolumeId> = disk.list()?.iter().filter_map(id_of).collect();
    ids.sort();
    Ok(ids)
}

pub fn list_volumes(disk: &dyn Disk) -> io::Result<Vec<VolumeId>> {
    list(disk, volume)
}

/// The names of the files that [`set_aside`] has made, each with its volume.
pub fn list_set_aside(disk: &dyn Disk) -> io::Result<BTreeMap<String, VolumeId>> {
    let with_volume = |name: String| volume_of_removed(&name).map(|id| (name, id));
    Ok(disk.list()?.into_iter().filter_map(with_volume).collect())
}

/// Renames a volume's file so that it is never opened again. It must be retired or not open.
pub fn set_aside(disk: &dyn Disk, id: VolumeId) -> io::Result<()> {
    retire_as(disk, id, REMOVED)
}

/// Likewise, under a name that nothing ever removes.
pub fn set_aside_for_good(disk: &dyn Disk, id: VolumeId) -> io::Result<()> {
    retire_as(disk, id, WRITTEN_OFF)
}

/// Deletes a volume that has never held a needle. It must be retired.
pub fn remove_unused(disk: &dyn Disk, id: VolumeId) -> io::Result<()> {
    [index(id), volume_draft(id), volume(id)].iter().try_for_each(|name| disk.remove(name))?;
    disk.sync_folder()
}

/// Replaces no earlier file, which may be the last copy of some photo.
fn free_name(disk: &dyn Disk, id: VolumeId, extension: &str) -> io::Result<String> {
    let taken = disk.list()?;
    let mut names = (1..=taken.len() + 1).map(|copy| set_aside_file(id, copy, extension));
    names.find(|name| !taken.contains(name)).ok_or(io::ErrorKind::AlreadyExists.into())
}

/// The index file goes with it, so that it can be read with no scan.
fn retire_as(disk: &dyn Disk, id: VolumeId, extension: &str) -> io::Result<()> {
    let name = free_name(disk, id, extension)?;
    disk.remove(&volume_draft(id))?;
    if disk.open(&index(id)).and_then(|file| file.rename(&index_of(&name))).is_err() {
        disk.remove(&index(id))?;
    }
    disk.open(&volume(id))?.rename(&name)?;
    disk.sync_folder()
}

/// The caller has shown that all it holds is elsewhere, or was deleted.
pub fn remove_set_aside(disk: &dyn Disk, name: &str) -> io::Result<()> {
    assert!(volume_of_removed(name).is_some(), "{name} was not set aside");
    disk.remove(&index_of(name))?;
    disk.remove(name)
}
