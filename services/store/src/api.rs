//! The Store's side of [`StoreApi`].

use std::sync::Arc;

use hayloft_common::fault::{Code, Fault};
use hayloft_common::ids::{Address, Alternate, DiskId, NeedleId};
use hayloft_common::jobs::blocking;
use hayloft_common::membership::Membership;
use hayloft_common::needle::{Checksum, Fate, Needle, Standing, Upload, Version};
use hayloft_common::store::{At, Chore, Inspection, StoreApi, StoreReport, TrashPage, Trashed};
use hayloft_volumes::{Attempt, Error, Need, Volume, Write, Written};

use crate::hosted::{Hosted, fault};
use crate::store::Store;

struct Api(Arc<Store>);

impl Store {
    pub fn api(self: &Arc<Self>) -> Arc<dyn StoreApi> {
        Arc::new(Api(self.clone()))
    }
}

impl Hosted {
    pub async fn assign(self: &Arc<Self>, membership: Membership) -> Result<(), Fault> {
        self.run(|hosted| {
            hosted.disk.reserve.make_room(0, Need::Reclaim);
            hosted.volume.assign(membership)
        })
        .await
    }

    /// An id that is not found may have been under damage, and must not be called absent.
    fn known_standing(&self, id: NeedleId) -> Result<Standing, Fault> {
        match self.volume.standing(id) {
            Standing::Absent if self.volume.usage().unidentified_damage > 0 => {
                Err(fault(self.volume.id(), &Error::MaybeLost(id)))
            }
            standing => Ok(standing),
        }
    }
}

fn mismatched_reply() -> Fault {
    Fault::new(Code::Internal, "a commit answered for another kind of write")
}

#[async_trait::async_trait]
impl StoreApi for Api {
    async fn read(&self, request: At<(Address, Alternate)>) -> Result<Option<Needle>, Fault> {
        let hosted = self.0.addressed(&request)?;
        let (Address { needle, cookie, .. }, alternate) = request.what;
        match hosted.volume.read_cached(needle, alternate, cookie) {
            Attempt::Done(needle) => Ok(needle),
            Attempt::WouldBlock => {
                hosted.run_read(move |volume| volume.read(needle, alternate, cookie)).await
            }
        }
    }

    async fn standings(&self, request: At<Vec<NeedleId>>) -> Result<Vec<Standing>, Fault> {
        let hosted = self.0.addressed(&request)?;
        Ok(request.what.into_iter().map(|id| hosted.volume.standing(id)).collect())
    }

    async fn inspect(&self, request: At<NeedleId>) -> Result<Inspection, Fault> {
        let (hosted, id) = (self.0.addressed(&request)?, request.what);
        let head = match hosted.run_read(move |volume| volume.head(id)).await {
            Err(fault) if fault.code == Code::Damaged => None,
            head => head?,
        };
        Ok(Inspection { standing: hosted.known_standing(id)?, head })
    }

    async fn trash(&self, request: At<(NeedleId, usize)>) -> Result<TrashPage, Fault> {
        let (hosted, (after, limit)) = (self.0.addressed(&request)?, request.what);
        let list = move |volume: &Volume| {
            let found = volume.restorable(after, limit);
            let next = found.last().filter(|_| found.len() == limit).map(|&(id, _)| id);
            let mut needles = Vec::new();
            for (id, until) in found {
                match volume.head(id) {
                    Ok(Some(head)) if !head.is_expired() => {
                        needles.push(Trashed { id, until, head })
                    }
                    Ok(_) | Err(Error::Damaged(_)) => {}
                    Err(error) => return Err(error),
                }
            }
            Ok(TrashPage { needles, next })
        };
        hosted.run_read(list).await
    }

    async fn keyed(
        &self,
        request: At<(NeedleId, usize)>,
    ) -> Result<Vec<(NeedleId, Version)>, Fault> {
        let (hosted, (after, limit)) = (self.0.addressed(&request)?, request.what);
        hosted.run_read(move |volume| Ok(volume.keyed(after, limit))).await
    }

    async fn append(&self, request: At<Upload>) -> Result<Checksum, Fault> {
        let hosted = self.0.addressed(&request)?;
        match hosted.submit(Write::Append(request.epoch, request.what)).await? {
            Written::Appended(checksum) => Ok(checksum),
            Written::Changed(_) => Err(mismatched_reply()),
        }
    }

    async fn change(&self, request: At<Vec<(NeedleId, Fate)>>) -> Result<Vec<Standing>, Fault> {
        let hosted = self.0.addressed(&request)?;
        match hosted.submit(Write::Change(request.epoch, request.what)).await? {
            Written::Changed(standings) => Ok(standings),
            Written::Appended(_) => Err(mismatched_reply()),
        }
    }

    async fn create(&self, request: At<(DiskId, Membership)>) -> Result<(), Fault> {
        self.0.check_node(request.node)?;
        let (store, (disk, membership)) = (self.0.clone(), request.what);
        blocking(move || store.create_volume(request.volume, disk, membership)).await?
    }

    async fn assign(&self, request: At<Membership>) -> Result<(), Fault> {
        self.0.addressed(&request)?.assign(request.what).await
    }

    async fn start(&self, request: At<Chore>) -> Result<(), Fault> {
        let disk = &self.0.addressed(&request)?.disk;
        match request.what {
            Chore::Compact => disk.to_compact.add(request.volume),
            Chore::Scrub => disk.to_scrub.add(request.volume),
        }
        Ok(())
    }

    async fn report(&self, (): ()) -> Result<StoreReport, Fault> {
        self.0.full_report().await
    }
}
