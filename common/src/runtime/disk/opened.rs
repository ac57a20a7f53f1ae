//! A file that is open, and its second descriptor for direct I/O.

use std::fs::File;
use std::ops::Deref;
use std::sync::OnceLock;

use super::sys;

pub struct Opened {
    file: File,
    direct: OnceLock<Option<File>>,
}

impl Opened {
    pub(super) fn new(file: File) -> Self {
        Self { file, direct: OnceLock::new() }
    }

    /// For I/O of whole, aligned blocks past the page cache, where the file system allows it.
    pub fn direct(&self) -> Option<&File> {
        self.direct.get_or_init(|| sys::open_direct(&self.file)).as_ref()
    }
}

impl Deref for Opened {
    type Target = File;

    fn deref(&self) -> &File {
        &self.file
    }
}
