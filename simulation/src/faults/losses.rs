//! Losses that the settings promise to outlast. Each strikes at once, while the health is still `ok`.

use std::cell::RefCell;
use std::path::Path;

use futures_util::future::join_all;

use super::processes::{any_ending, downtime};
use crate::site::{Bay, BayName, DATA_FOLDER, Site};
use crate::world::disk::{Condition, DriveId};
use crate::world::{chance, events};

/// Old copies of drives, each with the name of its bay.
#[derive(Default)]
pub struct Keepsakes(RefCell<Vec<(BayName, DriveId)>>);

impl Keepsakes {
    /// Of each drive that can have the catalog, and of one more.
    pub fn take_some(&self, site: &Site) {
        for bay in site.catalog_bays().iter().chain([site.any_bay()]) {
            self.0.borrow_mut().push((bay.name(), bay.drive().snapshot()));
        }
    }

    pub fn any_of(&self, bay: &Bay) -> Option<DriveId> {
        let mut of_bay = self.0.borrow().clone();
        of_bay.retain(|(name, _)| *name == bay.name());
        chance::any_of(&of_bay).map(|(_, drive)| drive)
    }
}

/// As many as the settings outlast, or fewer.
fn victims(site: &Site) -> Vec<&Bay> {
    let mut places: Vec<usize> = (0..site.losses).map(|_| chance::index(site.bays.len())).collect();
    places.sort_unstable();
    places.dedup();
    places.into_iter().map(|at| &site.bays[at]).collect()
}

/// Only `serve` takes a new drive in while it runs.
async fn swap(site: &Site, bay: &Bay, drive: DriveId) {
    let can_go_on = site.is_one_process() && chance::percent(50);
    let _down = (!can_go_on).then(|| site.node_of(bay).end(any_ending()));
    bay.unplug();
    downtime().await;
    bay.plug(drive);
}

pub async fn empty(site: &Site) {
    join_all(victims(site).into_iter().map(|bay| swap(site, bay, Bay::blank()))).await;
}

/// A drive that is only full is no reason to keep fewer copies of what is still acknowledged.
pub async fn empty_one_while_another_is_full(site: &Site) {
    let full_at = chance::index(site.bays.len());
    let lost_at = (full_at + 1 + chance::index(site.bays.len() - 1)) % site.bays.len();
    let full = &site.bays[full_at];
    full.note("is Full");
    full.drive().set_condition(Condition::Full);
    events::sleep(chance::seconds(10..=60)).await;
    swap(site, &site.bays[lost_at], Bay::blank()).await;
    full.drive().set_condition(Condition::Sound);
}

pub async fn kill_drive(site: &Site) {
    let die = async |bay: &Bay| {
        bay.note("dies");
        bay.drive().set_condition(Condition::Dead);
        events::sleep(chance::seconds(5..=50)).await;
        swap(site, bay, Bay::blank()).await;
    };
    join_all(victims(site).into_iter().map(die)).await;
}

pub async fn put_back_old_copy(site: &Site, keepsakes: &Keepsakes) {
    let kept = site.bays.iter().filter_map(|bay| Some((bay, keepsakes.any_of(bay)?)));
    let Some((bay, old)) = chance::any_of(&Vec::from_iter(kept)) else { return };
    swap(site, bay, old.snapshot()).await;
}

/// Those of volumes and those at the top of the data folder, if they have any bytes.
fn files_to_spoil(bay: &Bay) -> Vec<(String, u64)> {
    let mut files = bay.drive().files();
    files.retain(|(path, _)| Path::new(path).parent() == Some(Path::new(DATA_FOLDER)));
    files.extend(bay.volume_files());
    files.retain(|&(_, length)| length > 0);
    files
}

pub fn rot(site: &Site) {
    for bay in victims(site) {
        for _ in 0..chance::number(1..=8) {
            let Some((path, length)) = chance::any_of(&files_to_spoil(bay)) else { return };
            // The superblocks and the first headers are few bytes, on which much depends.
            let reach = if chance::percent(30) { length.min(8300) } else { length };
            let offset = chance::number(0..=reach - 1);
            bay.note(&format!("rots in {path} at {offset}"));
            bay.drive().flip_bit(&path, offset);
        }
    }
}

/// As a file system's repair does, while its process is down.
pub async fn cut_a_file_short(site: &Site) {
    let bay = site.any_bay();
    let _down = site.node_of(bay).end(any_ending());
    if let Some((path, length)) = chance::any_of(&files_to_spoil(bay)) {
        let kept = if chance::percent(20) { 0 } else { chance::number(0..=length - 1) };
        bay.note(&format!("has {path} cut from {length} to {kept} bytes"));
        bay.drive().cut_short(&path, kept);
    }
    downtime().await;
}
