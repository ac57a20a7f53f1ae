//! Listing the trash, and restoring from it.

use std::fmt;
use std::str::FromStr;

use hayloft_common::directory::Bound;
use hayloft_common::fault::{Code, Fault};
use hayloft_common::ids::{Address, Cookie, NeedleId, VolumeId};
use hayloft_common::key::Key;
use hayloft_common::needle::{Fate, Standing, Version, has_passed};
use hayloft_common::store::Trashed;
use hayloft_common::units::Timestamp;

use super::Stored;
use crate::cache::Cache;

/// Bounds the time that one page takes, however empty the trash is.
const CALLS_PER_PAGE_MAX: usize = 256;

/// A listing goes on after this needle.
#[derive(Clone, Copy, Debug, Default)]
pub struct TrashCursor(VolumeId, NeedleId);

impl fmt::Display for TrashCursor {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}-{}", self.0, self.1)
    }
}

impl FromStr for TrashCursor {
    type Err = Fault;

    fn from_str(text: &str) -> Result<Self, Fault> {
        let parse =
            |(volume, needle): (&str, &str)| Some(Self(volume.parse().ok()?, needle.parse().ok()?));
        let malformed = || Fault::bad_request("pass the `next` of the page before");
        text.split_once('-').and_then(parse).ok_or_else(malformed)
    }
}

impl Cache {
    /// Each photo with the time until which it can be restored, and where the next page starts.
    pub(crate) async fn list_trash(
        &self,
        mut after: TrashCursor,
        limit: usize,
    ) -> Result<(Vec<(Stored, Timestamp)>, Option<TrashCursor>), Fault> {
        self.map.refresh().await?;
        let routes = self.map.current().routes.clone();
        let mut photos = Vec::new();
        for _ in 0..CALLS_PER_PAGE_MAX {
            let Some((&volume, _)) = routes.range(after.0..).next() else {
                return Ok((photos, None));
            };
            let needle = if volume == after.0 { after.1 } else { NeedleId(0) };
            let (near, wanted) =
                (Address { volume, needle, cookie: Cookie(0) }, limit - photos.len());
            let page =
                self.ask(near, (needle, wanted), |store, at| store.trash(at), |_| false).await?;
            photos.extend(page.needles.into_iter().map(|Trashed { id, until, head }| {
                let address = Address { volume, needle: id, cookie: head.cookie };
                (Stored::of(address, &head, Version::default()), until)
            }));
            after = match (page.next, volume.0.checked_add(1)) {
                (Some(needle), _) => TrashCursor(volume, needle),
                (None, Some(next)) => TrashCursor(VolumeId(next), NeedleId(0)),
                (None, None) => return Ok((photos, None)),
            };
            if photos.len() >= limit {
                break;
            }
        }
        Ok((photos, Some(after)))
    }

    /// Safe to repeat: a restore that stopped halfway is finished.
    pub(crate) async fn restore(&self, address: Address) -> Result<Stored, Fault> {
        let (standing, head) = self.inspect(address).await?;
        let epoch = self.map.route(address.volume).await?.membership.epoch;
        let (version, until) = match standing {
            Standing::Trashed { version, until } if !has_passed(Some(until)) => {
                (version.next(epoch), Some(until))
            }
            Standing::Live { version } if version > Version::COMPLETED => (version, None),
            _ => return Err(Fault::no_such_photo()),
        };
        let stored = Stored::of(address, &head, version);
        if let Some(key) = &stored.key {
            self.check_free(key, address).await?;
        }
        if !self.change(address, Fate::Restored { version }).await?.is_live() {
            return Err(Fault::no_such_photo());
        }
        let Some(key) = &stored.key else { return Ok(stored) };
        let fault = match self.bind(key, &stored.row, None).await? {
            Bound::Done => return Ok(stored),
            Bound::Unexpected => key_taken(),
            Bound::Claimed => Fault::unavailable("the restore took too long; try again shortly"),
        };
        let back = match until {
            Some(until) => Fate::Trashed { version: version.next(epoch), until },
            None => self.deletion(address, version).await?,
        };
        self.change(address, back).await?;
        Err(fault)
    }

    async fn check_free(&self, key: &Key, address: Address) -> Result<(), Fault> {
        let other = self.directory.row(key.clone()).await?.filter(|row| row.address != address);
        let is_free = other.is_none() || self.unbind_if_deleted(key, other.as_ref()).await?;
        is_free.then_some(()).ok_or_else(key_taken)
    }
}

fn key_taken() -> Fault {
    Fault::new(Code::KeyTaken, "the photo's key names another photo now; delete that one first")
}
