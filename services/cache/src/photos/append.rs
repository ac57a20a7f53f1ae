//! Storing a needle at a fresh address, on whichever volume will have it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use hayloft_common::directory::Row;
use hayloft_common::fault::{Code, Fault};
use hayloft_common::ids::{Address, Alternate, Cookie};
use hayloft_common::key::Key;
use hayloft_common::metadata::Metadata;
use hayloft_common::needle::{Checksum, Fate, Part, Upload, Version};
use hayloft_common::units::Timestamp;

use super::Stored;
use crate::cache::Cache;

const PATIENCE: Duration = Duration::from_secs(15);
/// A volume that has filled or changed is routine, and small volumes fill all the time.
const DETOURS_MAX: u32 = 64;
const FAILURES_MAX: u32 = 3;

pub struct Content {
    pub data: Bytes,
    pub content_type: String,
    pub time_to_live: Option<Duration>,
}

impl Cache {
    /// Returns once every replica has it on disk. A key is recorded in the needle, and not bound.
    pub(crate) async fn append(
        self: &Arc<Self>,
        content: &Content,
        key: Option<(Key, Cookie)>,
    ) -> Result<Stored, Fault> {
        let metadata = Metadata { content_type: content.content_type.clone(), key };
        let (alternate, data) = (Alternate::ORIGINAL, content.data.clone());
        let part = Part { alternate, metadata: metadata.encode(), data };
        let created = Timestamp::now();
        let expires = content.time_to_live.map(|time| created.plus(time));
        let upload_to = |address: Address| Upload {
            id: address.needle,
            cookie: address.cookie,
            created,
            expires,
            keyed: metadata.key.is_some(),
            parts: vec![part.clone()],
        };
        let (address, checksum) = self.place(upload_to).await?;
        let Metadata { content_type, key } = metadata;
        let cookie = key.as_ref().map_or(address.cookie, |(_, cookie)| *cookie);
        let (version, data_bytes) = (Version::default(), content.data.len() as u64);
        let row =
            Row { cookie, address, version, checksum, data_bytes, content_type, created, expires };
        Ok(Stored { key: key.map(|(key, _)| key), row })
    }

    async fn place(
        self: &Arc<Self>,
        upload_to: impl Fn(Address) -> Upload,
    ) -> Result<(Address, Checksum), Fault> {
        let began = Instant::now();
        let (mut detours, mut failures) = (0, 0);
        loop {
            let (volume, needle) = self.ids.take().await?;
            let address = Address { volume, needle, cookie: Cookie::random() };
            let appended =
                self.write(volume, upload_to(address), |store, at| store.append(at), is_refusal);
            let fault = match appended.await {
                Ok(checksums) => {
                    return Ok((address, checksums.first().copied().unwrap_or_default()));
                }
                Err(fault) => fault,
            };
            match fault.code {
                Code::StaleEpoch | Code::VolumeFull | Code::ReadOnly => detours += 1,
                _ => failures += 1,
            }
            self.ids.refuse(volume);
            let is_replicated = self.map.route(volume).await?.membership.replicas.len() > 1;
            // Some replica may have taken it all the same. An id that was taken is another photo's.
            if fault.code != Code::IdTaken && (is_replicated || !is_refusal(fault.code)) {
                self.abandon(address);
            }
            if detours > DETOURS_MAX || failures >= FAILURES_MAX || began.elapsed() > PATIENCE {
                return Err(fault);
            }
        }
    }

    /// Ends a needle whose address no one was given. If this fails it only takes up room, and the
    /// sweep finds it if it has a key.
    pub(super) fn abandon(self: &Arc<Self>, address: Address) {
        if let Ok(turn) = self.tidying.clone().try_acquire_owned() {
            let cache = self.clone();
            tokio::spawn(async move { (cache.change(address, Fate::Gone).await, turn) });
        }
    }
}

/// Whether the fault is the volume's, so that the upload should go to another.
fn is_refusal(code: Code) -> bool {
    matches!(
        code,
        Code::VolumeFull | Code::ReadOnly | Code::NoSpace | Code::IdTaken | Code::BadRequest
    )
}
