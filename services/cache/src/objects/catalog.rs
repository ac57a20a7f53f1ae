//! The catalog as the native API reads it, with a memory of the rows that were read lately.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::Address;
use hayloft_common::model::key::Key;
use hayloft_common::model::needle::Version;
use hayloft_common::model::units::MIB;
use hayloft_common::protocol::directory::{DirectoryApi, Row, UnbindRequest};
use xxhash_rust::xxh3::xxh3_64;

use crate::memory::Memory;

/// Rows are small, and they keep reads by key going while the Directory is down.
const MEMORY_BYTES_MIN: u64 = 16 * MIB;
/// Keys that share a counter only cost each other a call to the Directory.
const CHANGE_COUNTERS: usize = 4096;
/// Of the writers that race for one key, at least one wins each round.
pub const RACES_MAX: usize = 128;

pub fn too_many_writers() -> Fault {
    Fault::new(Code::Overloaded, "too many others are writing this key; try again shortly")
}

pub fn key_taken() -> Fault {
    Fault::new(Code::KeyTaken, "the photo's key names another photo now; delete that one first")
}

pub struct Catalog {
    directory: Arc<dyn DirectoryApi>,
    rows: Memory<Key, Row>,
    changes_under_way: Box<[AtomicU32]>,
    /// Without versions, a needle ends when its key moves on, and that gives an old row away.
    may_have_versions: AtomicBool,
}

/// Held while a key's row may be changing. Others can see the new row before its writer has the answer,
/// and no read may show the old one after that.
pub struct Change<'a> {
    catalog: &'a Catalog,
    key: Key,
}

impl Drop for Change<'_> {
    fn drop(&mut self) {
        self.catalog.forget(&self.key);
        self.catalog.changes_of(&self.key).fetch_sub(1, Ordering::SeqCst);
    }
}

impl Catalog {
    /// Takes the size of the memory cache for photos.
    pub fn new(directory: Arc<dyn DirectoryApi>, memory_bytes: u64) -> Self {
        Self {
            directory,
            rows: Memory::new((memory_bytes / 16).max(MEMORY_BYTES_MIN)),
            changes_under_way: (0..CHANGE_COUNTERS).map(|_| AtomicU32::new(0)).collect(),
            may_have_versions: AtomicBool::new(true),
        }
    }

    pub fn set_has_versions(&self, has_versions: bool) {
        self.may_have_versions.store(has_versions, Ordering::SeqCst);
    }

    fn changes_of(&self, key: &Key) -> &AtomicU32 {
        &self.changes_under_way[xxh3_64(key.as_str().as_bytes()) as usize % CHANGE_COUNTERS]
    }

    pub fn begin_change(&self, key: Key) -> Change<'_> {
        self.changes_of(&key).fetch_add(1, Ordering::SeqCst);
        Change { catalog: self, key }
    }

    /// As a trusted catalog has it now.
    pub async fn row(&self, key: &Key) -> Result<Option<Row>, Fault> {
        self.directory.row(key.clone()).await
    }

    /// Where to look first. The row may be a few seconds old.
    pub async fn hint(&self, key: &Key) -> Result<Option<Row>, Fault> {
        let load = || self.directory.hint(key.clone());
        if self.changes_of(key).load(Ordering::SeqCst) > 0
            && let Ok(row) = load().await
        {
            return Ok(row);
        }
        let holds = async |known: Row| match load().await {
            Ok(row) => Ok(row == Some(known)),
            Err(fault) if self.may_have_versions.load(Ordering::SeqCst) => Err(fault),
            Err(_) => Ok(true),
        };
        self.rows.get(key, load, holds).await
    }

    pub fn forget(&self, key: &Key) {
        self.rows.forget(key);
    }

    pub async fn unbind(
        &self,
        key: &Key,
        address: Address,
        deleted_at: Version,
    ) -> Result<(), Fault> {
        let _change = self.begin_change(key.clone());
        self.directory.unbind(UnbindRequest { key: key.clone(), address, deleted_at }).await
    }
}
