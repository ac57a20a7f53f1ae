//! Reaching the replicas of a logical volume: any one for a read, all of them for a write.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use crate::fault::Fault;
use crate::ids::{NeedleId, NodeId, VolumeId};
use crate::membership::Membership;
use crate::needle::{Fate, Standing, Version};
use crate::rpc::Dialer;
use crate::store::{At, Inspection, StoreApi};
use crate::units::Timestamp;

/// Turns a Store's id and URL into something to call.
#[derive(Clone)]
pub struct Connector {
    dialer: Dialer,
    local: Option<(NodeId, Arc<dyn StoreApi>)>,
}

impl Connector {
    /// Calls to the `local` Store, which lives in this process, are function calls.
    pub fn new(dialer: Dialer, local: Option<(NodeId, Arc<dyn StoreApi>)>) -> Self {
        Self { dialer, local }
    }

    pub fn connect(&self, node: NodeId, url: &str) -> Arc<dyn StoreApi> {
        match &self.local {
            Some((local, store)) if *local == node => store.clone(),
            _ => self.dialer.remote("Store", vec![url.to_owned()]),
        }
    }

    pub fn connect_all<'a>(&self, stores: impl Iterator<Item = (NodeId, &'a str)>) -> Stores {
        Arc::new(stores.map(|(node, url)| (node, self.connect(node, url))).collect())
    }
}

pub type Stores = Arc<HashMap<NodeId, Arc<dyn StoreApi>>>;

/// One logical volume at one epoch.
#[derive(Clone)]
pub struct Route {
    pub volume: VolumeId,
    pub membership: Membership,
    stores: Stores,
}

impl Route {
    pub fn new(volume: VolumeId, membership: Membership, stores: Stores) -> Self {
        Self { volume, membership, stores }
    }

    /// Calls one replica.
    pub async fn on<'a, What, Reply, Call>(
        &'a self,
        node: NodeId,
        what: What,
        call: impl FnOnce(&'a dyn StoreApi, At<What>) -> Call,
    ) -> Result<Reply, Fault>
    where
        Call: Future<Output = Result<Reply, Fault>>,
    {
        let Some(store) = self.stores.get(&node) else {
            return Err(Fault::unavailable(format!("Store {node} has no known address")));
        };
        call(&**store, At { node, volume: self.volume, epoch: self.membership.epoch, what }).await
    }

    /// Asks the in-sync replicas in turn until one answers.
    pub async fn any<'a, What: Clone, Reply, Call>(
        &'a self,
        what: What,
        call: impl Fn(&'a dyn StoreApi, At<What>) -> Call,
    ) -> Result<Reply, Fault>
    where
        Call: Future<Output = Result<Reply, Fault>>,
    {
        let mut last_fault = None;
        for node in self.membership.in_sync() {
            match self.on(node, what.clone(), &call).await {
                Ok(reply) => return Ok(reply),
                Err(fault) => last_fault = Some(fault),
            }
        }
        Err(last_fault.unwrap_or_else(|| self.no_replica()))
    }

    /// Writes to every replica that takes writes, at once, and succeeds only if all do.
    pub async fn all<'a, What: Clone, Reply, Call>(
        &'a self,
        what: What,
        call: impl Fn(&'a dyn StoreApi, At<What>) -> Call,
    ) -> Result<Reply, Fault>
    where
        Call: Future<Output = Result<Reply, Fault>>,
    {
        let calls = self.membership.writers().map(|node| self.on(node, what.clone(), &call));
        let replies: Result<Vec<Reply>, Fault> = join_all(calls).await.into_iter().collect();
        replies?.into_iter().next().ok_or_else(|| self.no_replica())
    }

    fn no_replica(&self) -> Fault {
        Fault::unavailable(format!("volume {} has no replica in sync", self.volume))
    }

    pub async fn standing(&self, needle: NeedleId) -> Result<Standing, Fault> {
        let standings = self.any(vec![needle], StoreApi::standings).await?;
        Ok(standings.first().copied().unwrap_or(Standing::Absent))
    }

    pub async fn inspect(&self, needle: NeedleId) -> Result<Inspection, Fault> {
        self.any(needle, StoreApi::inspect).await
    }

    /// The fate that deletes a needle seen at `version`, and keeps it restorable for `trash_time`.
    pub fn deletion(&self, version: Version, trash_time: Duration) -> Fate {
        if trash_time.is_zero() {
            return Fate::Gone;
        }
        let until = Timestamp::now().plus(trash_time);
        Fate::Trashed { version: version.next(self.membership.epoch), until }
    }
}
