//! The cluster's state in an operator's terms: pure functions.

use std::collections::HashMap;

use hayloft_common::model::ids::NodeId;
use hayloft_common::model::membership::{Replica, ReplicaState};
use hayloft_common::protocol::api::{
    Health, NodeInfo, NodeJob, Nodes, ReplicaInfo, Role, Status, VolumeInfo, VolumeState, Volumes,
};
use hayloft_common::runtime::jobs::JobStatus;
use hayloft_common::runtime::metrics::Page;

use super::disks::{Room, folders_sharing_a_disk};
use super::stripes;
use crate::admin::problems::problems;
use crate::cluster::map::VolumeRow;
use crate::plan::outlook::Outlook;
use crate::plan::{AbsentFolders, State};

const PROBLEMS_MAX: usize = 100;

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
    let has_enough =
        row.stripe.is_none() && membership.in_sync().count() >= state.wanted_copies(row);
    let (witnesses, copies): (Vec<&Replica>, Vec<_>) =
        membership.replicas.iter().partition(|it| it.is_witness);
    let is_marked = row.read_only || membership.read_only && !row.is_warm;
    let (incoming, replicas): (Vec<&Replica>, Vec<_>) =
        copies.into_iter().partition(|it| has_enough && it.state != ReplicaState::InSync);
    VolumeInfo {
        id: row.id,
        state: if is_marked || membership.is_written_off() {
            VolumeState::ReadOnly
        } else if row.is_warm || usage.bytes >= membership.capacity_bytes {
            VolumeState::Full
        } else {
            VolumeState::Writable
        },
        bytes: usage.bytes,
        garbage_bytes: usage.garbage_bytes,
        capacity_bytes: membership.capacity_bytes,
        needles: usage.needles,
        replicas: replicas.into_iter().map(replica).collect(),
        incoming: incoming.into_iter().map(|replica| replica.node).collect(),
        epoch: membership.epoch.0,
        readable_replicas: Some(state.copies(row).count()),
        stripe: row.built_stripe().map(|it| it.stripe.id),
        witnesses: witnesses.into_iter().map(replica).collect(),
        written_off: membership.is_written_off(),
    }
}

pub fn nodes(state: &State<'_>) -> Nodes {
    let mut held: HashMap<NodeId, usize> = HashMap::new();
    for node in state.cluster.volumes.values().flat_map(|row| row.membership.nodes()) {
        *held.entry(node).or_default() += 1;
    }
    let room_of = |node: NodeId| {
        Room::of(state.observed.stores.get(&node).iter().flat_map(|it| &it.message.disks))
    };
    let stores = state.cluster.stores.values().map(|store| NodeInfo {
        id: store.id,
        role: Role::Store,
        url: store.url.clone(),
        rack: store.rack.clone(),
        up: state.observed.store(store.id).is_some(),
        read_only: store.read_only,
        draining: store.draining,
        volumes: held.get(&store.id).copied().unwrap_or(0),
        total_bytes: room_of(store.id).total_bytes,
        free_bytes: room_of(store.id).free_bytes,
        traffic: None,
        folder: store.folder.clone(),
    });
    let caches = state.observed.caches.iter().map(|(&id, latest)| NodeInfo {
        id,
        role: Role::Cache,
        url: latest.message.url.clone(),
        rack: String::new(),
        up: latest.is_up,
        read_only: false,
        draining: false,
        volumes: 0,
        total_bytes: 0,
        free_bytes: 0,
        folder: None,
        traffic: Some(latest.message.traffic.clone()),
    });
    Nodes { nodes: stores.chain(caches).collect() }
}

pub fn status(state: &State<'_>, own_jobs: Vec<JobStatus>, is_planning: bool) -> Status {
    let cluster = state.cluster;
    let reports = || cluster.stores.keys().filter_map(|&node| state.observed.store(node));
    let volumes = volumes(state).volumes;
    let mut problems = problems(state, &own_jobs);
    problems.sort_by_key(|(health, _)| std::cmp::Reverse(*health));
    let health = problems.first().map_or(Health::Ok, |(health, _)| *health);
    let unlisted = problems.len().saturating_sub(PROBLEMS_MAX);
    let listed = problems.into_iter().take(PROBLEMS_MAX).map(|(_, text)| text);
    let store_jobs = reports().flat_map(|report| {
        report.jobs.iter().map(|job| NodeJob { node: Some(report.node), job: job.clone() })
    });
    let room = Room::of(reports().flat_map(|report| &report.disks));
    Status {
        health,
        is_planning,
        replicas: state.policy.replicas,
        erasure: state.scheme().map(|scheme| scheme.to_string()),
        stripes: stripes::count(state),
        stored_per_byte: stripes::stored_per_byte(state),
        is_rebuilding: cluster.root.is_recovering(),
        problems: listed.chain((unlisted > 0).then(|| format!("and {unlisted} more"))).collect(),
        stores: cluster.stores.len() + AbsentFolders::of(state).unknown(state).len(),
        stores_up: reports().count(),
        volumes: volumes.len(),
        writable_volumes: volumes.iter().filter(|it| it.state == VolumeState::Writable).count(),
        needles: volumes.iter().map(|volume| volume.needles).sum(),
        bytes: volumes.iter().map(|volume| volume.bytes).sum(),
        garbage_bytes: volumes.iter().map(|volume| volume.garbage_bytes).sum(),
        free_bytes: room.free_bytes,
        total_bytes: room.total_bytes,
        folders_sharing_a_disk: folders_sharing_a_disk(state),
        written_off_volumes: volumes.iter().filter(|volume| volume.written_off).count(),
        format: cluster.root.format.0,
        format_awaits: None,
        lost_and_found: 0,
        jobs: own_jobs
            .into_iter()
            .map(|job| NodeJob { node: None, job })
            .chain(store_jobs)
            .collect(),
    }
}

pub fn measure(state: &State<'_>, status: &Status, page: &mut Page) {
    let rows = || state.cluster.volumes.values();
    let outlook = Outlook::new(state);
    stripes::measure(state, &outlook, page);
    page.gauge("health", "0 for ok, 1 for degraded and 2 for critical")
        .sample(&[], status.health as u8);
    page.gauge("directory_planning", "Whether this Directory plans")
        .sample(&[], u8::from(status.is_planning));
    page.gauge("stores", "Stores in the cluster")
        .sample(&[("state", "up")], status.stores_up)
        .sample(&[("state", "down")], status.stores - status.stores_up);
    page.gauge("volumes", "Logical volumes").sample(&[], status.volumes);
    page.gauge("volumes_taking_uploads", "Volumes that uploads go to")
        .sample(&[], state.targets().len());
    let incomplete =
        rows().filter(|row| !row.membership.is_written_off() && !outlook.is_whole(row)).count();
    page.gauge("volumes_incomplete", "Volumes short of undamaged replicas in sync")
        .sample(&[], incomplete);
    page.gauge("stored_bytes", "One replica of every volume").sample(&[], status.bytes);
}
