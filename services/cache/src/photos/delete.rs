//! Deleting.
//!
//! By key, the catalog decides, as it does for a replacement: one commit removes the row and queues
//! the needle, and the answer waits for the tombstone. By address, the tombstone comes first, and a
//! row that is left behind is removed by whoever next meets it.

use hayloft_common::auth::Grant;
use hayloft_common::directory::{ReleaseRequest, Row, UnbindRequest};
use hayloft_common::fault::{Code, Fault};
use hayloft_common::ids::{Address, Cookie};
use hayloft_common::key::Key;
use hayloft_common::metadata;
use hayloft_common::needle::{Fate, Head, Standing, Version};
use hayloft_common::store::Inspection;

use super::put::{RACES_MAX, too_many_writers};
use super::{Conditions, Stored, Verdict};
use crate::cache::Cache;

/// How many restores in a row a delete will outrank.
const RESTORES_MAX: usize = 4;

impl Cache {
    pub(crate) async fn delete_by_key(
        &self,
        key: &Key,
        cookie: Cookie,
        conditions: &Conditions,
        purge: bool,
    ) -> Result<(), Fault> {
        for _ in 0..RACES_MAX {
            let row = self.directory.row(key.clone()).await?;

            let row = row.filter(|row| row.cookie == cookie).ok_or_else(Fault::no_such_photo)?;
            conditions.require(Some(&row))?;
            let standing = self.standing_unless_lost(row.address).await?;
            if !self.release(key, row.address, purge).await? {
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

    async fn release(&self, key: &Key, address: Address, is_purge: bool) -> Result<bool, Fault> {
        let released =
            self.directory.release(ReleaseRequest { key: key.clone(), address, is_purge }).await;
        self.rows.forget(key);
        released
    }

    /// `None` if its volume has been written off.
    async fn standing_unless_lost(&self, address: Address) -> Result<Option<Standing>, Fault> {
        match self.standing(address).await {
            Err(fault) if fault.code == Code::Lost => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// A purge also takes a photo out of the trash.
    pub(crate) async fn delete_by_address(
        &self,
        address: Address,
        conditions: &Conditions,
        purge: bool,
    ) -> Result<(), Fault> {
        let (standing, head) = self.inspect(address).await?;
        let Stored { key, row } = Stored::of(address, &head, Version::default());
        conditions.require(Some(&row))?;
        if let Some(key) =
            key.as_ref().filter(|_| conditions.if_match.is_some() && standing.is_live())
            && !self.release(key, address, purge).await?
        {
            return Err(Verdict::Failed.fault());
        }
        self.delete(key.as_ref(), &row, standing, purge).await?;
        (purge || standing.is_live()).then_some(()).ok_or_else(Fault::no_such_photo)
    }

    /// A token that is limited to a prefix reaches by address only the photos of its own keys.
    pub(crate) async fn permit(&self, grant: &Grant, address: Address) -> Result<(), Fault> {
        if grant.prefix.is_none() {
            return Ok(());
        }
        grant.permit(
            Stored::of(address, &self.inspect(address).await?.1, Version::default()).key.as_ref(),
        )
    }

    /// Frees a key whose delete stopped halfway, and says whether it was one.
    pub(super) async fn unbind_if_deleted(
        &self,
        key: &Key,
        row: Option<&Row>,
    ) -> Result<bool, Fault> {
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
        mut standing: Standing,
        purge: bool,
    ) -> Result<(), Fault> {
        let address = row.address;
        let mut fate = Fate::Gone;
        for _ in 0..RESTORES_MAX {
            fate = match standing {
                _ if purge => Fate::Gone,
                Standing::Gone => Fate::Gone,
                Standing::Absent => self.deletion(address, row.version).await?,
                Standing::Live { version } => self.deletion(address, version).await?,
                Standing::Trashed { version, until } => Fate::Trashed { version, until },
            };
            standing = self.change(address, fate).await?;
            if !standing.is_live() {
                break;
            }
        }
        if standing.is_live() {
            return Err(Fault::new(Code::Overloaded, "the photo keeps being restored; try again"));
        }
        let Some(key) = key else { return Ok(()) };
        let request = UnbindRequest { key: key.clone(), address, deleted_at: fate.version() };
        let unbound = self.directory.unbind(request).await;
        self.rows.forget(key);
        unbound
    }

    pub(super) async fn standing(&self, address: Address) -> Result<Standing, Fault> {
        let is_miss = |found: &Vec<Standing>| !found.iter().any(|standing| standing.is_live());
        let found =
            self.ask(address, vec![address.needle], |store, at| store.standings(at), is_miss);
        Ok(found.await?.first().copied().unwrap_or(Standing::Absent))
    }

    /// A photo that is live or in the trash, if the cookie is its own.
    pub(crate) async fn inspect(&self, address: Address) -> Result<(Standing, Head), Fault> {
        let is_miss = |found: &Inspection| found.head.is_none() || !found.standing.is_live();
        match self.ask(address, address.needle, |store, at| store.inspect(at), is_miss).await? {
            Inspection { standing, head: Some(head) }
                if head.cookie == address.cookie
                    && !head.is_expired()
                    && metadata::parent(&head.metadata).is_none() =>
            {
                Ok((standing, head))
            }
            Inspection { standing: Standing::Live { .. }, head: None } => {
                let detail = "the needle's header is damaged, so its cookie cannot be checked";
                Err(Fault::new(Code::Damaged, detail))
            }
            Inspection { standing: Standing::Gone, .. } => {
                self.change(address, Fate::Gone).await?;
                Err(Fault::no_such_photo())
            }
            _ => Err(Fault::no_such_photo()),
        }
    }

    pub(super) async fn deletion(&self, address: Address, version: Version) -> Result<Fate, Fault> {
        Ok(self.map.route(address.volume).await?.deletion(version, self.map.current().trash_time))
    }

    /// Records a fate on every replica, and returns the needle's standing afterwards.
    pub(super) async fn change(&self, address: Address, fate: Fate) -> Result<Standing, Fault> {
        let fates = vec![(address.needle, fate)];
        let outcome =
            self.write(address.volume, fates, |store, at| store.change(at), |_| false).await;
        self.forget(address);
        // Replicas differ after a change that reached only some, and the highest will prevail.
        let rank = |standing: &Standing| match *standing {
            Standing::Live { version } => Some((version, false)),
            deleted => deleted.deleted_at().map(|version| (version, true)),
        };
        Ok(outcome?.into_iter().flatten().max_by_key(rank).unwrap_or(Standing::Absent))
    }
}
