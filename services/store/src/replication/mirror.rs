//! A Store that runs no service, as a backup fills it and an export reads it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{Address, Alternate, NeedleId, VolumeId};
use hayloft_common::model::manifest::{Chunk, chunks};
use hayloft_common::model::membership::{Membership, Replica, ReplicaState};
use hayloft_common::model::metadata::blob_bytes;
use hayloft_common::model::needle::{Fate, Needle, Standing, Version};
use hayloft_common::protocol::replicas::Route;
use hayloft_common::protocol::store::VolumeReport;
use hayloft_common::runtime::jobs::blocking;
use parking_lot::Mutex;

use crate::hosting::host::Host;
use crate::hosting::hosted::Hosted;
use crate::replication::pull::Pull;
use crate::replication::transfer::fetch;

const PAGE_MAX: usize = 4096;
const COMPACT_AT_PERCENT: u64 = 30;

pub struct Mirror {
    host: Arc<Host>,
    /// Until these are carried out, all that an earlier backup had is still here.
    deletes: Mutex<BTreeMap<VolumeId, BTreeMap<NeedleId, Fate>>>,
}

impl Mirror {
    pub(crate) fn on(host: Arc<Host>) -> Self {
        Self { host, deletes: Mutex::default() }
    }

    /// Its own replica of the volume, as the only member.
    async fn replica_of(&self, route: &Route) -> Result<Arc<Hosted>, Fault> {
        let replicas = vec![Replica::new(self.host.node(), ReplicaState::InSync)];
        let membership = Membership { min_replicas: 1, replicas, ..route.membership.clone() };
        let id = route.volume;
        if self.host.volumes.get(id).is_err() {
            let host = self.host.clone();
            let membership = membership.clone();
            blocking(move || host.create_volume(id, host.disks[0].id, membership)).await??;
        }
        let hosted = self.host.volumes.get(id)?;
        hosted.assign(membership).await.map(|()| hosted)
    }

    /// Fetches the needles and fates that it lacks, calling `progress` with the bytes of each step.
    pub async fn pull(&self, route: &Route, progress: impl Fn(u64)) -> Result<(), Fault> {
        // An empty file would say that the volume holds nothing.
        route.any((), |store, at| store.membership(at)).await?;
        let mut pull =
            Pull::from(self.replica_of(route).await?, route.clone(), ReplicaState::Behind);
        pull.postponed = Some(Vec::new());
        while let Some(bytes) = pull.step().await {
            progress(bytes);
        }
        self.deletes
            .lock()
            .entry(route.volume)
            .or_default()
            .extend(pull.postponed.iter().flatten().copied());
        pull.conclude().await
    }

    /// Carries out the deletes that pulls have found.
    pub async fn delete(&self) -> Result<(), Fault> {
        let deletes = std::mem::take(&mut *self.deletes.lock());
        for (id, fates) in deletes {
            let fates: Vec<(NeedleId, Fate)> = fates.into_iter().collect();
            self.host.volumes.get(id)?.run(move |it| it.volume.import_fates(&fates)).await?;
        }
        Ok(())
    }

    /// Calls off the delete of a needle, if a pull has found one.
    pub fn spare(&self, Address { volume, needle, .. }: Address) {
        self.deletes.lock().get_mut(&volume).map(|deletes| deletes.remove(&needle));
    }

    /// Whether it has that needle, live as of `version`.
    pub fn has(&self, volume: VolumeId, id: NeedleId, version: Version) -> bool {
        let standing = self.host.volumes.get(volume).map(|it| it.volume.standing(id));
        matches!(standing, Ok(Standing::Live { version: held }) if held >= version)
    }

    /// Sees that it has one needle, live as of `version`, and takes no other's fate. Says whether
    /// that could be done.
    pub async fn take(&self, route: &Route, id: NeedleId, version: Version) -> Result<bool, Fault> {
        if !self.has(route.volume, id, version) {
            let hosted = self.replica_of(route).await?;
            let fates = Vec::from_iter(
                (version > Version::default()).then_some((id, Fate::Restored { version })),
            );
            hosted.run(move |it| it.volume.import_fates(&fates)).await?;
            gather(&hosted, route, id).await?;
        }
        Ok(self.has(route.volume, id, version))
    }

    /// The chunks that a needle here lists, if it is a manifest that can be read.
    pub async fn chunks_of(&self, address: Address) -> Vec<Chunk> {
        let needle = self.read(address).await.ok().flatten();
        let manifest = needle.filter(|it| blob_bytes(&it.head.metadata).is_some());
        manifest.into_iter().flat_map(|it| chunks(it.data)).collect()
    }

