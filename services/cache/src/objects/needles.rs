//! Single needles by address, with the memory cache in front of the replicas.

use std::sync::Arc;

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{Address, Alternate};
use hayloft_common::model::metadata;
use hayloft_common::model::needle::{ByteRange, Fate, Head, Needle, Standing, Version};
use hayloft_common::protocol::replicas::Call;
use hayloft_common::protocol::store::{Inspection, Wanted};
use hayloft_common::runtime::metrics::Counter;

use super::unsettled::{self, Unsettled};
use crate::cluster::fates::Fates;
use crate::cluster::volumes::Volumes;
use crate::config::{Admission, Config};
use crate::images::Format;
use crate::memory::Memory;

/// How many deletes and restores in a row a read will wait for.
const CHANGES_MAX: usize = 16;

#[derive(Clone, Copy, Default)]
pub struct Request<'a> {
    pub size: Option<&'a str>,
    /// Of that size.
    pub format: Option<Format>,
    /// The bytes that will probably be wanted.
    pub range: Option<ByteRange>,
    pub is_from_cdn: bool,
}

pub struct Needles {
    pub memory: Memory<(Address, Alternate, Option<Format>), Needle>,
    pub hits: Counter,
    pub misses: Counter,
    pub volumes: Arc<Volumes>,
    fates: Fates,
    unsettled: Unsettled,
    admission: Admission,
    /// The original and each size: all that the memory cache can hold of one photo.
    alternates: Vec<Alternate>,
}

impl Needles {
    pub fn new(config: &Config, volumes: Arc<Volumes>) -> Self {
        let sizes = config.sizes.all().iter().map(|size| Alternate::named(&size.name));
        Self {
            memory: Memory::new(config.memory_bytes),
            hits: Counter::default(),
            misses: Counter::default(),
            fates: Fates::new(volumes.clone()),
            volumes,
            unsettled: Unsettled::default(),
            admission: config.admission,
            alternates: sizes.chain([Alternate::ORIGINAL]).collect(),
        }
    }

    /// Passes on no answer that came while this Cache was changing the needle.
    async fn ask<What: Clone, Reply>(
        &self,
        address: Address,
        what: What,
        call: Call<What, Reply>,
        is_miss: fn(&Reply) -> bool,
    ) -> Result<Reply, Fault> {
        for _ in 0..CHANGES_MAX {
            let reply = self.volumes.ask(address, what.clone(), call, is_miss).await?;
            let Some(ended) = self.unsettled.end_of(address) else { return Ok(reply) };
            drop(reply);
            Box::pin(unsettled::wait_for(ended)).await?;
        }
        Err(unsettled::still_changing())
    }

    /// From a replica, past the memory cache.
    pub async fn fetch(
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

    fn admits(&self, address: Address, request: Request<'_>) -> bool {
        request.range.is_none()
            && (self.admission == Admission::All
                || !request.is_from_cdn
                    && self.volumes.map.current().targets.contains(&address.volume))
    }

    pub async fn is_live(&self, address: Address) -> Result<bool, Fault> {
        Ok(self.standing(address).await?.is_live())
    }

    pub async fn read(
        &self,
        address: Address,
        alternate: Alternate,
        request: Request<'_>,
    ) -> Result<Option<Needle>, Fault> {
        let key = (address, alternate, None);
        let holds = |_| self.is_live(address);
        if self.memory.is_on() {
            let kept = self.memory.peek(&key, holds).await?;
            let counter = if kept.is_some() { &self.hits } else { &self.misses };
            counter.add(1);
            if kept.is_some() {
                return Ok(kept);
            } else if self.admits(address, request) {
                return Box::pin(self.memory.get(
                    &key,
                    || self.fetch(address, alternate, None),
                    holds,
                ))
                .await;
            }
        }
        self.fetch(address, alternate, request.range).await
    }

    pub async fn standing(&self, address: Address) -> Result<Standing, Fault> {
        let is_miss = |found: &Vec<Standing>| !found.iter().any(|standing| standing.is_live());
        let found =
            self.ask(address, vec![address.needle], |store, at| store.standings(at), is_miss);
        Ok(found.await?.first().copied().unwrap_or(Standing::Absent))
    }

    /// `None` if its volume has been written off.
    pub async fn standing_unless_lost(&self, address: Address) -> Result<Option<Standing>, Fault> {
        match self.standing(address).await {
            Err(fault) if fault.code == Code::Lost => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// A photo that is live or in the trash, if the cookie is its own.
    pub async fn inspect(&self, address: Address) -> Result<(Standing, Head), Fault> {
        let is_miss = |found: &Inspection| found.head.is_none() || !found.standing.is_live();
        match self.ask(address, address.needle, |store, at| store.inspect(at), is_miss).await? {
            Inspection { standing, head: Some(head) }
                if head.cookie == address.cookie
                    && !head.is_expired()
                    && metadata::parent(&head.metadata).is_none() =>
            {
                Ok((standing, head))
            }
            Inspection { standing: Standing::Live { .. }, head: None } => {
                let detail = "the needle's header is damaged, so its cookie cannot be checked";
                Err(Fault::new(Code::Damaged, detail))
            }
            Inspection { standing: Standing::Gone, .. } => {
                self.change(address, Fate::Gone).await?;
                Err(Fault::no_such_photo())
            }
            _ => Err(Fault::no_such_photo()),
        }
    }

    pub async fn deletion(&self, address: Address, version: Version) -> Result<Fate, Fault> {
        Ok(self
            .volumes
            .map
            .route(address.volume)
            .await?
            .deletion(version, self.volumes.map.current().trash_time))
    }

    /// Puts a needle that has been replaced in the trash.
    pub async fn retire(&self, address: Address, version: Version) -> Result<(), Fault> {
        self.change(address, self.deletion(address, version).await?).await.map(drop)
    }

    /// Ends it for good, unless it has been lost with its volume.
    pub async fn purge(&self, address: Address) -> Result<(), Fault> {
        match self.change(address, Fate::Gone).await {
            Err(fault) if fault.code != Code::Lost => Err(fault),
            _ => Ok(()),
        }
    }

    /// Records a fate on every replica, and returns the needle's standing afterwards.
    pub async fn change(&self, address: Address, fate: Fate) -> Result<Standing, Fault> {
        let _write = self.unsettled.begin(address);
        let outcome = self.fates.record(address, fate).await;
        for &alternate in &self.alternates {
            let formats =
                Format::ALL.into_iter().filter(|_| alternate != Alternate::ORIGINAL).map(Some);
            for format in formats.chain([None]) {
                self.memory.forget(&(address, alternate, format));
            }
        }
        // Replicas differ after a change that reached only some, and the highest will prevail.
        let rank = |standing: &Standing| match *standing {
            Standing::Live { version } => Some((version, false)),
            deleted => deleted.deleted_at().map(|version| (version, true)),
        };
        Ok(outcome?.into_iter().max_by_key(rank).unwrap_or(Standing::Absent))
    }
}
