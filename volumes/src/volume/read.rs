//! Reading a needle: one look in memory, one positioned read, and every byte checked.

use std::sync::Arc;

use bytes::Bytes;
use hayloft_common::model::ids::{Alternate, Cookie, NeedleId};
use hayloft_common::model::metadata::Metadata;
use hayloft_common::model::needle::{ByteRange, Head, Needle, has_passed};
use hayloft_common::model::units::MIB;

use crate::error::{Error, Result};
use crate::extent::{BLOCK_BYTES, Extent};
use crate::format::record::{Header, Kind, Salt};
use crate::index::Entry;
use crate::view::View;
use crate::volume::Volume;
use crate::walker::{Unreadable, is_bad_sector};
use hayloft_common::runtime::disk::{File, Opened};

/// Copying and checking more than this would hold up an event loop.
const CACHED_READ_BYTES_MAX: u64 = 2 * MIB;
/// A needle moves only when a compaction ends or a repair replaces it.
const MOVES_MAX: usize = 3;

pub enum Attempt {
    Done(Option<Needle>),
    /// The page cache lacks it, and may be fetching it now.
    Missed,
    /// Ask [`Volume::read`], from a thread that may block.
    WouldBlock,
}

struct Place {
    file: Arc<dyn File>,
    salt: Salt,
    entry: Entry,
}

/// A read whose I/O the caller does, without blocking a thread.
pub struct PlannedRead {
    place: Place,
    pub descriptor: Arc<Opened>,
}

impl PlannedRead {
    pub fn extent(&self) -> Extent {
        self.place.entry.extent
    }

    /// Takes the bytes of [`Self::extent`], and checks them.
    pub fn finish(self, record: Bytes, cookie: Cookie) -> Attempt {
        self.place.needle(record, cookie).map_or(Attempt::WouldBlock, Attempt::Done)
    }
}

/// The bytes at a place are not the needle that the index says.
struct Mismatch;

impl Place {
    fn of(view: &View, id: NeedleId, alternate: Alternate) -> Option<Self> {
        let entry = view.index.table.get(id, alternate)?;
        Some(Self { file: view.file.clone(), salt: view.superblock.salt, entry })
    }

    fn header(&self, record: &[u8]) -> Result<Header, Mismatch> {
        let Entry { id, alternate, extent, .. } = self.entry;
        let header = Header::decode(record, self.salt, extent.offset).ok_or(Mismatch)?;
        let is_it = (header.kind, header.id, header.alternate) == (Kind::Needle, id, alternate);
        is_it.then_some(header).ok_or(Mismatch)
    }

    fn needle(&self, record: impl Into<Bytes>, cookie: Cookie) -> Result<Option<Needle>, Mismatch> {
        let record = record.into();
        let header = self.header(&record)?;
        if header.cookie != cookie || has_passed(header.expires) {
            return Ok(None);
        }
        whole(&header, record).map(Some)
    }

    /// The record as far as its data.
    fn preamble(&self) -> Result<Result<(Header, Bytes), Mismatch>> {
        let extent = self.entry.extent;
        let read =
            |bytes: u64| fetch(&*self.file, Extent { bytes: bytes.min(extent.bytes), ..extent });
        let mut record = read(BLOCK_BYTES)?;
        let Ok(header) = self.header(&record) else { return Ok(Err(Mismatch)) };
        if header.data_start() > BLOCK_BYTES {
            record = read(header.data_start())?;
        }
        Ok(Ok((header, record.into())))
    }

    fn head(&self) -> Result<Result<Head, Mismatch>> {
        Ok(self.preamble()?.and_then(|(header, record)| header.head(&record).ok_or(Mismatch)))
    }

    fn part(&self, cookie: Cookie, range: ByteRange) -> Result<Result<Option<Needle>, Mismatch>> {
        let Ok((header, record)) = self.preamble()? else { return Ok(Err(Mismatch)) };
        if header.cookie != cookie || has_passed(header.expires) {
            return Ok(Ok(None));
        }
        let range = range.within(header.data_bytes);
        let blocks = if range.is_empty() { 0..0 } else { header.blocks_around(&range) };
        let data_at = self.entry.extent.offset + header.data_start();
        let data =
            fetch(&*self.file, Extent::between(data_at + blocks.start, data_at + blocks.end))?;
        let head =
            header.head(&record).filter(|_| header.are_blocks_intact(&record, &blocks, &data));
        Ok(head
            .map(|head| Some(Needle { head, offset: blocks.start, data: data.into() }))
            .ok_or(Mismatch))
    }
}

fn whole(header: &Header, record: impl Into<Bytes>) -> Result<Needle, Mismatch> {
    let record = record.into();
    let (head, data) = header.head(&record).zip(header.data(&record)).ok_or(Mismatch)?;
    Ok(Needle { head, offset: 0, data })
}

/// An unreadable sector is damage like any other, which another replica can make good.
fn fetch(file: &dyn File, extent: Extent) -> Result<Vec<u8>> {
    match file.read(extent) {
        Err(error) if is_bad_sector(&error) => Unreadable::default().read_by_block(file, extent),
        outcome => Ok(outcome?),
    }
}

impl Volume {
    /// Like [`Self::read`], if that takes no wait for the disk.
    pub fn read_cached(&self, id: NeedleId, alternate: Alternate, cookie: Cookie) -> Attempt {
        let place = match self.locate_live(id, alternate) {
            Ok(Some(place)) if place.entry.extent.bytes <= CACHED_READ_BYTES_MAX => place,
            Ok(None) => return Attempt::Done(None),
            _ => return Attempt::WouldBlock,
        };
        let Some(record) = place.file.read_cached(place.entry.extent) else {
            return if place.file.can_read_cached() {
                Attempt::Missed
            } else {
                Attempt::WouldBlock
            };
        };
        place.needle(record, cookie).map_or(Attempt::WouldBlock, Attempt::Done)
    }

