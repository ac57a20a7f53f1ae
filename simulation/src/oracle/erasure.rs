//! Checks at each erasure that a photo which must be kept is still safe in another file.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use super::ledger::Ledger;
use super::photos::Photo;
use crate::site::{Site, VOLUMES_FOLDER};
use crate::world::disk::{Erasure, watch_erasures};
use crate::world::trace;

/// What has happened in a run that lets more be erased.
#[derive(Default)]
pub struct Allowances {
    /// A clock that is behind gives a photo less time in the trash.
    pub has_clock_jumped: Cell<bool>,
    /// A drive has lost files that are not yet rebuilt, so a photo may exist only as parity.
    pub is_loss_unrepaired: Cell<bool>,
}

pub struct ErasureWatch {
    pub site: Rc<Site>,
    pub ledger: Rc<RefCell<Ledger>>,
    pub allowances: Rc<Allowances>,
}

impl ErasureWatch {
    pub fn start(self) {
        watch_erasures(VOLUMES_FOLDER, move |erasure| self.check(&erasure));
    }

    fn check(&self, Erasure { path, how, bytes }: &Erasure<'_>) {
        let mut photos = Photo::all_in(bytes);
        let Allowances { has_clock_jumped, is_loss_unrepaired } = &*self.allowances;
        if photos.is_empty() || self.site.erasure.is_some() && is_loss_unrepaired.get() {
            return;
        }
        trace::count("a photo's bytes are erased");
        let ledger = self.ledger.borrow();
        let trash = if has_clock_jumped.get() { Duration::ZERO } else { self.site.trash };
        photos.retain(|&photo| ledger.must_be_kept(photo, trash));
        if let Some(&photo) = self.on_no_drive(photos).first() {
            let history = ledger.describe_name_of(photo);
            trace::fail(format_args!("{path:?} was {how}, with the last of {photo:?}\n{history}"));
        }
    }

    fn on_no_drive(&self, mut photos: BTreeSet<Photo>) -> BTreeSet<Photo> {
        for bay in &self.site.bays {
            for (path, _) in bay.volume_files() {
                if photos.is_empty() {
                    return photos;
                }
                photos = &photos - &Photo::all_in(&bay.drive().durable_bytes(&path));
            }
        }
        photos
    }
}