    /// The source ends the chunks of manifests that were lost with a volume, and this may be their only copy.
    pub async fn spare_chunks_of(&self, lost: &BTreeSet<VolumeId>) -> Result<(), Fault> {
        let volumes: Vec<VolumeId> =
            self.deletes.lock().keys().copied().filter(|_| !lost.is_empty()).collect();
        for volume in volumes {
            let chunks = self
                .host
                .volumes
                .get(volume)?
                .run(|it| Ok(it.volume.chunks(NeedleId(0), usize::MAX)))
                .await?;
            if let Some(deletes) = self.deletes.lock().get_mut(&volume) {
                for (id, _) in chunks.iter().filter(|(_, parent)| lost.contains(&parent.volume)) {
                    deletes.remove(id);
                }
            }
        }
        Ok(())
    }

    /// Fetches the chunks that were stored since the volume was pulled.
    pub async fn take_chunks(&self, route: &Route) -> Result<(), Fault> {
        let mut after = Some(NeedleId(0));
        while let Some(id) = after {
            let chunks = route.any((id, PAGE_MAX), |store, at| store.chunks(at)).await?;
            after = chunks.get(PAGE_MAX - 1).map(|&(last, _)| last);
            for (id, _) in chunks {
                self.take(route, id, Version::default()).await?;
            }
        }
        Ok(())
    }

    /// Notes the manifests that have ended at the source, whose chunks it may lack, apart from those
    /// that are `whole` here. Every manifest has a fate.
    pub async fn note_ended(
        &self,
        route: &Route,
        whole: &BTreeSet<(VolumeId, NeedleId)>,
    ) -> Result<(), Fault> {
        let hosted = self.replica_of(route).await?;
        let mut fated = hosted.run(|hosted| Ok(hosted.volume.fated())).await?;
        fated.retain(|&id| !whole.contains(&(route.volume, id)));
        let mut ended = Vec::new();
        for ids in fated.chunks(PAGE_MAX) {
            let standings = route.any(ids.to_vec(), |store, at| store.standings(at)).await?;
            ended.extend(
                ids.iter()
                    .zip(standings)
                    .filter(|(_, it)| *it == Standing::Gone)
                    .map(|(&id, _)| id),
            );
        }
        for id in ended {
            // A photo that was once restored has a fate too, and its key may name it.
            let head = hosted.run(move |it| Ok(it.volume.head(id).ok().flatten())).await?;
            if head.is_some_and(|head| blob_bytes(&head.metadata).is_some()) {
                self.deletes.lock().entry(route.volume).or_default().insert(id, Fate::Gone);
            }
        }
        Ok(())
    }

    /// Fetches its damaged needles again. Says whether it is then undamaged.
    pub async fn mend(&self, route: &Route) -> Result<bool, Fault> {
        let hosted = self.replica_of(route).await?;
        for (id, _) in hosted.volume.damaged(PAGE_MAX) {
            gather(&hosted, route, id).await?;
        }
        Ok(hosted.volume.usage().is_whole())
    }

    pub async fn read(
        &self,
        Address { volume, needle, cookie }: Address,
    ) -> Result<Option<Needle>, Fault> {
        self.host
            .volumes
            .get(volume)?
            .run(move |it| it.volume.read(needle, Alternate::ORIGINAL, cookie))
            .await
    }

    pub fn volumes(&self) -> Vec<VolumeReport> {
        self.host.volumes.report()
    }

    /// Erases what has ended, and reads the rest back from the disk. Says whether it is undamaged.
    pub async fn verify(&self, id: VolumeId) -> Result<bool, Fault> {
        let verify = |Hosted { volume, disk, .. }: &Hosted| {
            let usage = volume.usage();
            if usage.garbage_bytes * 100 >= usage.bytes * COMPACT_AT_PERCENT
                && disk.reserve.spare_bytes() > usage.bytes
            {
                volume.compact_all()?;
            }
            while volume.has_unerased() {
                volume.erase()?;
            }
            volume.scrub_all().map(|()| volume.usage().is_whole())
        };
        self.host.volumes.get(id)?.run(verify).await
    }
}

/// Takes each size of a photo from whichever replica has it intact, and records the rest as damaged.
async fn gather(hosted: &Arc<Hosted>, route: &Route, id: NeedleId) -> Result<(), Fault> {
    let mut outcome = Err(Fault::unavailable("it has no replica in sync"));
    for node in route.by_preference(id.0) {
        let fetched = fetch(hosted, route, node, vec![id]).await;
        outcome = fetched.map(|it| it.damaged).or_else(|fault| outcome.map_err(|_| fault));
        if outcome
            .as_ref()
            .is_ok_and(|damaged| damaged.iter().all(|&(id, size)| !hosted.volume.needs(id, size)))
        {
            return Ok(());
        }
    }
    let lost = outcome?;
    hosted.run(move |it| it.volume.import_losses(&lost)).await
}
