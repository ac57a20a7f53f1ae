//! Deleting through the native API.
//!
//! The catalog decides, as it does for a replacement: one commit removes the row and queues the needle,
//! and the answer waits for the tombstone. A delete by address goes on without the catalog if it must,
//! and a row that is left behind is removed by whoever next meets it.

use std::sync::Arc;

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{Address, Cookie};
use hayloft_common::model::key::Key;
use hayloft_common::model::needle::{Fate, Head, Standing, Version};
use hayloft_common::model::s3::{ObjectInfo, ObjectRow};
use hayloft_common::protocol::buckets::{Decided, Marker, PageRequest, Stop, Terms};
use hayloft_common::protocol::directory::{PAGE_ROWS_MAX, Row};

use super::buckets::{KeyState, Photos, Versions};
use super::catalog::{Catalog, RACES_MAX, too_many_writers};
use super::needles::Needles;
use super::{Conditions, Stored, Verdict};

/// How many restores in a row a delete will outrank.
const RESTORES_MAX: usize = 4;

pub struct Deleter {
    pub(super) catalog: Arc<Catalog>,
    pub(super) needles: Arc<Needles>,
    pub(super) photos: Arc<Photos>,
    pub(super) versions: Arc<Versions>,
}

fn check_purge(
    state: &KeyState,
    known: Option<Cookie>,
    given: Cookie,
    conditions: &Conditions,
) -> Result<(), Fault> {
    if known != Some(given) {
        return Err(Fault::no_such_photo());
    }
    conditions.require(state.photo()?.as_ref())
}

impl Deleter {
    /// Where there are versions, a delete puts a marker on top and a purge removes them all.
    pub async fn by_key(
        &self,
        key: &Key,
        cookie: Cookie,
        conditions: &Conditions,
        purge: bool,
    ) -> Result<(), Fault> {
        for _ in 0..RACES_MAX {
            let state = self.photos.look(key).await?;
            let outcome = if purge && state.has_older_versions() {
                Box::pin(self.purge_versions(&state, cookie, conditions)).await
            } else {
                self.delete_current(key, &state, cookie, conditions, purge).await
            };
            match outcome {
                Err(Stop::Refused(refusal)) if refusal.is_race() => {}
                outcome => return Ok(outcome?),
            }
        }
        Err(too_many_writers())
    }

    async fn delete_current(
        &self,
        key: &Key,
        state: &KeyState,
        cookie: Cookie,
        conditions: &Conditions,
        purge: bool,
    ) -> Decided<()> {
        let row = state.visible().ok_or_else(Fault::no_such_photo)?;
        let photo = Row::of_object(row.clone())?;
        if photo.cookie != cookie {
            return Err(Fault::no_such_photo().into());
        }
        conditions.require(Some(&photo))?;
        if !purge && state.keeps_versions() {
            let target = state.target();
            let marker = ObjectInfo { is_delete_marker: true, ..ObjectInfo::default() };
            let marker = target.next_version(Some(row), marker);
            let terms = Terms::IfCurrent(Some(row.address));
            return Box::pin(self.versions.put_delete_marker(target, marker, terms))
                .await
                .map(drop);
        }
        self.remove(key, state, row, purge).await
    }

    async fn remove(
        &self,
        key: &Key,
        state: &KeyState,
        row: &ObjectRow,
        purge: bool,
    ) -> Decided<()> {
        self.versions.remove(state.target(), row, false, purge).await?;
        // A Directory of 0.2.0 lets a restore that is being repeated bind the key again meanwhile.
        if row.bound_at > Version::COMPLETED {
            self.unbind_if_deleted(key, Some(&Row::of_object(row.clone())?)).await?;
        }
        Ok(())
    }

    /// The cookie is that of the key's newest photo, even beneath a marker. That one and the current
    /// version go last, so a purge that is broken off shows no older photo, and can be repeated.
    async fn purge_versions(
        &self,
        state: &KeyState,
        cookie: Cookie,
        conditions: &Conditions,
    ) -> Decided<()> {
        let target = state.target();
        let newest = state.newest().ok_or_else(Fault::no_such_photo)?;
        let mut last: Vec<ObjectRow> = vec![newest.clone()];
        let mut known_cookie = state.visible().and_then(|it| it.cookie);
        let mut markers_above = Vec::new();
        let mut after = Some(Marker {
            key: target.key.as_str().into(),
            version: Some(newest.info.version_id()),
        });
        while let Some(place) = after.filter(|it| it.key == target.key.as_str()) {
            let request = PageRequest {
                fence: target.bucket.into(),
                prefix: place.key.clone(),
                delimiter: String::new(),
                after: Some(place),
                limit: PAGE_ROWS_MAX,
            };
            let page = self.versions.catalog.list_versions(request).await??;
            after = page.next;
            let of_key = page.entries.into_iter().filter(|(key, _)| key == target.key);
            let older = of_key.map(|(_, it)| it.row);
            for row in older.filter(|it| it.info.sequence < newest.info.sequence) {
                match known_cookie {
                    None if row.info.is_delete_marker => markers_above.push(row),
                    None => {
                        known_cookie = row.cookie;
                        last.push(row);
                    }
                    Some(_) => {
                        check_purge(state, known_cookie, cookie, conditions)?;
                        self.versions.remove(target, &row, false, true).await?;
                    }
                }
            }
        }
        check_purge(state, known_cookie, cookie, conditions)?;
        for row in markers_above.iter().chain(last.iter().rev()) {
            self.versions.remove(target, row, false, true).await?;
        }
        Ok(())
    }

    /// Removes the key's current version, if that is at `address`.
    async fn release(&self, key: &Key, address: Address, purge: bool) -> Result<(), Fault> {
        for _ in 0..RACES_MAX {
            let state = self.photos.look(key).await?;
            let row = state.visible().filter(|row| row.address == address);
            let row = row.ok_or_else(|| Verdict::Failed.fault())?;
            match self.remove(key, &state, row, purge).await {
                Err(Stop::Refused(refusal)) if refusal.is_race() => {}
                outcome => return Ok(outcome?),
            }
        }
        Err(too_many_writers())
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
        if let Some(key) = key.as_ref().filter(|_| standing.is_live()) {
            // The row goes first, so that no write has its condition met by a photo that has gone.
            let released = Box::pin(self.release(key, address, purge)).await;
            if released.is_ok() || conditions.if_match.is_some() {
                return released;
            }
        }
        self.delete(key.as_ref(), &row, standing, purge).await?;
        (purge || standing.is_live()).then_some(()).ok_or_else(Fault::no_such_photo)
    }

    /// Frees a key whose delete stopped halfway, and says whether it was one.
    pub async fn unbind_if_deleted(&self, key: &Key, row: Option<&Row>) -> Result<bool, Fault> {
        let Some(row) = row else { return Ok(false) };
        let Some(standing) = self.needles.standing_unless_lost(row.address).await? else {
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
        // This only finishes another's delete, so a restore that has come since stands.
        if let Standing::Trashed { version, until } = standing
            && !purge
        {
            self.needles.change(address, Fate::Trashed { version, until }).await?;
            return Ok(version);
        }
        let mut fate = Fate::Gone;
        for _ in 0..RESTORES_MAX {
            fate = match standing {
                Standing::Absent if !purge => self.needles.deletion(address, bound_at).await?,
                Standing::Live { version } if !purge => {
                    self.needles.deletion(address, version).await?
                }
                _ => Fate::Gone,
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
