//! Listing and showing the trash, and restoring from it.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::model::fault::Fault;
use hayloft_common::model::holdings::Exported;
use hayloft_common::model::ids::Alternate;
use hayloft_common::model::ids::{Address, Cookie, NeedleId, VolumeId};
use hayloft_common::model::needle::Part;
use hayloft_common::model::needle::{CONDEMNED, Fate, Standing, Version, has_passed};
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::buckets::{Refusal, Stop};
use hayloft_common::protocol::store::{TrashPage, Trashed};

use super::buckets::{ByAddress, Versions};
use super::catalog::{Catalog, key_taken};
use super::delete::Deleter;
use super::needles::Needles;
use super::resize::Resizer;
use super::{Conditions, Stored};
use crate::cluster::volumes::Volumes;
use crate::images::{Asker, Rendition, Size};
use hayloft_common::protocol::api::ObjectName;
use hayloft_common::protocol::labels;

/// These bound the time that one page takes, however empty the trash is.
const CALLS_PER_PAGE_MAX: usize = 256;
const PAGE_TIME_MAX: Duration = Duration::from_secs(10);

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

#[derive(Default)]
pub struct TrashListing {
    /// Each with the time until which it can be restored, and its name if it is in a bucket.
    pub photos: Vec<(Stored, Timestamp, Option<ObjectName>)>,
    pub unreachable: Vec<VolumeId>,
    pub next: Option<TrashCursor>,
}

pub struct Trash {
    pub(super) catalog: Arc<Catalog>,
    pub(super) needles: Arc<Needles>,
    pub(super) deleter: Arc<Deleter>,
    pub(super) volumes: Arc<Volumes>,
    pub(super) in_buckets: Arc<ByAddress>,
    pub(super) versions: Arc<Versions>,
    pub(super) resizer: Arc<Resizer>,
}

impl Trash {
    pub async fn list(&self, mut after: TrashCursor, limit: usize) -> Result<TrashListing, Fault> {
        self.volumes.map.refresh().await?;
        let map = self.volumes.map.current();
        let began = Instant::now();
        map.check_trusted()?;
        let mut listing = TrashListing::default();
        let mut bucket_names = None;
        for _ in 0..CALLS_PER_PAGE_MAX {
            let mut kept =
                map.routes.range(after.0..).filter(|(_, route)| !route.membership.is_written_off());
            let Some((&volume, _)) = kept.next() else { return Ok(listing) };
            let needle = if volume == after.0 { after.1 } else { NeedleId(0) };
            let near = Address { volume, needle, cookie: Cookie(0) };
            let wanted = limit - listing.photos.len();
            let page = self
                .volumes
                .ask(near, (needle, wanted), |store, at| store.trash(at), |_| false)
                .await;
            let TrashPage { needles, next } = page.unwrap_or_else(|_| {
                listing.unreachable.push(volume);
                TrashPage { needles: Vec::new(), next: None }
            });
            for Trashed { id, until, head } in needles {
                // A purge of it has been broken off, so its time is up.
                let until = if until == CONDEMNED { head.created } else { until };
                let object = self.in_buckets.name(&head, &mut bucket_names).await?;
                if object.is_some() || !labels::is_labelled(&head.metadata) {
                    let address = Address { volume, needle: id, cookie: head.cookie };
                    listing.photos.push((
                        Stored::of(address, &head, Version::default()),
                        until,
                        object,
                    ));
                }
            }
            after = match (next, volume.0.checked_add(1)) {
                (Some(needle), _) => TrashCursor(volume, needle),
                (None, Some(next)) => TrashCursor(VolumeId(next), NeedleId(0)),
                (None, None) => return Ok(listing),
            };
            if listing.photos.len() >= limit || began.elapsed() > PAGE_TIME_MAX {
                break;
            }
        }
        Ok(TrashListing { next: Some(after), ..listing })
    }

