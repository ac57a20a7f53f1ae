//! A place for a drive in a machine.

use std::cell::Cell;

use hayloft_common::model::units::MIB;

use crate::world::disk::{self, DriveId};
use crate::world::machine::MachineId;
use crate::world::{chance, trace};

/// At the top of each drive.
pub const DATA_FOLDER: &str = "hayloft";
pub const VOLUMES_FOLDER: &str = "volumes";
pub const DATABASE_FOLDER: &str = "directory";
pub const LOG_FOLDER: &str = "log";

/// Its machine, and where it is mounted.
pub type BayName = (MachineId, String);

pub struct Bay {
    pub machine: MachineId,
    mount_point: String,
    /// It belongs here even while it is unplugged.
    drive: Cell<DriveId>,
}

impl Bay {
    pub fn new(machine: MachineId, letter: char) -> Self {
        let bay =
            Self { machine, mount_point: format!("/mnt/{letter}"), drive: Self::blank().into() };
        disk::mount(machine, &bay.mount_point, bay.drive());
        bay
    }

    /// With the data folder that its owner has made.
    pub fn blank() -> DriveId {
        DriveId::blank(chance::number(160..=400) * MIB, &[DATA_FOLDER])
    }

    pub fn name(&self) -> BayName {
        (self.machine, self.mount_point.clone())
    }

    pub fn drive(&self) -> DriveId {
        self.drive.get()
    }

    pub fn data_folder(&self) -> String {
        format!("{}/{DATA_FOLDER}", self.mount_point)
    }

    pub fn note(&self, what: &str) {
        trace::note(&self.machine.name(), format_args!("{} {what}", self.mount_point));
    }

    pub fn unplug(&self) {
        self.note("is unplugged");
        disk::unmount(self.machine, &self.mount_point);
    }

    pub fn plug(&self, drive: DriveId) {
        self.note(if drive == self.drive() { "is back" } else { "has another drive" });
        self.drive.set(drive);
        disk::mount(self.machine, &self.mount_point, drive);
    }

    pub fn has_log(&self) -> bool {
        let folder = format!("{DATA_FOLDER}/{LOG_FOLDER}/");
        self.drive().files().iter().any(|(path, _)| path.starts_with(&folder))
    }

    /// The path and the length of each file of volumes, indexes and parity.
    pub fn volume_files(&self) -> Vec<(String, u64)> {
        let folder = format!("{DATA_FOLDER}/{VOLUMES_FOLDER}/");
        let mut files = self.drive().files();
        files.retain(|(path, _)| path.starts_with(&folder));
        files
    }
}
