//! A volume as its readers see it.

use std::sync::Arc;

use crate::error::Error;
use crate::format::superblock::Superblock;
use crate::index::Index;
use hayloft_common::runtime::disk::File;

#[derive(Clone)]
pub(crate) struct View {
    pub file: Arc<dyn File>,
    pub superblock: Superblock,
    pub index: Index,
    /// The failure after which the file may hold what the index does not say.
    pub stopped: Option<Arc<Error>>,
}
