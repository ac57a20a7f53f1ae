//! What has become of the files of a folder's import.

use std::path::Path;

use hayloft_client::Key;
use serde::Serialize;

use super::not_kept::NotKept;
use super::transfer::has_expired;
use crate::commands::layout::Exported;

#[derive(Default, Serialize)]
pub struct Totals {
    pub imported: u64,
    pub unchanged: u64,
    pub skipped: u64,
    pub failed: u64,
    /// Files whose key held a different photo, whatever became of them.
    #[serde(skip_serializing_if = "is_zero")]
    pub conflicts: u64,
    /// Sizes that were stored with a photo when it was exported, and are not now.
    #[serde(skip_serializing_if = "is_zero")]
    pub sizes_left_out: u64,
    #[serde(skip_serializing_if = "NotKept::is_empty")]
    pub not_kept: NotKept,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

impl Totals {
    pub fn add_conflict(&mut self, key: Option<&Key>, file: &Path) {
        self.conflicts += 1;
        let key = key.map_or("", Key::as_str);
        eprintln!("conflict: the key {key:?} holds a different photo than {file:?}");
    }

    pub fn add_what_stays_behind(&mut self, known: &Exported) {
        if known.object.is_some() {
            self.not_kept
                .add("objects of S3 buckets, which an S3 client can put back", &known.file);
        } else if has_expired(known) {
            self.not_kept.add("photos that have expired since the export", &known.file);
        }
    }

    pub fn add_sizes_left_out(
        &mut self,
        file: &Path,
        known: &Exported,
        is_stored: impl Fn(&String) -> bool,
    ) {
        for name in known.sizes.iter().filter(|name| !is_stored(name)) {
            self.sizes_left_out += 1;
            eprintln!(
                "leaving out the size {name:?} of {file:?}: it can be neither copied nor rendered"
            );
        }
    }
}
