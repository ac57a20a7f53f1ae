//! Reading by address and by key: from memory, from a replica, or by rendering.

use std::ops::Range;
use std::sync::Arc;

use axum::body::Body;
use bytes::Bytes;
use hayloft_common::directory::Row;
use hayloft_common::fault::{Code, Fault};
use hayloft_common::ids::{Address, Alternate, Cookie};
use hayloft_common::key::Key;
use hayloft_common::metadata::{self, Metadata, tag};
use hayloft_common::needle::{ByteRange, Checksum, Head, Needle, Standing};
use hayloft_common::store::Wanted;
use hayloft_common::units::{ByteSize, MIB};

use super::append::size_metadata;
use crate::cache::{Admission, Cache};
use crate::images::{RECIPE_VERSION, Rendition, Size, cannot_render};

/// How many replacements in a row a read by key will follow.
const REPLACEMENTS_MAX: usize = 16;
const RENDERED_BYTES_MAX: u64 = 128 * MIB;

#[derive(Clone, Copy, Default)]
pub struct Request<'a> {
    pub size: Option<&'a str>,
    /// The bytes that will probably be wanted.
    pub range: Option<ByteRange>,
    pub is_from_cdn: bool,
}

pub struct Found {
    pub address: Address,
    pub alternate: Alternate,
    /// It may hold only the bytes that were asked for.
    pub needle: Needle,
}

impl Cache {
    pub(super) async fn fetch(
        &self,
        address: Address,
        alternate: Alternate,
        range: Option<ByteRange>,
    ) -> Result<Option<Needle>, Fault> {
        self.ask(
            address,
            Wanted { address, alternate, range },
            |store, at| store.read(at),
            Option::is_none,
        )
        .await
    }

    pub(crate) async fn read(
        &self,
        address: Address,
        request: Request<'_>,
    ) -> Result<Option<Found>, Fault> {
        let (alternate, needle) = match request.size {
            None => (
                Alternate::ORIGINAL,
                self.read_stored(address, Alternate::ORIGINAL, request).await?,
            ),
            Some(name) => {
                (Alternate::named(name), Box::pin(self.read_size(address, name, request)).await?)
            }
        };
        let is_public = |needle: &Needle| {
            !needle.head.is_expired() && metadata::parent(&needle.head.metadata).is_none()
        };
        Ok(needle.filter(is_public).map(|needle| Found { address, alternate, needle }))
    }

    fn admits(&self, address: Address, request: Request<'_>) -> bool {
        request.range.is_none()
            && (self.config.admission == Admission::All
                || !request.is_from_cdn && self.map.current().targets.contains(&address.volume))
    }

    async fn is_live(&self, address: Address) -> Result<bool, Fault> {
        Ok(self.standing(address).await?.is_live())
    }

