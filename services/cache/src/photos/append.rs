//! Storing needles at fresh addresses, on whichever volume will have them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use hayloft_common::directory::Row;
use hayloft_common::fault::{Code, Fault};
use hayloft_common::ids::{Address, Alternate, Cookie, NeedleId};
use hayloft_common::key::Key;
use hayloft_common::metadata::Metadata;
use hayloft_common::needle::{Checksum, Fate, Head, Needle, Part, Upload, Version};
use hayloft_common::units::Timestamp;

use super::{Payload, Stored};
use crate::cache::Cache;
use crate::images::Size;

const PATIENCE: Duration = Duration::from_secs(15);
/// A volume that has filled or changed is routine, and small volumes fill all the time.
const DETOURS_MAX: u32 = 64;
const FAILURES_MAX: u32 = 3;

/// A photo that has arrived whole.
pub struct Content {
    pub payload: Payload,
    pub metadata: Metadata,
    pub time_to_live: Option<Duration>,
    pub sizes: Vec<StoredSize>,
}

pub struct StoredSize {
    pub name: String,
    pub content_type: String,
    pub data: Bytes,
}

impl Content {
    /// With no address yet. A key is recorded in the needle, and not bound. `replaced` is its photo.
    pub(super) fn to_upload(&self, key: Option<(Key, Cookie)>, replaced: Option<&Row>) -> Upload {
        let (keyed, (data, blob_bytes)) = (key.is_some(), self.payload.needle_data());
        let stored_sizes = self.sizes.iter().map(|size| size.name.clone()).collect();
        let metadata = Metadata { key, blob_bytes, stored_sizes, ..self.metadata.clone() }.encode();
        let sizes = self.sizes.iter().map(|StoredSize { name, content_type, data }| {
            let metadata = size_metadata(&self.metadata, name, content_type).encode();
            Part { alternate: Alternate::named(name), metadata, data: data.clone() }
        });
        let parts = [Part { alternate: Alternate::ORIGINAL, metadata, data }]
            .into_iter()
            .chain(sizes)
            .collect();
        let now = Timestamp::now();
        // After the clock has stepped back, a key's new photo must still not look the older.
        let created = match replaced.map(|row| row.created).filter(|&created| created > now) {
            Some(created) => Timestamp(created.0.next_multiple_of(1000)),
            None => now,
        };
        let expires = self.time_to_live.map(|time| now.plus(time));
        Upload { id: NeedleId(0), cookie: Cookie(0), created, expires, keyed, parts }
    }
}

/// A size has the application's headers, and nothing that describes the original's bytes.
pub(super) fn size_metadata(original: &Metadata, name: &str, content_type: &str) -> Metadata {
    let headers =
        original.headers.iter().filter(|(name, _)| name.starts_with("x-meta-")).cloned().collect();
    Metadata {
        content_type: content_type.into(),
        size_name: Some(name.into()),
        headers,
        ..Metadata::default()
    }
}

impl Cache {
    /// Adds those of `sizes` that it lacks. What cannot be rendered is stored without them.
    pub(crate) async fn add_sizes(
        &self,
        content: &mut Content,
        mut sizes: Vec<Size>,
    ) -> Result<(), Fault> {
        sizes.retain(|size| content.sizes.iter().all(|own| own.name != size.name));
        if sizes.is_empty() {
            return Ok(());
        }
        let (data, blob_bytes) = content.payload.needle_data();
        let renditions = match self.render(data, blob_bytes, &sizes).await {
            Err(fault) if fault.code == Code::CannotRender => return Ok(()),
            renditions => renditions?,
        };
        content.sizes.extend(sizes.into_iter().zip(renditions).map(|(size, rendition)| {
            StoredSize {
                name: size.name,
                content_type: rendition.content_type.into(),
                data: rendition.data,
            }
        }));
        Ok(())
    }

    /// Returns once every replica has it on disk.
    pub(crate) async fn append(
        self: &Arc<Self>,
        content: &Content,
        key: Option<(Key, Cookie)>,
        replaced: Option<&Row>,
    ) -> Result<Stored, Fault> {
        let upload = content.to_upload(key, replaced);
        let Payload::Chunked(blob) = &content.payload else {
            return Ok(self.append_all(vec![upload]).await?.remove(0));
        };
        let address = blob.take_address()?;
        let upload = Upload { id: address.needle, cookie: address.cookie, ..upload };
        let completed =
            self.write(address.volume, upload.clone(), |store, at| store.complete(at), is_refusal);
        let checksums =
            completed.await.map_err(as_passing).inspect_err(|_| self.abandon(address))?.concat();
        let head = head_of(&upload, checksums.first().copied().unwrap_or_default());
        Ok(Stored::of(address, &head, Version::COMPLETED))
    }

