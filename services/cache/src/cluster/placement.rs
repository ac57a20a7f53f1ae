//! Storing needles at fresh addresses, on whichever volume will have them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{Address, Cookie, NeedleId};
use hayloft_common::model::needle::{Checksum, Fate, Upload};
use tokio::sync::Semaphore;

use super::fates;
use super::ids::IdPool;
use super::volumes::Volumes;

const PATIENCE: Duration = Duration::from_secs(15);
/// A volume that has filled or changed is routine, and small volumes fill all the time.
const DETOURS_MAX: u32 = 64;
const FAILURES_MAX: u32 = 3;
const CLEAN_UPS_MAX: usize = 1024;

pub struct Placement {
    volumes: Arc<Volumes>,
    ids: Arc<IdPool>,
    /// Bounds the clearing up of failed uploads, which no request waits for.
    clean_ups: Arc<Semaphore>,
}

impl Placement {
    pub fn new(volumes: Arc<Volumes>, ids: Arc<IdPool>) -> Self {
        Self { volumes, ids, clean_ups: Arc::new(Semaphore::new(CLEAN_UPS_MAX)) }
    }

    /// Stores a manifest at an address that was reserved for it. It can be repeated.
    pub async fn complete(&self, address: Address, upload: Upload) -> Result<Checksum, Fault> {
        let completed =
            self.volumes.write(address.volume, upload, |store, at| store.complete(at), is_refusal);
        let replies = completed.await.map_err(|failure| failure.fault)?;
        Ok(replies.concat().first().copied().unwrap_or_default())
    }

    pub async fn complete_or_abandon(
        &self,
        address: Address,
        upload: Upload,
    ) -> Result<Checksum, Fault> {
        self.complete(address, upload)
            .await
            .map_err(as_passing)
            .inspect_err(|_| self.abandon(address))
    }

    /// Gives the uploads addresses, and new ones until some volume takes them.
    pub async fn place(&self, uploads: &mut [Upload]) -> Result<Vec<(Address, Checksum)>, Fault> {
        let (first, checksums) = self.find_volume(uploads).await?;
        let address =
            |upload: &Upload| Address { needle: upload.id, cookie: upload.cookie, ..first };
        Ok(uploads.iter().map(address).zip(checksums).collect())
    }

    /// Stores a delete marker in the room that full disks keep for deletes.
    pub async fn place_in_reserve(
        &self,
        marker: &mut Upload,
    ) -> Result<(Address, Checksum), Fault> {
        let mut failures = 0;
        loop {
            let (volume, needle) = self.ids.take_for_marker().await?;
            let address = Address { volume, needle, cookie: Cookie::random() };
            marker.id = needle;
            marker.cookie = address.cookie;
            let uploads = vec![marker.clone()];
            let append =
                self.volumes.write(volume, uploads, |store, at| store.append(at), is_refusal);
            let fault = match append.await {
                Ok(replies) => return Ok((address, replies[0][0])),
                Err(failure) => as_passing(failure.fault),
            };
            self.ids.refuse_for_markers().await;
            // Some replica may have taken it all the same. An id that was taken is another photo's.
            if fault.code != Code::IdTaken {
                self.abandon(address);
                marker.created = marker.created.plus(Duration::from_millis(1));
            }
            failures += 1;
            if failures == FAILURES_MAX {
                return Err(fault);
            }
        }
    }

    /// An address on a volume that takes uploads now, at which nothing is stored yet.
    pub async fn reserve(&self) -> Result<Address, Fault> {
        Ok(self.find_volume(&mut []).await?.0)
    }

    async fn find_volume(&self, uploads: &mut [Upload]) -> Result<(Address, Vec<Checksum>), Fault> {
        let began = Instant::now();
        let mut detours = 0;
        let mut failures = 0;
        loop {
            let (volume, needle) = self.ids.take(uploads.len().max(1) as u64).await?;
            let first = Address { volume, needle, cookie: Cookie::random() };
            for (upload, id) in uploads.iter_mut().zip(needle.0..) {
                let cookie = if id == needle.0 { first.cookie } else { Cookie::random() };
                upload.id = NeedleId(id);
                upload.cookie = cookie;
            }
            let fault = match self
                .volumes
                .write(volume, uploads.to_vec(), |store, at| store.append(at), is_refusal)
                .await
            {
                Ok(mut replies) => return Ok((first, replies.swap_remove(0))),
                Err(failure) => as_passing(failure.fault),
            };
            match fault.code {
                Code::StaleEpoch | Code::VolumeFull | Code::ReadOnly => detours += 1,
                _ => failures += 1,
            }
            self.ids.refuse(volume);
            let is_replicated = self
                .volumes
                .map
                .route(volume)
                .await
                .is_ok_and(|route| route.membership.replicas.len() > 1);
            // Some replica may have taken them all the same. An id that was taken is another photo's.
            if fault.code != Code::IdTaken && (is_replicated || !is_refusal(fault.code)) {
                for upload in uploads.iter_mut() {
                    self.abandon(Address { needle: upload.id, ..first });
                    // If that needle lives on, a rebuild must prefer the one whose address was given.
                    upload.created = upload.created.plus(Duration::from_millis(1));
                }
            }
            if detours > DETOURS_MAX || failures >= FAILURES_MAX || began.elapsed() > PATIENCE {
                return Err(fault);
            }
        }
    }

    /// Ends a needle whose address no one was given. If this fails it only takes up room, and the
    /// Directory finds it if it has a key or chunks.
    pub fn abandon(&self, address: Address) {
        if let Ok(turn) = self.clean_ups.clone().try_acquire_owned() {
            let volumes = self.volumes.clone();
            tokio::spawn(async move { (fates::write(&volumes, address, Fate::Gone).await, turn) });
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

/// Whether the fault is the volume's, so that the upload should go to another.
fn is_refusal(code: Code) -> bool {
    matches!(
        code,
        Code::VolumeFull | Code::ReadOnly | Code::NoSpace | Code::IdTaken | Code::BadRequest
    )
}
