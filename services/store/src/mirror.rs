//! A Store that runs no service, as a backup fills it and an export reads it.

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

use crate::hosted::Hosted;
use crate::pull::Pull;
use crate::store::Store;

const PAGE_MAX: usize = 4096;
const COMPACT_AT_PERCENT: u64 = 30;

pub struct Mirror(pub Arc<Store>);

impl Mirror {
    /// Its own replica of the volume, as the only member.
    async fn replica_of(&self, route: &Route) -> Result<Arc<Hosted>, Fault> {
        let replicas = vec![Replica::new(self.0.node(), ReplicaState::InSync)];
        let (membership, id) =
            (Membership { min_replicas: 1, replicas, ..route.membership.clone() }, route.volume);
        if self.0.volumes.get(id).is_err() {
            let (store, membership) = (self.0.clone(), membership.clone());
            blocking(move || store.create_volume(id, store.disks[0].id, membership)).await??;
        }
        let hosted = self.0.volumes.get(id)?;
        hosted.assign(membership).await.map(|()| hosted)
    }

    /// Fetches the needles and fates that it lacks, calling `progress` with the bytes of each step.
    pub async fn pull(&self, route: &Route, progress: impl Fn(u64)) -> Result<(), Fault> {
        let mut pull =
            Pull::from(self.replica_of(route).await?, route.clone(), ReplicaState::Behind);
        while let Some(bytes) = pull.step().await {
            progress(bytes);
        }
        pull.conclude().await
    }

    /// Sees that it has one needle, live as of `version`, and takes no other's fate. Says whether
    /// that could be done.
    pub async fn take(&self, route: &Route, id: NeedleId, version: Version) -> Result<bool, Fault> {
        let is_live =
            || self.0.volumes.get(route.volume).is_ok_and(|it| it.volume.standing(id).is_live());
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

    /// Ends the manifests that have ended at the source, whose chunks it may lack, and says
    /// whether any was live. Every manifest has a fate.
    pub async fn drop_ended(&self, route: &Route) -> Result<bool, Fault> {
        let (hosted, mut was_live) = (self.replica_of(route).await?, false);
        for ids in hosted.run(|hosted| Ok(hosted.volume.fated())).await?.chunks(PAGE_MAX) {
            let standings = route.any(ids.to_vec(), |store, at| store.standings(at)).await?;
            let ended = ids.iter().zip(standings).filter(|(_, it)| *it == Standing::Gone);
            let fates: Vec<(NeedleId, Fate)> = ended.map(|(&id, _)| (id, Fate::Gone)).collect();
            was_live |= fates.iter().any(|&(id, _)| hosted.volume.standing(id).is_live());
            hosted.run(move |hosted| hosted.volume.import_fates(&fates)).await?;
        }
        Ok(was_live)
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
        self.0.volumes.get(id)?.run(list).await
    }

    pub async fn read(
        &self,
        Address { volume, needle, cookie }: Address,
    ) -> Result<Option<Needle>, Fault> {
        self.0
            .volumes
            .get(volume)?
            .run(move |it| it.volume.read(needle, Alternate::ORIGINAL, cookie))
            .await
    }

    pub fn volumes(&self) -> Vec<VolumeReport> {
        self.0.volumes.report()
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
        self.0.volumes.get(id)?.run(verify).await
    }
}
