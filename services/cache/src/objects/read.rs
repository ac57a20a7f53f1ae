//! Reading by address and by key: from memory, from a replica, or by rendering.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::StreamExt;
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{Address, Alternate, Cookie};
use hayloft_common::model::key::Key;
use hayloft_common::model::manifest::Chunk;
use hayloft_common::model::metadata::{self, Metadata, tag};
use hayloft_common::model::needle::ByteRange;
use hayloft_common::model::needle::{Checksum, Head, Needle, Standing};
use hayloft_common::protocol::directory::Row;

use super::append::size_metadata;
use crate::images::Format;

use super::blob::{BlobReader, Pieces};
use super::catalog::Catalog;
use super::needles::{Needles, Request};
use super::outgoing::{SMALL_PIECE_BYTES, Source};
use super::resize::Resizer;
use crate::images::{Asker, RECIPE_VERSION, Rendition, Size};

/// How many replacements in a row a read by key will follow.
const REPLACEMENTS_MAX: usize = 16;

pub struct Found {
    pub address: Address,
    pub alternate: Alternate,
    /// It may hold only the bytes that were asked for.
    pub needle: Needle,
}

/// Some bytes of a photo.
pub enum Data {
    Whole(Bytes),
    Stream(Pieces),
}

pub struct Reader {
    pub(super) catalog: Arc<Catalog>,
    pub(super) needles: Arc<Needles>,
    pub(super) blobs: BlobReader,
    pub(super) resizer: Arc<Resizer>,
}

fn is_public(needle: &Needle) -> bool {
    !needle.head.is_expired() && metadata::parent(&needle.head.metadata).is_none()
}

impl Reader {
    pub async fn read(
        &self,
        address: Address,
        request: Request<'_>,
    ) -> Result<Option<Found>, Fault> {
        let (alternate, needle) = match request.size {
            None => (
                Alternate::ORIGINAL,
                self.needles.read(address, Alternate::ORIGINAL, request).await?,
            ),
            Some(name) => {
                (Alternate::named(name), Box::pin(self.read_size(address, name, request)).await?)
            }
        };

        let Some(mut needle) = needle.filter(is_public) else { return Ok(None) };
        if needle.data.len() as u64 > SMALL_PIECE_BYTES {
            // It shares the data's buffer, which a header that is made from it would keep uncounted.
            needle.head.metadata = Bytes::copy_from_slice(&needle.head.metadata);
        }
        Ok(Some(Found { address, alternate, needle }))
    }

    /// A size that was stored is served even if it is no longer configured, as its address promised.
    async fn read_size(
        &self,
        address: Address,
        name: &str,
        request: Request<'_>,
    ) -> Result<Option<Needle>, Fault> {
        let alternate = Alternate::named(name);
        let is_it = |needle: &Needle| {
            let field = |tag: u8| metadata::field(&needle.head.metadata, tag);
            field(tag::SIZE_NAME) == Some(name.as_bytes())
                && request
                    .format
                    .is_none_or(|it| field(tag::CONTENT_TYPE) == Some(it.content_type().as_bytes()))
        };
        let Some(size) = self.resizer.sizes.get(name) else {
            let stored = self.needles.fetch(address, alternate, request.range).await?.filter(is_it);
            // Only someone with the right cookie learns that it is the size which is missing.
            if stored.is_none() && self.has_original(address).await? {
                self.resizer
                    .sizes
                    .require(name)
                    .map_err(|fault| Fault::new(Code::NotFound, fault.detail))?;
            }
            return Ok(stored);
        };
        if request.format.is_none()
            && let Some(needle) = self.needles.read(address, alternate, request).await?
        {
            if is_it(&needle) {
                return Ok(Some(needle));
            }
            self.needles.memory.forget(&(address, alternate, None));
        }
        let render = || self.render_on_request(address, size, request.format);
        Ok(self
            .needles
            .memory
            .get(&(address, alternate, request.format), render, |_| self.needles.is_live(address))
            .await?
            .filter(is_it))
    }

    /// Reads none of its data.
    async fn has_original(&self, address: Address) -> Result<bool, Fault> {
        let nothing = Some(ByteRange::Between(0, 0));
        let original = self.needles.fetch(address, Alternate::ORIGINAL, nothing).await?;
        Ok(original.is_some_and(|it| is_public(&it)))
    }

