//! The volumes that this Store holds: opening, making, finding and removing them.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{Epoch, NeedleId, VolumeId};
use hayloft_common::model::units::MIB;
use hayloft_common::model::usage::Usage;
use hayloft_common::protocol::store::VolumeReport;
use hayloft_common::runtime::disk::Need;
use hayloft_volumes::{
    Error, Owner, Rebuilder, Recovery, Volume, list_volumes, remove_unused, set_aside,
    set_aside_for_good,
};
use parking_lot::{Mutex, RwLock};

use crate::hosting::disk::HostDisk;
use crate::hosting::faults::fault;
use crate::hosting::freshness::Freshness;
use crate::hosting::hosted::Hosted;

const UNLINKED: &str = "its file has been removed, and lasts only until this Store stops";

#[derive(Clone)]
enum Slot {
    Open(Arc<Hosted>),
    /// One bad volume stops no other. It is tried again from time to time.
    Failed(Arc<HostDisk>, Error),
}

#[derive(Default)]
pub struct Registry {
    slots: RwLock<BTreeMap<VolumeId, Slot>>,
    /// Held while a volume has a file and no slot, or a slot and no file.
    changing: Mutex<()>,
    rebuilder: OnceLock<Arc<dyn Rebuilder>>,
}

impl Registry {
    /// Gives every witness, present and to come, its way to the sealed bytes.
    pub fn rebuild_with(&self, rebuilder: Arc<dyn Rebuilder>) {
        self.rebuilder.get_or_init(|| rebuilder);
        for slot in self.slots.read().values() {
            if let Slot::Open(hosted) = slot {
                self.equip(&hosted.volume);
            }
        }
    }

    fn equip(&self, volume: &Volume) {
        if let Some(rebuilder) = self.rebuilder.get() {
            volume.rebuild_with(rebuilder.clone());
        }
    }

    /// Runs the last step of work that leaves a volume's file on `disk`. Blocks.
    pub fn move_to(
        &self,
        id: VolumeId,
        disk: &Arc<HostDisk>,
        finish: impl FnOnce() -> Result<(), Error>,
    ) -> Result<(), Error> {
        let _one_at_a_time = self.changing.lock();
        finish()?;
        if let Some(Slot::Open(hosted)) = self.slots.write().get_mut(&id)
            && hosted.disk.id != disk.id
        {
            *hosted = hosted.moved_to(disk.clone());
        }
        Ok(())
    }

    /// Opens the volumes on `disk` that are not open yet. Blocks.
    pub fn open_all(
        &self,
        disk: &Arc<HostDisk>,
        disks: &[Arc<HostDisk>],
        owner: Option<Owner>,
        freshness: Freshness,
    ) -> io::Result<()> {
        let ids = {
            let _none_in_the_making = self.changing.lock();
            list_volumes(&*disk.folder.volumes)?
        };
        let others = disks.iter().filter(|other| other.id != disk.id && other.failure().is_none());
        let others: Vec<_> = others
            .map(|other| (other, list_volumes(&*other.folder.volumes).unwrap_or_default()))
            .collect();
        for id in ids {
            let known = self.slots.read().get(&id).cloned();
            if let Some(Slot::Open(hosted)) = &known {
                // Left on a disk that had failed when its replica was made again on another.
                if hosted.disk.id != disk.id && hosted.volume.membership().replicas.len() > 1 {
                    set_aside(&*disk.folder.volumes, id)?;
                    disk.set_aside.list_again(&*disk.folder.volumes)?;
                }
                continue;
            }
            disk.reserve.make_room(MIB, Need::Routine);
            // Taking either of two files could revive deleted photos and hide others.
            let opened = match others.iter().find(|(_, ids)| ids.binary_search(&id).is_ok()) {
                Some((other, _)) => Err(Error::Duplicate(other.folder.path.display().to_string())),
                None => owner
                    .ok_or(Error::NotAVolume)
                    .and_then(|owner| Volume::open(disk.folder.volumes.clone(), id, owner)),
            };
            let slot = match opened {
                Ok((volume, recovery)) => {
                    log_recovery(id, &recovery);
                    self.equip(&volume);
                    Slot::Open(Hosted::new(volume, disk.clone(), freshness))
                }
                Err(error) => {
                    if known.is_none() {
                        tracing::error!(
                            "cannot open volume {id} in {:?}: {error}",
                            disk.folder.path
                        );
                    }
                    Slot::Failed(disk.clone(), error)
                }
            };
            let mut slots = self.slots.write();
            let was_removed = known.is_some() && !slots.contains_key(&id);
            if !was_removed && !matches!(slots.get(&id), Some(Slot::Open(_))) {
                slots.insert(id, slot);
            }
        }
        Ok(())
    }

    /// Blocks.
    pub fn create(
        &self,
        id: VolumeId,
        disk: &Arc<HostDisk>,
        create: impl FnOnce() -> Result<Volume, Error>,
    ) -> Result<(), Fault> {
        let _one_at_a_time = self.changing.lock();
        if self.slots.read().contains_key(&id) {
            return Err(Fault::new(Code::IdTaken, format!("the Store has a volume {id} already")));
        }
        let volume = create().map_err(|error| fault(id, &error))?;
        self.equip(&volume);
        self.slots
            .write()
            .insert(id, Slot::Open(Hosted::new(volume, disk.clone(), Freshness::Verified)));
        Ok(())
    }

