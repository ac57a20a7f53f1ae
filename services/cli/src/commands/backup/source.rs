//! The running cluster that a backup is taken from.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::format::Format;
use hayloft_common::model::ids::{ClusterId, VolumeId};
use hayloft_common::protocol::buckets::{self, BucketsApi};
use hayloft_common::protocol::directory::{self, DirectoryApi, MapRequest};
use hayloft_common::protocol::peers::Connector;
use hayloft_common::protocol::replicas::Route;
use hayloft_common::protocol::rpc::Dialer;

const TRIES_MAX: usize = 20;
/// Once one volume has been waited for, the Stores have had their time to return.
const LATER_TRIES_MAX: usize = 3;
const RETRY_DELAY: Duration = Duration::from_millis(250);

pub struct Source {
    directory: Arc<dyn DirectoryApi>,
    pub buckets: Arc<dyn BucketsApi>,
    connector: Connector,
    routes: BTreeMap<VolumeId, Route>,
    /// The volumes that it has given up on, and why.
    pub unreadable: BTreeMap<VolumeId, Fault>,
}

impl Source {
    pub fn new(dialer: Dialer, url: String) -> Self {
        let buckets = buckets::connect(&dialer, vec![url.clone()]);
        let directory = directory::connect(&dialer, vec![url]);
        Self {
            directory,
            buckets,
            connector: Connector::new(dialer, None),
            routes: Default::default(),
            unreadable: Default::default(),
        }
    }

    pub async fn refresh(&mut self) -> Result<ClusterId> {
        let update = self
            .directory
            .map_update(MapRequest {
                cluster: None,
                map_version: Default::default(),
                roster_version: None,
                knows_buckets: true,
                readable_format: Format::LATEST,
            })
            .await?;
        ensure!(
            !update.is_stale,
            "the Directory's data is out of date or empty, so keys would be missing; see `hayloft status`"
        );
        let roster = update.changes.roster.context("the Directory named no Store")?;
        let peers = self.connector.connect_all(&Default::default(), &roster.stores);
        let route = |(id, membership)| (id, Route::new(id, membership, peers.clone()));
        self.routes = update.changes.volumes.into_iter().map(route).collect();
        Ok(update.cluster)
    }

    /// An earlier Directory lists the versions of `photos` without their types and times to live.
    pub async fn check_release(&self) -> Result<()> {
        let advice = "the Directory may be of an earlier release; back it up with that one";
        self.directory.readable_format(()).await.map(drop).context(advice)
    }

    pub fn written_off(&self) -> BTreeSet<VolumeId> {
        self.routes
            .values()
            .filter(|it| it.membership.is_written_off())
            .map(|it| it.volume)
            .collect()
    }

    pub async fn volumes(&mut self) -> Result<Vec<VolumeId>> {
        self.refresh().await.map(|_| self.routes.keys().copied().collect())
    }

    /// Follows the volume's replicas as they change. `None` if it is written off or cannot be read.
    pub async fn on<T>(
        &mut self,
        volume: VolumeId,
        work: impl AsyncFn(&Route) -> Result<T, Fault>,
    ) -> Result<Option<T>> {
        let mut last_fault = Fault::unavailable("it is not in the map");
        for _ in 0..if self.unreadable.is_empty() { TRIES_MAX } else { LATER_TRIES_MAX } {
            if let Some(route) = self.routes.get(&volume) {
                if route.membership.is_written_off() || self.unreadable.contains_key(&volume) {
                    return Ok(None);
                }
                match work(route).await {
                    Ok(value) => return Ok(Some(value)),
                    Err(fault) if fault.code == Code::NoSpace => {
                        bail!("cannot copy volume {volume}: {fault}")
                    }
                    Err(fault) => last_fault = fault,
                }
                tokio::time::sleep(RETRY_DELAY).await;
            }
            self.refresh().await?;
        }
        self.unreadable.insert(volume, last_fault);
        Ok(None)
    }
}
