//! The cluster's state in an operator's terms: pure functions.

use hayloft_common::api::{
    Health, NodeInfo, NodeJob, Nodes, ReplicaInfo, Role, Status, VolumeInfo, VolumeState, Volumes,
};
use hayloft_common::ids::NodeId;
use hayloft_common::jobs::JobStatus;
use hayloft_common::membership::{Replica, ReplicaState};
use hayloft_common::store::VolumeReport;

use crate::plan::State;
use crate::topology::{StoreRow, VolumeRow};

const PROBLEMS_MAX: usize = 100;

type Problem = (Health, String);

pub fn volumes(state: &State<'_>) -> Volumes {
    Volumes { volumes: state.cluster.volumes.values().map(|row| volume(state, row)).collect() }
}

fn volume(state: &State<'_>, row: &VolumeRow) -> VolumeInfo {
    let membership = &row.membership;
    let usage_on = |node: NodeId| Some(state.observed.last_seen(node, row.id)?.usage);
    let usage = membership
        .writers()
        .filter_map(usage_on)
        .max_by_key(|usage| usage.bytes)
        .unwrap_or_default();
    let replica = |replica: &Replica| ReplicaInfo {
        node: replica.node,
        in_sync: replica.state == ReplicaState::InSync,
        damaged_needles: usage_on(replica.node).map_or(0, |usage| usage.damaged_needles),
    };
    VolumeInfo {
        id: row.id,
        state: if membership.read_only {
            VolumeState::ReadOnly
        } else if usage.bytes >= membership.capacity_bytes {
            VolumeState::Full
        } else {
            VolumeState::Writable
        },
        bytes: usage.bytes,
        garbage_bytes: usage.garbage_bytes,
        capacity_bytes: membership.capacity_bytes,
        needles: usage.needles,
        replicas: membership.replicas.iter().map(replica).collect(),
    }
}

pub fn nodes(state: &State<'_>) -> Nodes {
    let stores = state.cluster.stores.values().map(|store| NodeInfo {
        id: store.id,
        role: Role::Store,
        url: store.url.clone(),
        rack: store.rack.clone(),
        up: state.observed.store(store.id).is_some(),
        read_only: store.read_only,
    });
    let caches = state.observed.caches.iter().map(|(&id, heard)| NodeInfo {
        id,
        role: Role::Cache,
        url: heard.said.clone(),
        rack: String::new(),
        up: heard.is_up(),
        read_only: false,
    });
    Nodes { nodes: stores.chain(caches).collect() }
}

pub fn status(state: &State<'_>, own_jobs: Vec<JobStatus>) -> Status {
    let cluster = state.cluster;
    let reports = || cluster.stores.keys().filter_map(|&node| state.observed.store(node));
    let volumes = volumes(state).volumes;
    let mut problems = problems(state);
    problems.sort_by_key(|(health, _)| std::cmp::Reverse(*health));
    let health = problems.first().map_or(Health::Ok, |(health, _)| *health);
    let unlisted = problems.len().saturating_sub(PROBLEMS_MAX);
    let listed = problems.into_iter().take(PROBLEMS_MAX).map(|(_, text)| text);
    let store_jobs = reports().flat_map(|report| {
        report.jobs.iter().map(|job| NodeJob { node: Some(report.node), job: job.clone() })
    });
    Status {
        health,
        problems: listed.chain((unlisted > 0).then(|| format!("and {unlisted} more"))).collect(),
        stores: cluster.stores.len(),
        stores_up: reports().count(),
        volumes: volumes.len(),
        writable_volumes: volumes.iter().filter(|it| it.state == VolumeState::Writable).count(),
        needles: volumes.iter().map(|volume| volume.needles).sum(),
        bytes: volumes.iter().map(|volume| volume.bytes).sum(),
        garbage_bytes: volumes.iter().map(|volume| volume.garbage_bytes).sum(),
        free_bytes: reports().flat_map(|report| &report.disks).map(|disk| disk.free_bytes).sum(),
        jobs: own_jobs
            .into_iter()
            .map(|job| NodeJob { node: None, job })
            .chain(store_jobs)
            .collect(),
    }
}

fn problems(state: &State<'_>) -> Vec<Problem> {
    let mut problems = Vec::new();
    if let Some(finding) = &state.cluster.root.stale {
        let text = format!(
            "the Directory's data is older than the Stores' ({finding}), so keys may be missing \
             and the sweep has stopped; restore its latest copy"
        );
        problems.push((Health::Critical, text));
    }
    if state.targets().is_empty() && state.next_volume().is_none() {
        problems.push((Health::Degraded, format!("uploads are refused: {}", state.obstacle())));
    }
    problems.extend(state.cluster.stores.values().flat_map(|store| store_problems(state, store)));
    problems.extend(state.cluster.volumes.values().flat_map(|row| volume_problems(state, row)));
    problems
}

fn store_problems(state: &State<'_>, store: &StoreRow) -> Vec<Problem> {
    let StoreRow { id, url, .. } = store;
    let Some(report) = state.observed.store(*id) else {
        return vec![(Health::Degraded, format!("Store {id} at {url} is down"))];
    };
    let disks = report.disks.iter().filter_map(|disk| {
        let trouble = match &disk.failure {
            Some(failure) => format!("has failed: {failure}"),
            None if !disk.has_room => "is full, and takes only reads and deletes".to_owned(),
            None => return None,
        };
        Some((Health::Degraded, format!("the disk of {} on Store {id} {trouble}", disk.path)))
    });
    disks.collect()
}

fn is_whole(replica: &VolumeReport) -> bool {
    replica.is_open && replica.usage.damaged_needles == 0 && replica.usage.unidentified_damage == 0
}

fn volume_problems(state: &State<'_>, row: &VolumeRow) -> Vec<Problem> {
    let id = row.id;
    let reports = || row.membership.in_sync().filter_map(|node| state.observed.store(node));
    if reports().next().is_none() {
        return vec![(
            Health::Critical,
            format!("volume {id} cannot be read: no Store with it is up"),
        )];
    }
    let has_whole_copy = reports().filter_map(|store| store.volume(id)).any(is_whole);
    let health = if has_whole_copy { Health::Degraded } else { Health::Critical };
    let on_store = reports().flat_map(|store| {
        let troubles =
            store.volume(id).map_or_else(|| vec!["is missing".to_owned()], replica_troubles);
        troubles
            .into_iter()
            .map(|trouble| (health, format!("volume {id} on Store {} {trouble}", store.node)))
    });
    on_store.collect()
}

fn replica_troubles(replica: &VolumeReport) -> Vec<String> {
    let (damaged, hidden) = (replica.usage.damaged_needles, replica.usage.unidentified_damage);
    let failed = if replica.is_open { "has stopped" } else { "cannot be opened" };
    let troubles = [
        replica.failure.as_ref().map(|failure| format!("{failed}: {failure}")),
        (damaged > 0)
            .then(|| format!("has {damaged} damaged needle(s); `hayloft fsck` lists them")),
        (hidden > 0).then(|| {
            format!(
                "has damage in {hidden} place(s) that hides which photos it hit; see `hayloft fsck`"
            )
        }),
    ];
    troubles.into_iter().flatten().collect()
}