    async fn read_stored(
        &self,
        address: Address,
        alternate: Alternate,
        request: Request<'_>,
    ) -> Result<Option<Needle>, Fault> {
        let (key, holds) = ((address, alternate), |_| self.is_live(address));
        if self.needles.is_on() {
            let kept = self.needles.peek(&key, holds).await?;
            let counter = if kept.is_some() { &self.hits } else { &self.misses };
            counter.add(1);
            if kept.is_some() {
                return Ok(kept);
            } else if self.admits(address, request) {
                return Box::pin(self.needles.get(
                    &key,
                    || self.fetch(address, alternate, None),
                    holds,
                ))
                .await;
            }
        }
        self.fetch(address, alternate, request.range).await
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
            metadata::field(&needle.head.metadata, tag::SIZE_NAME) == Some(name.as_bytes())
        };
        let Some(size) = self.config.sizes.get(name) else {
            return Ok(self.fetch(address, alternate, request.range).await?.filter(is_it));
        };
        if let Some(needle) = self.read_stored(address, alternate, request).await? {
            if is_it(&needle) {
                return Ok(Some(needle));
            }
            self.needles.forget(&(address, alternate));
        }
        let render = || self.render_on_request(address, size);
        Ok(self
            .needles
            .get(&(address, alternate), render, |_| self.is_live(address))
            .await?
            .filter(is_it))
    }

    async fn render_on_request(
        &self,
        address: Address,
        size: &Size,
    ) -> Result<Option<Needle>, Fault> {
        let Some(Needle { head, data, .. }) =
            self.fetch(address, Alternate::ORIGINAL, None).await?
        else {
            return Ok(None);
        };
        let original = Metadata::decode(&head.metadata);
        let rendered = self.render(data, original.blob_bytes, std::slice::from_ref(size)).await?;
        Ok(rendered.into_iter().next().map(|Rendition { data, content_type }| {
            let recipe = Some(format!("r{RECIPE_VERSION}-{}", size.pixels));
            let metadata =
                Metadata { recipe, ..size_metadata(&original, &size.name, content_type) }.encode();
            let (data_bytes, checksum) = (data.len() as u64, Checksum(crc32fast::hash(&data)));
            Needle { head: Head { data_bytes, checksum, metadata, ..head }, offset: 0, data }
        }))
    }

    /// `data` is the photo, or with `blob_bytes` its manifest.
    pub(super) async fn render(
        &self,
        data: Bytes,
        blob_bytes: Option<u64>,
        sizes: &[Size],
    ) -> Result<Vec<Rendition>, Fault> {
        let Some(bytes) = blob_bytes else { return self.renderer.render(data, sizes).await };
        if bytes > RENDERED_BYTES_MAX {
            return Err(cannot_render(format!("it is over {}", ByteSize(RENDERED_BYTES_MAX))));
        }
        let _room = self.make_room(bytes.min(self.config.upload_memory_bytes) as usize).await?;
        self.renderer.render(self.gather(data, bytes).await?, sizes).await
    }

    /// Those bytes of a photo, fetching what the first read did not.
    pub(crate) async fn body(
        self: &Arc<Self>,
        found: Found,
        range: Range<u64>,
    ) -> Result<Body, Fault> {
        let Found { address, alternate, needle } = found;
        let is_manifest = metadata::blob_bytes(&needle.head.metadata).is_some();
        let needed = if is_manifest { 0..needle.head.data_bytes } else { range.clone() };
        let data = match needle.slice(needed.clone()) {
            Some(data) => data,
            None => {
                let whole =
                    Box::pin(self.read_stored(address, alternate, Request::default())).await?;
                whole.and_then(|needle| needle.slice(needed)).ok_or_else(Fault::no_such_photo)?
            }
        };
        Ok(if is_manifest {
            Body::from_stream(Box::pin(self.stream(data, range)).await?)
        } else {
            data.into()
        })
    }

    pub(crate) async fn read_by_key(
        &self,
        key: &Key,
        cookie: Cookie,
        request: Request<'_>,
    ) -> Result<Option<(Row, Found)>, Fault> {
        let load = || self.directory.hint(key.clone());
        let holds = async |known: Row| Ok(load().await.map_or(true, |row| row == Some(known)));
        let Some(mut row) = self.rows.get(key, load, holds).await? else { return Ok(None) };
        for _ in 0..REPLACEMENTS_MAX {
            let found =
                if row.cookie == cookie { self.read(row.address, request).await } else { Ok(None) };
            match found {
                Ok(Some(found)) => return Ok(Some((row, found))),
                Err(fault) if fault.code != Code::Lost => return Err(fault),
                _ => {}
            }
            // That row may be old, so only a trusted catalog can say that there is no photo.
            let latest = Box::pin(self.directory.row(key.clone())).await?;
            if latest.as_ref() != Some(&row) {
                self.rows.forget(key);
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
    async fn check_not_lost(&self, address: Address) -> Result<(), Fault> {
        let Address { volume, needle, .. } = address;
        if self.standing(address).await? != Standing::Absent {
            return Ok(());
        }
        let detail = format!("volume {volume} has lost needle {needle}; restore it from a backup");
        Err(Fault::new(Code::Damaged, detail))
    }

    pub(super) fn forget(&self, address: Address) {
        let sizes = self.config.sizes.all().iter().map(|size| Alternate::named(&size.name));
        sizes
            .chain([Alternate::ORIGINAL])
            .for_each(|alternate| self.needles.forget(&(address, alternate)));
    }
}
