//! A Store that runs no service, as a backup fills it and an export reads it.

use std::collections::BTreeMap;
use std::sync::Arc;

use hayloft_common::fault::Fault;
use hayloft_common::holdings::Exported;
use hayloft_common::ids::{Address, Alternate, NeedleId, VolumeId};
use hayloft_common::jobs::blocking;
use hayloft_common::membership::{Membership, Replica, ReplicaState};
use hayloft_common::metadata::parent;
use hayloft_common::needle::{Fate, Head, Needle, Standing, Version};
use hayloft_common::replicas::Route;
use hayloft_common::store::VolumeReport;
use parking_lot::Mutex;

use crate::hosted::Hosted;
use crate::pull::Pull;
use crate::store::Store;

const PAGE_MAX: usize = 4096;
const COMPACT_AT_PERCENT: u64 = 30;

pub struct Mirror {
    store: Arc<Store>,
    /// Until these are carried out, all that an earlier backup had is still here.
    deletes: Mutex<BTreeMap<VolumeId, BTreeMap<NeedleId, Fate>>>,
}

impl Mirror {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, deletes: Mutex::default() }
    }

    /// Its own replica of the volume, as the only member.
    async fn replica_of(&self, route: &Route) -> Result<Arc<Hosted>, Fault> {
        let replicas = vec![Replica::new(self.store.node(), ReplicaState::InSync)];
        let (membership, id) =
            (Membership { min_replicas: 1, replicas, ..route.membership.clone() }, route.volume);
        if self.store.volumes.get(id).is_err() {
            let (store, membership) = (self.store.clone(), membership.clone());
            blocking(move || store.create_volume(id, store.disks[0].id, membership)).await??;
        }
        let hosted = self.store.volumes.get(id)?;
        hosted.assign(membership).await.map(|()| hosted)
    }

    /// Fetches the needles and fates that it lacks, calling `progress` with the bytes of each step.
    pub async fn pull(&self, route: &Route, progress: impl Fn(u64)) -> Result<(), Fault> {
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
            self.store.volumes.get(id)?.run(move |it| it.volume.import_fates(&fates)).await?;
        }
        Ok(())
    }

    /// Sees that it has one needle, live as of `version`, and takes no other's fate. Says whether
    /// that could be done.
    pub async fn take(&self, route: &Route, id: NeedleId, version: Version) -> Result<bool, Fault> {
        let standing = || self.store.volumes.get(route.volume).map(|it| it.volume.standing(id));
        let is_live =
            || matches!(standing(), Ok(Standing::Live { version: held }) if held >= version);
        if !is_live() {
            let hosted = self.replica_of(route).await?;
            let Some(Exported::Whole(photo)) =
                route.any(vec![id], |store, at| store.export(at)).await?.pop()
            else {
                return Ok(false);
            };
            let fates = Vec::from_iter(
                (version > Version::default()).then_some((id, Fate::Restored { version })),
            );
            hosted
                .run(move |it| {
                    it.volume.import_fates(&fates).and_then(|()| it.volume.import(&[photo]))
                })
                .await?;
        }
        Ok(is_live())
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

    /// Notes the manifests that have ended at the source, whose chunks it may lack, and says
    /// whether that is news of any live one. Every manifest has a fate.
    pub async fn note_ended(&self, route: &Route) -> Result<bool, Fault> {
        let (hosted, mut is_news) = (self.replica_of(route).await?, false);
        for ids in hosted.run(|hosted| Ok(hosted.volume.fated())).await?.chunks(PAGE_MAX) {
            let standings = route.any(ids.to_vec(), |store, at| store.standings(at)).await?;
            let mut deletes = self.deletes.lock();
            let deletes = deletes.entry(route.volume).or_default();
            for (&id, _) in ids.iter().zip(standings).filter(|(_, it)| *it == Standing::Gone) {
                let was_known = deletes.insert(id, Fate::Gone) == Some(Fate::Gone);
                is_news |= !was_known && hosted.volume.standing(id).is_live();
            }
        }
        Ok(is_news)
    }

    /// Fetches its damaged needles again, and takes no fate. Says whether it is then undamaged.
    pub async fn mend(&self, route: &Route) -> Result<bool, Fault> {
        let hosted = self.replica_of(route).await?;
        for (id, _) in hosted.volume.damaged(PAGE_MAX) {
            if let Some(Exported::Whole(photo)) =
                route.any(vec![id], |store, at| store.export(at)).await?.pop()
            {
                hosted.run(move |hosted| hosted.volume.import(&[photo])).await?;
            }
        }
        Ok(hosted.volume.usage().is_whole())
    }

    /// Every photo of a volume that can be read, and how many more there may be that cannot.
    pub async fn live_photos(&self, id: VolumeId) -> Result<(Vec<(Address, Head)>, u64), Fault> {
        let list = move |Hosted { volume, .. }: &Hosted| {
            let (mut photos, mut unreadable) = (Vec::new(), volume.usage().unidentified_damage);
            let held = volume
                .digests()
                .spans
                .into_keys()
                .flat_map(|span| volume.holdings(span).into_keys());
            for needle in held.filter(|&needle| volume.standing(needle).is_live()) {
                match volume.head(needle) {
                    Ok(Some(head)) if head.is_expired() || parent(&head.metadata).is_some() => {}
                    Ok(Some(head)) => {
                        photos.push((Address { volume: id, needle, cookie: head.cookie }, head))
                    }
                    _ => unreadable += 1,
                }
            }
            Ok((photos, unreadable))
        };
        self.store.volumes.get(id)?.run(list).await
    }

    pub async fn read(
        &self,
        Address { volume, needle, cookie }: Address,
    ) -> Result<Option<Needle>, Fault> {
        self.store
            .volumes
            .get(volume)?
            .run(move |it| it.volume.read(needle, Alternate::ORIGINAL, cookie))
            .await
    }

    pub fn volumes(&self) -> Vec<VolumeReport> {
        self.store.volumes.report()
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
        self.store.volumes.get(id)?.run(verify).await
    }
}