    async fn render_on_request(
        &self,
        address: Address,
        size: &Size,
        format: Option<Format>,
    ) -> Result<Option<Needle>, Fault> {
        // Only someone with the right cookie gets a place in the line.
        if !self.has_original(address).await? {
            return Ok(None);
        }
        let turn = self.resizer.turn(Asker::ReaderOf(address)).await?;
        let key = (address, Alternate::named(&size.name), format);
        let meanwhile = self.needles.memory.peek(&key, |_| self.needles.is_live(address)).await?;
        if meanwhile.is_some() {
            return Ok(meanwhile);
        }
        let Some(Needle { head, data, .. }) =
            self.needles.fetch(address, Alternate::ORIGINAL, None).await?
        else {
            return Ok(None);
        };
        let original = Metadata::decode(&head.metadata);
        let target = size.in_format(format);
        let rendered =
            self.resizer.render(turn, data, original.blob_bytes, vec![target], false).await?;
        Ok(rendered.renditions.into_iter().next().map(|Rendition { data, format }| {
            let recipe = Some(format!("r{RECIPE_VERSION}-{target}"));
            let metadata =
                Metadata { recipe, ..size_metadata(&original, &size.name, format.content_type()) }
                    .encode();
            let data_bytes = data.len() as u64;
            let checksum = Checksum(crc32fast::hash(&data));
            Needle { head: Head { data_bytes, checksum, metadata, ..head }, offset: 0, data }
        }))
    }

    /// Those bytes of a photo, fetching what the first read did not.
    pub async fn data(&self, found: Found, range: Range<u64>) -> Result<Data, Fault> {
        let Found { address, alternate, needle } = found;
        let is_manifest = metadata::blob_bytes(&needle.head.metadata).is_some();
        let needed = if is_manifest { 0..needle.head.data_bytes } else { range.clone() };
        let needle = match needle.slice(needed.clone()) {
            Some(_) => needle,
            None => Box::pin(self.needles.read(address, alternate, Request::default()))
                .await?
                .ok_or_else(Fault::no_such_photo)?,
        };
        let data = needle.slice(needed).ok_or_else(Fault::no_such_photo)?;
        if is_manifest {
            Ok(Data::Stream(Box::pin(self.blobs.stream(data, range)).await?))
        } else if needle.data.len() as u64 <= SMALL_PIECE_BYTES {
            Ok(Data::Whole(data))
        } else {
            self.within_budget(Found { address, alternate, needle }, data, range)
        }
    }

    /// `data` is that range of what was found. Where there is no room for it, it is dropped and read again.
    fn within_budget(&self, found: Found, data: Bytes, range: Range<u64>) -> Result<Data, Fault> {
        let Found { address, alternate, needle: Needle { head, data: whole, .. } } = found;
        if data.len() as u64 <= SMALL_PIECE_BYTES {
            return Ok(Data::Whole(Bytes::copy_from_slice(&data)));
        }
        let is_rendered = metadata::field(&head.metadata, tag::RECIPE).is_some();
        let source = if is_rendered { Source::Rendered } else { Source::Stored };
        if let Some(held) = self.blobs.outgoing.hold(&whole, data.clone(), source) {
            return Ok(Data::Whole(held));
        } else if is_rendered {
            return Err(self.blobs.outgoing.budget.refusal());
        }
        let first = Bytes::copy_from_slice(&data[..SMALL_PIECE_BYTES as usize]);
        let needle = Chunk { address, checksum: head.checksum, bytes: head.data_bytes };
        let rest =
            self.blobs.stream_needle(needle, alternate, range.start + SMALL_PIECE_BYTES..range.end);
        Ok(Data::Stream(futures_util::stream::iter([Ok(first)]).chain(rest).boxed()))
    }

    pub async fn read_by_key(
        &self,
        key: &Key,
        cookie: Cookie,
        request: Request<'_>,
    ) -> Result<Option<(Row, Found)>, Fault> {
        let Some(mut row) = self.catalog.hint(key).await? else { return Ok(None) };
        for _ in 0..REPLACEMENTS_MAX {
            let found =
                if row.cookie == cookie { self.read(row.address, request).await } else { Ok(None) };
            match found {
                Ok(Some(found)) => return Ok(Some((row, found))),
                Err(fault) if fault.code != Code::Lost => return Err(fault),
                _ => {}
            }
            // That row may be old, so only a trusted catalog can say that there is no photo.
            let latest = Box::pin(self.catalog.row(key)).await?;
            if latest.as_ref() != Some(&row) {
                self.catalog.forget(key);
            } else if row.cookie == cookie {
                return Box::pin(self.check_not_lost(row.address)).await.map(|()| None);
            }
            match latest.filter(|latest| latest.cookie == cookie) {
                Some(latest) => row = latest,
                None => return Ok(None),
            }
        }
        Err(Fault::new(Code::Overloaded, "the photo keeps being replaced; try again shortly"))
    }

    /// The catalog names only needles that were stored, so one that is absent is not a 404.
    pub async fn check_not_lost(&self, address: Address) -> Result<(), Fault> {
        let Address { volume, needle, .. } = address;
        if self.needles.standing(address).await? != Standing::Absent {
            return Ok(());
        }
        let detail = format!("volume {volume} has lost needle {needle}; restore it from a backup");
        Err(Fault::new(Code::Damaged, detail))
    }
}