    /// In one commit. What was just uploaded is soon read, so it goes into memory too.
    pub(super) async fn append_all(
        self: &Arc<Self>,
        mut uploads: Vec<Upload>,
    ) -> Result<Vec<Stored>, Fault> {
        let placed = self.place(&mut uploads).await?;
        let stored = placed.into_iter().zip(uploads).map(|((address, checksum), upload)| {
            let head = head_of(&upload, checksum);
            let stored = Stored::of(address, &head, Version::default());
            if self.needles.is_on() {
                // A copy, since the body may share a far larger buffer.
                let data = Bytes::copy_from_slice(&upload.parts[0].data);
                self.needles
                    .insert((address, Alternate::ORIGINAL), Needle { head, offset: 0, data });
            }
            stored
        });
        Ok(stored.collect())
    }

    /// Gives the uploads addresses, and new ones until some volume takes them.
    pub(super) async fn place(
        self: &Arc<Self>,
        uploads: &mut [Upload],
    ) -> Result<Vec<(Address, Checksum)>, Fault> {
        let (first, checksums) = self.find_volume(uploads).await?;
        let address =
            |upload: &Upload| Address { needle: upload.id, cookie: upload.cookie, ..first };
        Ok(uploads.iter().map(address).zip(checksums).collect())
    }

    /// An address on a volume that takes uploads now, at which nothing is stored yet.
    pub(super) async fn reserve(self: &Arc<Self>) -> Result<Address, Fault> {
        Ok(self.find_volume(&mut []).await?.0)
    }

    async fn find_volume(
        self: &Arc<Self>,
        uploads: &mut [Upload],
    ) -> Result<(Address, Vec<Checksum>), Fault> {
        let began = Instant::now();
        let (mut detours, mut failures) = (0, 0);
        loop {
            let (volume, needle) = self.ids.take(uploads.len().max(1) as u64).await?;
            let first = Address { volume, needle, cookie: Cookie::random() };
            for (upload, id) in uploads.iter_mut().zip(needle.0..) {
                let cookie = if id == needle.0 { first.cookie } else { Cookie::random() };
                (upload.id, upload.cookie) = (NeedleId(id), cookie);
            }
            let fault = match self
                .write(volume, uploads.to_vec(), |store, at| store.append(at), is_refusal)
                .await
            {
                Ok(mut replies) => return Ok((first, replies.swap_remove(0))),
                Err(fault) => as_passing(fault),
            };
            match fault.code {
                Code::StaleEpoch | Code::VolumeFull | Code::ReadOnly => detours += 1,
                _ => failures += 1,
            }
            self.ids.refuse(volume);
            let is_replicated =
                self.map.route(volume).await.is_ok_and(|route| route.membership.replicas.len() > 1);
            // Some replica may have taken them all the same. An id that was taken is another photo's.
            if fault.code != Code::IdTaken && (is_replicated || !is_refusal(fault.code)) {
                uploads
                    .iter()
                    .for_each(|upload| self.abandon(Address { needle: upload.id, ..first }));
            }
            if detours > DETOURS_MAX || failures >= FAILURES_MAX || began.elapsed() > PATIENCE {
                return Err(fault);
            }
        }
    }

    /// Ends a needle whose address no one was given. If this fails it only takes up room, and the
    /// Directory finds it if it has a key or chunks.
    pub(super) fn abandon(self: &Arc<Self>, address: Address) {
        if let Ok(turn) = self.tidying.clone().try_acquire_owned() {
            let cache = self.clone();
            tokio::spawn(async move { (cache.change(address, Fate::Gone).await, turn) });
        }
    }
}

/// To an upload, a volume that was written off is only one that would not have it.
fn as_passing(fault: Fault) -> Fault {
    if fault.code == Code::Lost {
        Fault::unavailable("its volume has just been written off; send it again")
    } else {
        fault
    }
}

fn head_of(upload: &Upload, checksum: Checksum) -> Head {
    let (&Upload { cookie, created, expires, .. }, Part { metadata, data, .. }) =
        (upload, &upload.parts[0]);
    Head {
        cookie,
        created,
        expires,
        data_bytes: data.len() as u64,
        checksum,
        metadata: metadata.clone(),
    }
}

/// Whether the fault is the volume's, so that the upload should go to another.
fn is_refusal(code: Code) -> bool {
    matches!(
        code,
        Code::VolumeFull | Code::ReadOnly | Code::NoSpace | Code::IdTaken | Code::BadRequest
    )
}
