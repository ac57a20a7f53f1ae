//! Tells a Directory how this Store is doing, and carries out its answer.

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::VolumeId;
use hayloft_common::protocol::auth::Gate;
use hayloft_common::protocol::directory::{
    DirectoryApi, HEARTBEAT_INTERVAL, HeartbeatReply, MapVersion, Roster, StoreChanges,
    StoreHeartbeat,
};
use hayloft_common::protocol::peers::Connector;
use hayloft_common::protocol::store::{StoreReport, VolumeReport};
use hayloft_common::runtime::jobs::{Job, Pace, Step, blocking};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::config::Config;
use crate::hosting::clock::Reading;
use crate::hosting::freshness::Freshness;
use crate::hosting::host::Host;
use crate::hosting::report::Reports;
use crate::replication::peer_table::PeerTable;

/// A Directory that has not answered for this long may be gone.
const DIRECTORY_SILENCE_MAX: Duration = Duration::from_secs(4);

/// Bytes a second for each kind of background work, which the Directory can change.
pub struct Paces {
    pub compact: Pace,
    pub scrub: Pace,
    pub copy: Pace,
}

/// This Store as a member of its cluster: what heartbeats tell, and what their replies set.
pub struct Member {
    pub config: Config,
    pub host: Arc<Host>,
    pub peers: Arc<PeerTable>,
    pub paces: Paces,
    /// Set once a Directory has accepted this run of the Store.
    pub accepted: Arc<OnceLock<()>>,
    /// When a Directory last did.
    accepted_at: Mutex<Option<Instant>>,
    reports: Arc<Reports>,
    /// Held while a reply is carried out. Those that come meanwhile are dropped, and come again.
    applying: Arc<Semaphore>,
}

impl Member {
    pub fn new(config: Config, host: Arc<Host>, reports: Arc<Reports>) -> Self {
        let paces = Paces {
            compact: Pace::new(config.compact_bytes_per_second),
            scrub: Pace::new(config.scrub_bytes_per_second),
            copy: Pace::new(config.copy_bytes_per_second),
        };
        let applying = Arc::new(Semaphore::new(1));
        Self {
            config,
            host,
            peers: Default::default(),
            paces,
            accepted: Default::default(),
            accepted_at: Mutex::default(),
            reports,
            applying,
        }
    }
}

pub struct HeartbeatJob(pub Heartbeat, pub Arc<dyn DirectoryApi>);

impl Job for HeartbeatJob {
    async fn step(&mut self) -> Result<Step, Fault> {
        self.0.beat(&*self.1).await.map(|()| Step::Idle(HEARTBEAT_INTERVAL))
    }
}

/// What one Directory has been told, so that the next heartbeat need list only what has changed.
pub struct Heartbeat {
    member: Arc<Member>,
    connector: Connector,
    gate: Gate,
    told: Option<(StoreReport, MapVersion)>,
    /// The replicas that it has as in sync, at their own epoch.
    current: BTreeSet<VolumeId>,
}

impl Heartbeat {
    pub fn new(member: Arc<Member>, connector: Connector, gate: Gate) -> Self {
        Self { member, connector, gate, told: None, current: BTreeSet::new() }
    }

    /// `None` if only a whole report will do.
    fn changes(&self, heartbeat: &StoreHeartbeat) -> Option<StoreChanges> {
        let (told, map_version) = self.told.as_ref()?;
        let report = &heartbeat.report;
        if told.volumes.iter().any(|volume| report.volume(volume.id).is_none()) {
            return None;
        }
        let is_news =
            |it: &&VolumeReport| !self.current.contains(&it.id) || told.volume(it.id) != Some(it);
        let mut heartbeat = heartbeat.clone();
        heartbeat.report.volumes = report.volumes.iter().filter(is_news).cloned().collect();
        let has_same_parity = told.striping.parity == report.striping.parity;
        if has_same_parity {
            heartbeat.report.striping.parity = Arc::default();
        }
        Some(StoreChanges {
            heartbeat,
            base: told.sequence,
            map_version: *map_version,
            has_same_parity,
        })
    }

