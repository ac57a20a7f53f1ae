//! Deleting.
//!
//! By key, the catalog decides, as it does for a replacement: one commit removes the row and queues
//! the needle, and the answer waits for the tombstone. By address, the tombstone comes first, and a
//! row that is left behind is removed by whoever next meets it.

use std::sync::Arc;

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{Address, Cookie};
use hayloft_common::model::key::Key;
use hayloft_common::model::needle::{Fate, Head, Standing, Version};
use hayloft_common::protocol::directory::Row;

use super::catalog::{Catalog, RACES_MAX, too_many_writers};
use super::needles::Needles;
use super::{Conditions, Stored, Verdict};

/// How many restores in a row a delete will outrank.
const RESTORES_MAX: usize = 4;

pub struct Deleter {
    pub(super) catalog: Arc<Catalog>,
    pub(super) needles: Arc<Needles>,
}

impl Deleter {
    pub async fn by_key(
        &self,
        key: &Key,
        cookie: Cookie,
        conditions: &Conditions,
        purge: bool,
    ) -> Result<(), Fault> {
        for _ in 0..RACES_MAX {
            let row = self.catalog.row(key).await?;

            let row = row.filter(|row| row.cookie == cookie).ok_or_else(Fault::no_such_photo)?;
            conditions.require(Some(&row))?;
            let standing = self.standing_unless_lost(row.address).await?;
            if !self.catalog.release(key, row.address, purge).await? {
                continue;
            }
            // A restore that is being repeated can bind the key again meanwhile.
            let rebound = Some(key).filter(|_| row.version > Version::COMPLETED);
            return match standing {
                Some(standing) => self.delete(rebound, &row, standing, purge).await,
                None => Ok(()),
            };
        }
        Err(too_many_writers())
    }

    /// `None` if its volume has been written off.
    pub async fn standing_unless_lost(&self, address: Address) -> Result<Option<Standing>, Fault> {
        match self.needles.standing(address).await {
            Err(fault) if fault.code == Code::Lost => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// A purge also takes a photo out of the trash.
    pub async fn by_address(
        &self,
        address: Address,
        (standing, head): (Standing, Head),
        conditions: &Conditions,
        purge: bool,
    ) -> Result<(), Fault> {
        let Stored { key, row } = Stored::of(address, &head, Version::default());
        conditions.require(Some(&row))?;
        if let Some(key) =
            key.as_ref().filter(|_| conditions.if_match.is_some() && standing.is_live())
            && !self.catalog.release(key, address, purge).await?
        {
            return Err(Verdict::Failed.fault());
        }
        self.delete(key.as_ref(), &row, standing, purge).await?;
        (purge || standing.is_live()).then_some(()).ok_or_else(Fault::no_such_photo)
    }

    /// Frees a key whose delete stopped halfway, and says whether it was one.
    pub async fn unbind_if_deleted(&self, key: &Key, row: Option<&Row>) -> Result<bool, Fault> {
        let Some(row) = row else { return Ok(false) };
        let Some(standing) = self.standing_unless_lost(row.address).await? else {
            return Ok(false);
        };
        if standing.deleted_at().is_some() {
            self.delete(Some(key), row, standing, false).await?;
        }
        Ok(standing.deleted_at().is_some())
    }

    async fn delete(
        &self,
        key: Option<&Key>,
        row: &Row,
        standing: Standing,
        purge: bool,
    ) -> Result<(), Fault> {
        let deleted_at = self.tombstone(row.address, row.version, standing, purge).await?;
        let Some(key) = key else { return Ok(()) };
        self.catalog.unbind(key, row.address, deleted_at).await
    }

    /// Returns the version of the deletion.
    async fn tombstone(
        &self,
        address: Address,
        bound_at: Version,
        mut standing: Standing,
        purge: bool,
    ) -> Result<Version, Fault> {
        let mut fate = Fate::Gone;
        for _ in 0..RESTORES_MAX {
            fate = match standing {
                _ if purge => Fate::Gone,
                Standing::Gone => Fate::Gone,
                Standing::Absent => self.needles.deletion(address, bound_at).await?,
                Standing::Live { version } => self.needles.deletion(address, version).await?,
                Standing::Trashed { version, until } => Fate::Trashed { version, until },
            };
            standing = self.needles.change(address, fate).await?;
            if !standing.is_live() {
                break;
            }
        }
        if standing.is_live() {
            return Err(Fault::new(Code::Overloaded, "the photo keeps being restored; try again"));
        }
        Ok(fate.version())
    }
}
