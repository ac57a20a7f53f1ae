//! The files that belong to a volume.

use hayloft_common::ids::VolumeId;

use crate::disk::Disk;

pub fn volume(id: VolumeId) -> String {
    format!("{id}.hay")
}

/// A volume file being made, by creation or compaction. It counts for nothing until it is renamed.
pub fn volume_draft(id: VolumeId) -> String {
    format!("{id}.hay.tmp")
}

pub fn index(id: VolumeId) -> String {
    format!("{id}.idx")
}

pub fn index_draft(id: VolumeId) -> String {
    format!("{id}.idx.tmp")
}

/// Named by its content too, so that a later tear at the same offset does not replace it.
pub fn torn_tail(id: VolumeId, offset: u64, checksum: u32) -> String {
    format!("{id}.torn-{offset}-{checksum:08x}")
}

pub fn list_volumes(disk: &dyn Disk) -> std::io::Result<Vec<VolumeId>> {
    let id_of =
        |name: &String| name.strip_suffix(".hay")?.parse().ok().filter(|&id| volume(id) == *name);
    let mut ids: Vec<VolumeId> = disk.list()?.iter().filter_map(id_of).collect();
    ids.sort();
    Ok(ids)
}
