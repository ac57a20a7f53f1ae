//! A volume as its readers see it.

use std::sync::Arc;

use hayloft_common::model::stripe::Seal;
use hayloft_common::runtime::disk::File;

use crate::error::Error;
use crate::extent::Extent;
use crate::format::superblock::{Form, Superblock};
use crate::index::Index;

#[derive(Clone)]
pub(crate) struct View {
    pub file: Arc<dyn File>,
    pub superblock: Superblock,
    pub form: Form,
    pub index: Index,
    /// The failure after which the file may hold what the index does not say.
    pub stopped: Option<Arc<Error>>,
}

impl View {
    pub fn seal(&self) -> Option<Seal> {
        self.index
            .is_sealed()
            .then_some(Seal { salt: self.superblock.salt.0, bytes: self.index.sealing.bytes })
    }

    /// Whether other files of a stripe share its idea of where the sealed needles are. None of those
    /// may then be written again or given up, or a later encoding would erase what the others point at.
    pub fn is_striped(&self) -> bool {
        self.form.is_witness() || !self.index.sealing.pledges.is_empty()
    }

    pub fn check_sealed_needles_known(&self) -> Result<(), Error> {
        let is_hidden = self.index.unidentified.iter().any(|&extent| self.is_in_stripe(extent));
        if is_hidden {
            Err(Error::Stripe("its sealed bytes must first be mended from their stripe"))
        } else {
            Ok(())
        }
    }

    pub fn is_in_stripe(&self, extent: Extent) -> bool {
        self.is_striped() && extent.offset < self.index.sealing.bytes
    }
}