    /// Sets a replica aside, unless it has become a member again since `epoch`. Blocks.
    pub fn remove(&self, id: VolumeId, epoch: Epoch, is_written_off: bool) -> io::Result<()> {
        let _one_at_a_time = self.changing.lock();
        let slot = self.slots.read().get(&id).cloned();
        let (disk, hosted) = match slot {
            Some(Slot::Open(hosted)) if hosted.volume.epoch() < epoch => {
                (hosted.disk.clone(), Some(hosted))
            }
            Some(Slot::Failed(disk, _)) => (disk, None),
            _ => return Ok(()),
        };
        self.slots.write().remove(&id);
        // A failed disk may never answer. If it comes back, so does this order.
        if disk.failure().is_some() {
            return Ok(());
        }
        if let Some(hosted) = hosted {
            hosted.volume.retire();
            let usage = hosted.volume.usage();
            // Set aside, it would stay for good if its volume was never made.
            if usage.highest_id == NeedleId(0) && usage.is_whole() {
                return remove_unused(&*disk.folder.volumes, id);
            }
        }
        if is_written_off {
            tracing::warn!(volume = %id, "setting aside a file of a volume that was written off; see `hayloft export --set-aside`");
            return set_aside_for_good(&*disk.folder.volumes, id);
        }
        tracing::info!(volume = %id, "setting aside a replica that was removed from its volume");
        set_aside(&*disk.folder.volumes, id)?;
        disk.set_aside.list_again(&*disk.folder.volumes)
    }

    /// Notes the open volumes whose files something else has removed. Compaction writes those again. Blocks.
    pub fn find_unlinked(&self, disk: &HostDisk) -> io::Result<()> {
        let Some(_none_in_the_making) = self.changing.try_lock() else { return Ok(()) };
        let listed = list_volumes(&*disk.folder.volumes)?;
        for hosted in self.on(disk) {
            let id = hosted.volume.id();
            // A listing can miss a name that is being given to a new file.
            let is_unlinked = listed.binary_search(&id).is_err() && !disk.folder.has_volume(id)?;
            let was_unlinked = hosted.is_unlinked.swap(is_unlinked, Ordering::SeqCst);
            if is_unlinked && !was_unlinked {
                tracing::error!(volume = %id, "its file in {:?} has been removed", disk.folder.path);
                disk.to_compact.add(id);
            }
        }
        Ok(())
    }

    pub fn get(&self, id: VolumeId) -> Result<Arc<Hosted>, Fault> {
        match self.slots.read().get(&id) {
            Some(Slot::Open(hosted)) => Ok(hosted.clone()),
            Some(Slot::Failed(_, error)) => {
                Err(Fault::unavailable(format!("volume {id} cannot be opened: {error}")))
            }
            None => Err(Fault::unavailable(format!("a Store lacks its replica of volume {id}"))),
        }
    }

    /// The open ones, in order of id.
    pub fn on(&self, disk: &HostDisk) -> Vec<Arc<Hosted>> {
        let on_disk = |slot: &Slot| match slot {
            Slot::Open(hosted) if hosted.disk.id == disk.id => Some(hosted.clone()),
            _ => None,
        };
        self.slots.read().values().filter_map(on_disk).collect()
    }

    pub fn report(&self) -> Vec<VolumeReport> {
        let report_on = |(&id, slot): (&VolumeId, &Slot)| {
            let (disk, usage, failure) = match slot {
                Slot::Open(hosted) => {
                    (&hosted.disk, hosted.volume.usage(), hosted.volume.check_running().err())
                }
                Slot::Failed(disk, error) => (disk, Usage::default(), Some(error.clone())),
            };
            let open = if let Slot::Open(hosted) = slot { Some(hosted) } else { None };
            let is_unverified = |hosted: &Arc<Hosted>| {
                hosted.freshness() != Freshness::Verified && hosted.has_peers()
            };
            let unlinked = open.filter(|hosted| hosted.is_unlinked.load(Ordering::SeqCst));
            let unlinked = unlinked.map(|_| UNLINKED.to_owned());
            VolumeReport {
                id,
                disk: disk.id,
                usage,
                is_open: open.is_some(),
                failure: failure.map(|it| it.to_string()).or(unlinked),
                position: open.map(|hosted| hosted.volume.position()),
                is_unverified: open.is_some_and(is_unverified),
                sealed: open.and_then(|hosted| hosted.volume.seal_report()).map(Arc::new),
            }
        };
        self.slots.read().iter().map(report_on).collect()
    }
}

pub fn log_recovery(volume: VolumeId, recovery: &Recovery) {
    if let Some(name) = &recovery.torn_tail {
        tracing::warn!(%volume, "cut off a write that was never finished, and saved it as {name}");
    }
    if recovery.superblocks_rewritten > 0 {
        tracing::warn!(%volume, "repaired a damaged superblock");
    }
    tracing::debug!(%volume, recovery.used_index_file, recovery.scanned_bytes, "opened");
}
