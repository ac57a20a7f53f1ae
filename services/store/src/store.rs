//! A Store's parts put together, its start and its end.

use std::path::PathBuf;
use std::sync::Arc;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::NodeId;
use hayloft_common::protocol::auth::Gate;
use hayloft_common::protocol::directories::Directories;
use hayloft_common::protocol::directory::DirectoryApi;
use hayloft_common::protocol::peers::Connector;
use hayloft_common::runtime::jobs::{Runner, blocking};
use hayloft_common::runtime::metrics::Page;

use crate::api::Served;
use crate::config::Config;
use crate::hosting::folder::OpenError;
use crate::hosting::host::Host;
use crate::hosting::report::Reports;
use crate::jobs;
use crate::jobs::heartbeat::{Heartbeat, Member};
use crate::replication::mirror::Mirror;
use crate::striping::rebuilder::PeerRebuilder;

pub struct Store {
    pub(crate) host: Arc<Host>,
    pub(crate) served: Arc<Served>,
    member: Arc<Member>,
    runner: Runner,
}

impl Store {
    /// Locks the folders, but for the `silent`, and opens every volume in them. Blocks.
    pub(crate) fn open(config: Config, silent: &[PathBuf]) -> Result<Arc<Self>, OpenError> {
        let host = Host::open(&config, silent)?;
        let runner = Runner::default();
        let reports = Arc::new(Reports::new(host.clone(), runner.clone(), &config));
        let member = Arc::new(Member::new(config, host.clone(), reports.clone()));
        let peers = member.peers.clone();
        host.volumes.rebuild_with(Arc::new(PeerRebuilder {
            host: Arc::downgrade(&host),
            peers: peers.clone(),
        }));
        let served = Arc::new(Served { host: host.clone(), reports, peers });
        Ok(Arc::new(Self { host, served, member, runner }))
    }

    pub fn folders(&self) -> Vec<PathBuf> {
        self.host.disks.iter().map(|disk| disk.folder.path.clone()).collect()
    }

    pub fn node(&self) -> NodeId {
        self.host.node()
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
        Reports::measure(std::slice::from_ref(&self.served.reports), page);
    }

    pub fn check_ready(&self) -> Result<(), Fault> {
        let waiting = || Fault::unavailable("the Store has not yet been accepted by a Directory");
        self.member.accepted.get().copied().ok_or_else(waiting)
    }

    /// Stops the jobs, and writes nothing more. A dead disk may never let it return.
    pub(crate) async fn abandon(self: Arc<Self>) {
        self.runner.stop().await;
        let _ = blocking(move || self.host.abandon()).await;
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