    /// Always afresh from the original, and never into the memory cache.
    pub async fn render(&self, address: Address, size: &Size) -> Result<Rendition, Fault> {
        let (standing, _) = self.needles.inspect(address).await?;
        if !matches!(standing, Standing::Trashed { until, .. } if !has_passed(Some(until))) {
            return Err(Fault::no_such_photo());
        }
        let turn = self.resizer.turn(Asker::ReaderOf(address)).await?;
        let is_miss = |found: &Vec<Exported>| matches!(found[..], [Exported::Unavailable]);
        let mut found = self
            .volumes
            .ask(address, vec![address.needle], |store, at| store.export(at), is_miss)
            .await?;
        let Some(Exported::Whole(photo)) = found.pop() else {
            return Err(Fault::unavailable("no replica can give the photo"));
        };
        let Part { metadata, data, .. } = photo
            .parts
            .into_iter()
            .find(|part| part.alternate == Alternate::ORIGINAL)
            .ok_or_else(Fault::no_such_photo)?;
        let blob_bytes = hayloft_common::model::metadata::blob_bytes(&metadata);
        let mut rendered =
            self.resizer.render(turn, data, blob_bytes, vec![size.in_format(None)], false).await?;
        rendered.renditions.pop().ok_or_else(Fault::no_such_photo)
    }

    /// Ends a photo for good, if it is still in the trash. Needs no free room.
    pub async fn discard(&self, address: Address) -> Result<(), Fault> {
        let (standing, head) = self.needles.inspect(address).await?;
        let Standing::Trashed { version, .. } = standing else {
            return Err(Fault::no_such_photo());
        };
        if labels::is_labelled(&head.metadata) {
            self.in_buckets.check_purge_from_trash(&head).await?;
        }
        // Nothing outranks a purge, so it comes only once no restore can.
        let condemned = Fate::condemned(version);
        let standing = self.needles.change(address, condemned).await?;
        if !standing.is_condemned() {
            return Err(Fault::no_such_photo());
        }
        if labels::is_labelled(&head.metadata) {
            return self.needles.purge(address).await;
        }
        self.deleter.by_address(address, (standing, head), &Conditions::default(), true).await
    }

    /// Safe to repeat: a restore that stopped halfway is finished.
    pub async fn restore(&self, address: Address) -> Result<Stored, Fault> {
        let (standing, head) = self.needles.inspect(address).await?;
        let epoch = self.volumes.map.route(address.volume).await?.membership.epoch;
        let (version, until) = match standing {
            _ if standing.is_condemned() => return Err(Fault::no_such_photo()),
            Standing::Trashed { version, until } if !has_passed(Some(until)) => {
                (Fate::version_of_restore(version, epoch), Some(until))
            }
            Standing::Live { version } if version > Version::COMPLETED => (version, None),
            _ => return Err(Fault::no_such_photo()),
        };
        let stored = Stored::of(address, &head, version);
        if let Some(key) = &stored.key {
            let other = self.catalog.row(key).await?.filter(|row| row.address != address);
            self.deleter.unbind_if_deleted(key, other.as_ref()).await?;
        }
        let object = self.in_buckets.to_restore(address, &head, version).await?;
        if !self.needles.change(address, Fate::Restored { version }).await?.is_live() {
            return Err(Fault::no_such_photo());
        }
        let Some(request) = object else { return Ok(stored) };
        let fault = match self.versions.bind(request).await {
            Ok(_) => return Ok(stored),
            Err(Stop::Refused(Refusal::KeyTaken)) => key_taken(),
            Err(Stop::Refused(refusal @ Refusal::OverQuota)) => refusal.into(),
            // Another restore may have bound it, so it must not be put back. If none has, the sweep does that.
            Err(stop) => return Err(stop.into()),
        };
        let back = match until {
            Some(until) => Fate::Trashed { version: version.next(epoch), until },
            None => self.needles.deletion(address, version).await?,
        };
        self.needles.change(address, back).await?;
        Err(fault)
    }
}
