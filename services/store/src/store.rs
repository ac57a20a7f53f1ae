//! A Store's parts put together, its start and its end.

use std::sync::Arc;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::NodeId;
use hayloft_common::protocol::auth::Gate;
use hayloft_common::protocol::directories::Directories;
use hayloft_common::protocol::directory::DirectoryApi;
use hayloft_common::protocol::peers::Connector;
use hayloft_common::protocol::store::StoreApi;
use hayloft_common::runtime::jobs::Runner;
use hayloft_common::runtime::metrics::Page;

use crate::api::Api;
use crate::config::Config;
use crate::hosting::folder::OpenError;
use crate::hosting::host::Host;
use crate::hosting::report::Reports;
use crate::jobs;
use crate::jobs::heartbeat::{Heartbeat, Member};
use crate::replication::mirror::Mirror;

pub struct Store {
    host: Arc<Host>,
    reports: Arc<Reports>,
    member: Arc<Member>,
    runner: Runner,
}

impl Store {
    /// Locks the folders and opens every volume in them. Blocks.
    pub fn open(config: Config) -> Result<Arc<Self>, OpenError> {
        let (host, runner) = (Host::open(&config.folders, config.is_offline)?, Runner::default());
        let reports = Arc::new(Reports::new(host.clone(), runner.clone()));
        let member = Arc::new(Member::new(config, host.clone(), reports.clone()));
        Ok(Arc::new(Self { host, reports, member, runner }))
    }

    pub fn node(&self) -> NodeId {
        self.host.node()
    }

    pub fn api(self: &Arc<Self>) -> Arc<dyn StoreApi> {
        Arc::new(Api { host: self.host.clone(), reports: self.reports.clone() })
    }

    /// Reports to the Directory once.
    pub async fn announce(
        self: &Arc<Self>,
        directory: &dyn DirectoryApi,
        connector: &Connector,
        gate: &Gate,
    ) -> Result<(), Fault> {
        Heartbeat::new(self.member.clone(), connector.clone(), gate.clone()).beat(directory).await
    }

    /// Starts the heartbeats and the background jobs.
    pub fn start(self: &Arc<Self>, directories: &Directories, connector: &Connector, gate: &Gate) {
        let peers = &self.member.peers;
        if peers.current().is_empty() {
            peers.update(peers.version(), connector, &self.host.saved.peers());
        }
        jobs::start(&self.runner, &self.member, directories, connector, gate);
    }

    pub fn measure(&self, page: &mut Page) {
        self.reports.measure(page);
    }

    pub fn check_ready(&self) -> Result<(), Fault> {
        let waiting = || Fault::unavailable("the Store has not yet been accepted by a Directory");
        self.member.accepted.get().copied().ok_or_else(waiting)
    }

    /// Stops the jobs and brings every index file up to date.
    pub async fn close(self: &Arc<Self>) {
        self.runner.stop().await;
        self.host.close().await;
    }
}

impl Mirror {
    pub fn new(store: Arc<Store>) -> Self {
        Self::on(store.host.clone())
    }
}