    async fn send(
        &mut self,
        directory: &dyn DirectoryApi,
        heartbeat: StoreHeartbeat,
    ) -> Result<HeartbeatReply, Fault> {
        let changes = self.changes(&heartbeat);
        let report = heartbeat.report.clone();
        self.told = None;
        let answer = match changes {
            Some(changes) => directory.store_changes(changes).await?,
            None => None,
        };
        let reply = match answer {
            Some(reply) => reply,
            None => {
                self.current.clear();
                directory.store_heartbeat(heartbeat).await?
            }
        };
        for id in &reply.not_current {
            self.current.remove(id);
        }
        self.current.extend(&reply.current);
        self.told = reply.map_version.map(|version| (report, version));
        Ok(reply)
    }

    pub async fn beat(&mut self, directory: &dyn DirectoryApi) -> Result<(), Fault> {
        let member = self.member.clone();
        let Member { config, host, peers, .. } = &*member;
        let cluster = match host.cluster() {
            Some(cluster) => cluster,
            None => {
                let cluster = directory.cluster(()).await?;
                host.join(cluster).await?;
                cluster
            }
        };
        let url = config.url.clone();
        let rack = config.rack.clone();
        let asked = Reading::now();
        let roster_version = peers.version();
        let asked_at = host.saved.clock.lock().advance(asked);
        let accepted_at = *member.accepted_at.lock();
        let heartbeat = StoreHeartbeat {
            has_directory: accepted_at.is_some_and(|at| at.elapsed() < DIRECTORY_SILENCE_MAX),
            cluster,
            url,
            rack,
            report: member.reports.next().await,
            folder: config.label.clone(),
            roster_version,
        };
        let mut reply = self.send(directory, heartbeat).await?;
        if let Some(Roster { version, stores, tokens }) = reply.roster.take() {
            peers.update(version, &self.connector, &stores);
            self.gate.set_tokens(tokens);
            host.saved.note_peers(stores);
        }
        adopt_settings(&member, &reply, asked);
        for disk in &host.disks {
            disk.set_aside.note_whole(&reply.whole);
        }
        for hosted in self.current.iter().filter_map(|&id| host.volumes.get(id).ok()) {
            let epoch = hosted.volume.epoch();
            if !hosted.has_peers() {
                hosted.note_freshness(Freshness::Verified, epoch);
            } else if hosted.next_comparison.lock().is_none() {
                // A file that was rolled back looks current, until it has been compared with its peers.
                continue;
            }
            *hosted.known_current.lock() = asked_at.min(reply.now);
        }
        // A slow disk must not hold up the next heartbeat.
        if let Ok(turn) = member.applying.clone().try_acquire_owned() {
            let host = host.clone();
            tokio::spawn(async move {
                apply(host, reply).await;
                drop(turn);
            });
        }
        member.accepted.get_or_init(|| ());
        *member.accepted_at.lock() = Some(Instant::now());
        Ok(())
    }
}

fn adopt_settings(
    Member { paces, config, host, .. }: &Member,
    reply: &HeartbeatReply,
    asked: Reading,
) {
    paces.compact.set(reply.limits.compact.unwrap_or(config.compact_bytes_per_second));
    paces.scrub.set(reply.limits.scrub.unwrap_or(config.scrub_bytes_per_second));
    paces.copy.set(reply.limits.copy.unwrap_or(config.copy_bytes_per_second));
    *host.trash_held_up_to.lock() = reply.trash_held_up_to;
    host.saved.note_revision(reply.revision);
    let mut clock = host.saved.clock.lock();
    clock.compare(asked, reply.now);
    if reply.is_clock_confirmed {
        clock.trust(asked);
    }
}

/// An order that fails shows in the next report, and is given again.
async fn apply(
    host: Arc<Host>,
    HeartbeatReply { memberships, removed, written_off, .. }: HeartbeatReply,
) {
    for (id, membership) in memberships {
        if let Ok(hosted) = host.volumes.get(id)
            && hosted.disk.failure().is_none()
            && let Err(fault) = host.assign(&hosted, membership).await
        {
            tracing::debug!("cannot record a membership: {fault}");
        }
    }
    if removed.is_empty() {
        return;
    }
    let clear_out = move || {
        for (id, epoch) in removed {
            if let Err(error) = host.volumes.remove(id, epoch, written_off.contains(&id)) {
                tracing::warn!(volume = %id, "cannot set a removed replica aside: {error}");
            }
        }
    };
    let _ = blocking(clear_out).await;
}
