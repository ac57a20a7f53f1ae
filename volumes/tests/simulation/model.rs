//! What a volume should hold.

use std::collections::BTreeMap;

use hayloft_common::model::ids::{Epoch, NeedleId};
use hayloft_common::model::needle::{Fate, Standing, Upload, Version};
use hayloft_common::model::units::Timestamp;
use hayloft_volumes::{Volume, Write};

use crate::support::{EPOCH, serves};

#[derive(Clone)]
pub struct Model {
    pub photos: BTreeMap<NeedleId, Upload>,
    pub fates: BTreeMap<NeedleId, Fate>,
    pub epoch: Epoch,
}

impl Model {
    pub fn new() -> Self {
        Self { photos: BTreeMap::new(), fates: BTreeMap::new(), epoch: EPOCH }
    }

    pub fn after(&self, writes: &[Write]) -> Self {
        let mut model = self.clone();
        for write in writes {
            match write {
                Write::Append(_, photos) => {
                    model.photos.extend(photos.iter().map(|it| (it.id, it.clone())))
                }
                Write::Complete(..) => unreachable!("it is an append and a change in one batch"),
                Write::Change(_, fates) => {
                    for &(id, fate) in fates {
                        let known = model.fates.entry(id).or_insert(fate);
                        *known = if fate.outranks(*known) { fate } else { *known };
                    }
                }
            }
        }
        model
    }

    pub fn with_trash_emptied(&self) -> Self {
        let mut model = self.clone();
        let is_due = |fate: &&mut Fate| matches!(fate, Fate::Trashed { until: Timestamp(1), .. });
        for fate in model.fates.values_mut().filter(is_due) {
            *fate = Fate::Gone;
        }
        model
    }

    pub fn standing(&self, id: NeedleId) -> Standing {
        match self.fates.get(&id) {
            Some(Fate::Gone) => Standing::Gone,
            Some(&Fate::Trashed { version, until }) => Standing::Trashed { version, until },
            _ if !self.photos.contains_key(&id) => Standing::Absent,
            fate => Standing::Live { version: fate.map_or(Version::default(), |it| it.version()) },
        }
    }

    /// Whether the volume is in this state. If it claims to be, every byte must bear that out.
    pub fn describes(&self, volume: &Volume, ids: u64) -> bool {
        let is_alike = |id| volume.standing(id) == self.standing(id);
        if !(1..=ids).map(NeedleId).all(is_alike) || volume.membership().epoch != self.epoch {
            return false;
        }
        let mut needles = 0;
        for (&id, photo) in &self.photos {
            let standing = self.standing(id);
            assert_eq!(serves(volume, photo).unwrap(), standing.is_live(), "needle {id}");
            needles += if standing == Standing::Gone { 0 } else { photo.parts.len() as u64 };
        }
        let usage = volume.usage();
        assert_eq!(
            (usage.damaged_needles, usage.unidentified_damage),
            (0, 0),
            "no bit was flipped"
        );
        let highest = self.photos.keys().chain(self.fates.keys()).max().copied();
        usage.needles == needles && usage.highest_id == highest.unwrap_or_default()
    }
}
