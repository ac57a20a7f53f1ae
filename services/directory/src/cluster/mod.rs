//! The cluster: its map, its credentials, what its nodes have reported, leases, and which Directory leads.
//!
//! It uses only `metadata`. Every change to the map is one conditional commit, and any change to a
//! volume's membership raises its epoch.

mod apart;
mod audit;
pub mod credentials;
mod doubt;
pub mod leadership;
pub mod leases;
mod losses;
pub mod map;
pub mod memberships;
pub mod monitor;
pub mod observed;
pub mod replication;
pub mod shipping;
pub mod stores;
mod strays;
mod tables;
pub mod topology;
pub mod trust;
mod union;
mod upgrade;
mod volume_table;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::format::Format;
use hayloft_common::model::ids::{ClusterId, NodeId};
use hayloft_common::protocol::auth::Gate;
use hayloft_common::protocol::peers::Connector;
use parking_lot::Mutex;

use self::credentials::{Credentials, Keyring};
use self::leadership::Leadership;
use self::leases::Leases;
use self::map::Cluster;
use self::memberships::Memberships;
use self::monitor::Monitor;
use self::observed::Observed;
use self::shipping::Shipper;
use self::stores::Stores;
use self::topology::Topology;
use self::trust::Trust;
use self::upgrade::Upgrade;
use crate::metadata::Engine;

const SHIPPING_PATIENCE: Duration = Duration::from_secs(1);

/// How the Directory stands to its Stores. `Config` describes the fields.
#[derive(Clone, Default)]
pub struct Setting {
    pub runs_apart: bool,
    pub salvaged_cluster: Option<ClusterId>,
    pub present_folders: Option<BTreeSet<NodeId>>,
    pub trash_time: Duration,
}

/// Each part of the cluster's state, with the others that it uses.
pub struct ControlPlane {
    pub topology: Arc<Topology>,
    pub keyring: Keyring,
    pub observed: Arc<Mutex<Observed>>,
    pub leadership: Leadership,
    pub leases: Arc<Leases>,
    pub stores: Arc<Stores>,
    pub monitor: Arc<Monitor>,
    pub shipper: Arc<Shipper>,
    pub memberships: Memberships,
    pub trust: Trust,
    pub upgrade: Upgrade,
    pub runs_apart: bool,
    engine: Arc<dyn Engine>,
}

impl ControlPlane {
    pub async fn open(
        engine: Arc<dyn Engine>,
        Setting { runs_apart, salvaged_cluster, present_folders, trash_time }: Setting,
        connector: Connector,
        gate: Gate,
    ) -> Result<Self, Fault> {
        let topology = Arc::new(Topology::open(engine.clone(), salvaged_cluster).await?);
        let observed = Arc::new(Mutex::new(Observed::new()));
        let leases = Arc::new(Leases::new(engine.clone(), topology.clone(), observed.clone()));
        let stores = Arc::new(Stores::new(topology.clone(), connector));
        let shipper =
            Arc::new(Shipper::new(engine.clone(), topology.clone(), stores.clone(), runs_apart));
        let monitor = Arc::new(Monitor::new(
            topology.clone(),
            observed.clone(),
            stores.clone(),
            leases.clone(),
            shipper.clone(),
        ));
        let control = Self {
            keyring: Keyring::open(engine.clone(), topology.clone(), gate).await?,
            upgrade: Upgrade {
                topology: topology.clone(),
                observed: observed.clone(),
                is_database_shared: engine.is_shared(),
            },
            leadership: Leadership::new(engine.clone()),
            memberships: Memberships::new(topology.clone()),
            trust: Trust::new(topology.clone(), observed.clone(), monitor.clone()),
            topology,
            observed,
            leases,
            stores,
            monitor,
            shipper,
            runs_apart,
            engine,
        };
        control.take_in_losses().await?;
        control.begin_merges().await?;
        if let Some(present) = present_folders {
            let take_attendance = |cluster: &mut Cluster| {
                cluster.take_attendance(&present, trash_time);
                Ok(())
            };
            control.topology.edit(take_attendance).await?;
        }
        Ok(control)
    }

    /// Whether every commit is numbered, which none is while a Directory of 0.2.0 may have had the database.
    pub fn has_log(&self) -> bool {
        self.engine.log().is_some() && self.topology.current().root.format > Format::UNNUMBERED
    }

    /// For a change that an operator is told of. A refusal waits too, since it may answer a repeat.
    pub async fn change_credentials<T>(
        &self,
        change: impl Fn(&mut Credentials) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let outcome = self.keyring.edit(change).await;
        if !outcome.as_ref().is_err_and(|fault| fault.code == Code::Unavailable) {
            self.shipper.secure().await?;
        }
        outcome
    }

    /// For an operator's change of the map. It must work while Stores are down, so it waits only a little for them.
    pub async fn change_map<T>(
        &self,
        change: impl Fn(&mut Cluster) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        self.shipper.check_not_recovering().await?;
        let value = self.topology.edit(change).await?;
        let _ = tokio::time::timeout(SHIPPING_PATIENCE, self.shipper.secure()).await;
        Ok(value)
    }

    /// Acts on what the engine has found of commits that it lacks.
    pub async fn take_in_losses(&self) -> Result<(), Fault> {
        losses::take_in(&*self.engine, &self.topology, &self.keyring).await
    }

    /// Takes in the map and the credentials of each copy that has gone on alone.
    pub async fn begin_merges(&self) -> Result<(), Fault> {
        let mut forks = self.engine.forks();
        forks.sort_by_key(|fork| std::cmp::Reverse(fork.head));
        for (place, fork) in forks.iter().enumerate() {
            let mut is_needless = fork.is_merged_into(&*self.engine).await?;
            for further in &forks[..place] {
                is_needless |= further.includes(fork).await?;
            }
            if !is_needless {
                union::begin_merge(
                    &*self.engine,
                    &self.topology,
                    &self.keyring,
                    &self.leases,
                    fork,
                )
                .await?;
            }
        }
        Ok(())
    }

    #[cfg(test)]
    pub async fn with_no_nodes(engine: Arc<dyn Engine>) -> Self {
        use hayloft_common::protocol::auth::Secret;
        use hayloft_common::protocol::rpc::Dialer;

        let dialer = Dialer::new(Secret::random(), &Default::default()).unwrap();
        Self::open(
            engine,
            Setting::default(),
            Connector::new(dialer, None),
            Gate::new(Secret::random()),
        )
        .await
        .unwrap()
    }
}
