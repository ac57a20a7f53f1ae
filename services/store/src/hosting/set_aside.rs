//! The files of removed replicas that one disk still has.

use std::collections::BTreeMap;
use std::io;

use hayloft_common::model::ids::VolumeId;
use hayloft_common::model::membership::Membership;
use hayloft_common::protocol::store::KeptFile;
use hayloft_common::runtime::disk::Disk;
use hayloft_volumes::list_set_aside;
use parking_lot::Mutex;

#[derive(Default)]
pub struct SetAside {
    /// By name.
    files: Mutex<BTreeMap<String, Entry>>,
    /// Held from a listing until it is entered, so that an earlier one cannot undo a later.
    listing: Mutex<()>,
}

struct Entry {
    volume: VolumeId,
    /// Present while the Directory says that the volume is whole without this file.
    whole: Option<Membership>,
    kept: Option<KeptFile>,
}

impl SetAside {
    /// Blocks.
    pub fn list_again(&self, folder: &dyn Disk) -> io::Result<()> {
        let _one_at_a_time = self.listing.lock();
        let listed = list_set_aside(folder)?;
        let mut files = self.files.lock();
        files.retain(|name, _| listed.contains_key(name));
        for (name, volume) in listed {
            files.entry(name).or_insert(Entry { volume, whole: None, kept: None });
        }
        Ok(())
    }

    pub fn volumes(&self) -> Vec<VolumeId> {
        self.files.lock().values().map(|entry| entry.volume).collect()
    }

    pub fn note_whole(&self, whole: &[(VolumeId, Membership)]) {
        for entry in self.files.lock().values_mut() {
            let found = whole.iter().find(|(id, _)| *id == entry.volume);
            entry.whole = found.map(|(_, membership)| membership.clone());
        }
    }

    /// The names of those that can be compared with their volumes now.
    pub fn comparable(&self) -> Vec<String> {
        let files = self.files.lock();
        let comparable = files.iter().filter(|(_, entry)| entry.whole.is_some());
        comparable.map(|(name, _)| name.clone()).collect()
    }

    /// The file's volume, if that is whole.
    pub fn whole_volume(&self, name: &str) -> Option<(VolumeId, Membership)> {
        let files = self.files.lock();
        let entry = files.get(name)?;
        Some((entry.volume, entry.whole.clone()?))
    }

    /// Says whether that is news.
    pub fn note_kept(&self, name: &str, kept: KeptFile) -> bool {
        let mut files = self.files.lock();
        files.get_mut(name).is_some_and(|entry| entry.kept.replace(kept).is_none())
    }

    pub fn kept(&self) -> Vec<KeptFile> {
        self.files.lock().values().filter_map(|entry| entry.kept.clone()).collect()
    }
}
