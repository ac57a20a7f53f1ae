//! The paths of release 0.1.0. Nothing in the workspace uses them.

pub use hayloft_common::runtime::disk::{
    Descriptors, Disk, File, Need, OsDisk, Reserve, Space, create_folder, raise_descriptor_limit,
    sync_file_system,
};

pub use crate::examine::RecordInfo as Sighting;