    /// `None` unless the needle is live, and small enough to check on an event loop.
    pub fn plan_read(&self, id: NeedleId, alternate: Alternate) -> Option<PlannedRead> {
        let place = self
            .locate_live(id, alternate)
            .ok()?
            .filter(|place| place.entry.extent.bytes <= CACHED_READ_BYTES_MAX)?;
        Some(PlannedRead { descriptor: place.file.descriptor_to_read()?, place })
    }

    /// `None` for a missing, deleted or expired needle, and for a wrong cookie. Blocks.
    pub fn read(
        &self,
        id: NeedleId,
        alternate: Alternate,
        cookie: Cookie,
    ) -> Result<Option<Needle>> {
        let read =
            |place: &Place| Ok(place.needle(fetch(&*place.file, place.entry.extent)?, cookie));
        self.read_live(id, alternate, cookie, read)
    }

    /// Like [`Self::read`], and reads and checks only the blocks that hold `range`. Blocks.
    pub fn read_range(
        &self,
        id: NeedleId,
        alternate: Alternate,
        cookie: Cookie,
        range: ByteRange,
    ) -> Result<Option<Needle>> {
        let read = |place: &Place| place.part(cookie, range);
        self.read_live(id, alternate, cookie, read)
    }

    fn read_live(
        &self,
        id: NeedleId,
        alternate: Alternate,
        cookie: Cookie,
        read: impl Fn(&Place) -> Result<Result<Option<Needle>, Mismatch>>,
    ) -> Result<Option<Needle>> {
        match self.read_settled(|| self.locate_live(id, alternate), read) {
            // The original lists the sizes stored with it, and damage can have hidden no other.
            Err(lost @ Error::MaybeLost(_)) if alternate != Alternate::ORIGINAL => {
                let head = self.head(id)?.filter(|it| it.cookie == cookie && !it.is_expired());
                let sizes = head.map(|head| Metadata::decode(&head.metadata).stored_sizes);
                let was_stored = sizes.iter().flatten().any(|it| Alternate::named(it) == alternate);
                if was_stored { Err(lost) } else { Ok(None) }
            }
            outcome => Ok(outcome?.flatten()),
        }
    }

    /// A needle that the file still holds, even in the trash or expired. Blocks.
    pub(crate) fn read_held(&self, id: NeedleId, alternate: Alternate) -> Result<Option<Needle>> {
        let read = |place: &Place| {
            let record = fetch(&*place.file, place.entry.extent)?;
            Ok(place.header(&record).and_then(|header| whole(&header, record)))
        };
        self.read_settled(|| self.locate(&self.view.read(), id, alternate), read)
    }

    /// What the original says of itself, even from the trash or with its data damaged. Blocks.
    pub fn head(&self, id: NeedleId) -> Result<Option<Head>> {
        self.read_settled(|| self.locate(&self.view.read(), id, Alternate::ORIGINAL), Place::head)
    }

    /// For a caller that holds the writer, so that the needle cannot move.
    pub(crate) fn head_unmarked(&self, id: NeedleId) -> Result<Option<Head>> {
        let place = Place::of(&self.view.read(), id, Alternate::ORIGINAL);
        Ok(place.map(|place| place.head()).transpose()?.and_then(Result::ok))
    }

    fn locate_live(&self, id: NeedleId, alternate: Alternate) -> Result<Option<Place>> {
        let view = self.view.read();
        if view.index.is_deleted(id) {
            return Ok(None);
        }
        Ok(self.locate(&view, id, alternate)?.filter(|place| !has_passed(place.entry.expires)))
    }

    fn locate(&self, view: &View, id: NeedleId, alternate: Alternate) -> Result<Option<Place>> {
        match Place::of(view, id, alternate) {
            None if !view.index.unidentified.is_empty() && !view.index.is_deleted(id) => {
                Err(Error::MaybeLost(id))
            }
            place => Ok(place),
        }
    }

    /// A read can race with the needle's erasure or move, so bad bytes count as damage only if the
    /// index still points at them afterwards.
    fn read_settled<T>(
        &self,
        locate: impl Fn() -> Result<Option<Place>>,
        read: impl Fn(&Place) -> Result<Result<T, Mismatch>>,
    ) -> Result<Option<T>> {
        for _ in 0..MOVES_MAX {
            let Some(place) = locate()? else { return Ok(None) };
            if let Ok(value) = read(&place)? {
                return Ok(Some(value));
            }
            if self.set_damaged(place.salt, place.entry, true) {
                return Err(Error::Damaged(place.entry.id));
            }
        }
        Err(std::io::Error::other("the needle kept moving while it was read").into())
    }

    /// Returns false if the index no longer has that entry in that file.
    pub(crate) fn set_damaged(&self, salt: Salt, entry: Entry, is_damaged: bool) -> bool {
        let key = (entry.id, entry.alternate);
        let is_current = |view: &View| {
            view.superblock.salt == salt && view.index.table.get(key.0, key.1) == Some(entry)
        };
        let view = self.view.read();
        // What a witness cannot decode is no flaw of its own file, and another disk may yet return.
        let was_decoded = view.form.is_witness() && view.is_in_stripe(entry.extent);
        if is_damaged && was_decoded || view.index.damaged.contains(&key) == is_damaged {
            return is_current(&view);
        }
        drop(view);
        let mut writer = self.writer.lock();
        let mut view = self.view.write();
        if !is_current(&view) {
            return false;
        }
        if is_damaged {
            view.index.damaged.insert(key);
        } else {
            view.index.damaged.remove(&key);
        }
        writer.checkpointed.outdate();
        true
    }
}
