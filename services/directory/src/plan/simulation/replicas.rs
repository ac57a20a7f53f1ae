//! Repair, drain and balance of replicated volumes.

use std::collections::BTreeMap;
use std::collections::BTreeSet;
use std::time::Duration;
use std::time::Instant;

use hayloft_common::model::format::Format;
use hayloft_common::model::ids::Epoch;
use hayloft_common::model::ids::{DiskId, NodeId, VolumeId};
use hayloft_common::model::membership::Membership;
use hayloft_common::model::membership::Replica;
use hayloft_common::model::membership::ReplicaState;
use hayloft_common::model::units::GIB;
use hayloft_common::model::usage::Usage;
use hayloft_common::protocol::directory::{MapVersion, StoreHeartbeat};
use hayloft_common::protocol::encoding::Encoding;
use hayloft_common::protocol::store::{DiskReport, StoreReport, VolumeReport};

use crate::cluster::map::Cluster;
use crate::cluster::map::StoreRow;
use crate::cluster::map::VolumeRow;
use crate::cluster::observed::Observed;
use crate::plan::outlook::Outlook;
use crate::plan::{Action, Policy, State, plan};

const VOLUME_BYTES: u64 = 32 * GIB;
const POLICY: Policy = Policy {
    replicas: 3,
    min_replicas: 2,
    repair_after: Duration::ZERO,
    warm_after: Duration::ZERO,
    erase_within: Duration::ZERO,
};

struct World {
    cluster: Cluster,
    /// The files on each Store that is up, and the size of its disk.
    stores: BTreeMap<NodeId, (BTreeMap<VolumeId, Usage>, u64)>,
    slowest_plan: Duration,
}

impl World {
    fn new(racks: &[&str], disk_bytes: u64) -> Self {
        let mut world = Self {
            cluster: Cluster::empty(),
            stores: BTreeMap::new(),
            slowest_plan: Duration::ZERO,
        };
        for rack in racks {
            world.add_store(rack, disk_bytes);
        }
        world
    }

    fn add_store(&mut self, rack: &str, disk_bytes: u64) {
        let id = NodeId(self.cluster.stores.keys().last().map_or(0, |last| last.0 + 1));
        let url = format!("http://store-{}.example.net:8100", id.0);
        self.cluster
            .stores_mut()
            .insert(id, StoreRow { url, rack: rack.into(), ..StoreRow::new(id) });
        self.stores.insert(id, (BTreeMap::new(), disk_bytes));
    }

    fn add_volume(&mut self, nodes: &[u64], bytes: u64) {
        let id = VolumeId(self.cluster.volumes.len() as u32 + 1);
        let replicas =
            nodes.iter().map(|&node| Replica::new(NodeId(node), ReplicaState::InSync)).collect();
        let membership = Membership {
            epoch: Epoch(1),
            capacity_bytes: VOLUME_BYTES,
            read_only: false,
            min_replicas: 2,
            replicas,
        };
        self.cluster.volumes.insert(id, VolumeRow::new(id, membership));
        let needles = bytes >> 16;
        let highest_id = hayloft_common::model::ids::NeedleId(bytes >> 16);
        for node in nodes {
            let usage = Usage {
                bytes,
                needles,
                highest_id,
                garbage_bytes: bytes / 100,
                ..Usage::default()
            };
            self.files(*node).insert(id, usage);
        }
    }

    fn files(&mut self, node: u64) -> &mut BTreeMap<VolumeId, Usage> {
        &mut self.stores.get_mut(&NodeId(node)).unwrap().0
    }

    fn report(&self, node: NodeId) -> StoreReport {
        let (files, total_bytes) = &self.stores[&node];
        let disk = DiskId(node.0 | 1 << 63);
        let free_bytes = total_bytes - files.values().map(|usage| usage.bytes).sum::<u64>();
        let blank = DiskReport::of(disk, "/data".as_ref(), None);
        let file = |(&id, &usage): (&VolumeId, &Usage)| {
            let usage = Usage { epoch: self.cluster.volumes[&id].membership.epoch, ..usage };
            VolumeReport {
                id,
                disk,
                usage,
                is_open: true,
                failure: None,
                position: None,
                is_unverified: false,
                sealed: None,
            }
        };
        let disks =
            vec![DiskReport { total_bytes: *total_bytes, free_bytes, has_room: true, ..blank }];
        StoreReport {
            node,
            run: Default::default(),
            sequence: Default::default(),
            disks,
            volumes: files.iter().map(file).collect(),
            set_aside: Default::default(),
            kept_files: Vec::new(),
            readable_format: Format::LATEST,
            log: None,
            revision: Default::default(),
            jobs: Default::default(),
            clock: None,
            striping: Default::default(),
            given_folders: Vec::new(),
        }
    }

    fn with_state<T>(&self, policy: Policy, read: impl FnOnce(&State<'_>) -> T) -> T {
        let reports: Vec<StoreReport> = self.stores.keys().map(|&node| self.report(node)).collect();
        let mut observed = Observed::new();
        for report in reports {
            observed.hear_store(report.into());
        }
        read(&State::new(&self.cluster, &observed, policy))
    }

    /// Carries out one plan, with every copy taking one round. Returns how many it started.
    fn round(&mut self, policy: Policy) -> Option<usize> {
        let (planned, time) = self.with_state(policy, |state| {
            let began = Instant::now();
            (plan(state), began.elapsed())
        });
        self.slowest_plan = self.slowest_plan.max(time);
        let before = self.cluster.clone();
        planned.apply(&before, &mut self.cluster);
        for &(id, action) in &planned.actions {
            let membership = &mut self.cluster.volumes.get_mut(&id).unwrap().membership;
            let held = |node: NodeId| self.stores.get(&node)?.0.get(&id).copied();
            let copies: Vec<Usage> = membership.in_sync().filter_map(held).collect();
            match action {
                Action::Create((node, _)) => {
                    membership.set_state(node, ReplicaState::InSync);
                    self.files(node.0).insert(id, copies[0]);
                }
                Action::Remove(node) => {
                    assert!(copies.len() >= policy.replicas, "volume {id} lost a replica too soon");
                    self.stores.get_mut(&node).map(|(files, _)| files.remove(&id));
                }
                _ => {}
            }
        }
        let copies =
            planned.actions.iter().filter(|(_, action)| matches!(action, Action::Create(_)));
        self.cluster.settle(&before);
        (!planned.actions.is_empty()).then(|| copies.count())
    }

    /// The copies made until there was nothing left to do, and the rounds that took.
    fn settle(&mut self, policy: Policy) -> (usize, usize) {
        let rounds: Vec<usize> = std::iter::from_fn(|| self.round(policy)).take(1000).collect();
        assert!(rounds.len() < 1000, "the planner never comes to rest");
        (rounds.iter().sum(), rounds.len())
    }

    fn nodes_of(&self, volume: u32) -> Vec<u64> {
        self.cluster.volumes[&VolumeId(volume)].membership.in_sync().map(|node| node.0).collect()
    }

    /// How much fuller the fullest Store is than the emptiest, in percent of the mean.
    fn unevenness(&self) -> f64 {
        let fill = |(files, total): &(BTreeMap<_, Usage>, u64)| {
            files.values().map(|it| it.bytes).sum::<u64>() as f64 / *total as f64
        };
        let fills: Vec<f64> = self.stores.values().map(fill).collect();
        let spread = fills.iter().fold(0.0, |a: f64, &b| a.max(b))
            - fills.iter().fold(1.0, |a: f64, &b| a.min(b));
        100.0 * spread * fills.len() as f64 / fills.iter().sum::<f64>()
    }

    fn check_every_volume_is_whole_in_three_racks(&self) {
        for row in self.cluster.volumes.values() {
            let up =
                row.membership.in_sync().filter(|node| self.stores[node].0.contains_key(&row.id));
            let racks: BTreeSet<&str> = up.map(|node| &*self.cluster.stores[&node].rack).collect();
            assert_eq!((racks.len(), row.membership.replicas.len()), (3, 3), "volume {}", row.id);
        }
    }
}

/// `HAYLOFT_STORES` sets the size. Each Store has 300 replicas, on a disk of 16 or 24 TiB.
#[test]
fn a_lost_rack_is_restored_and_use_evens_out() {
    const RACKS: u64 = 20;
    let stores: u64 = std::env::var("HAYLOFT_STORES").map_or(60, |count| count.parse().unwrap());
    let mut world = World::new(&[], 0);
    let mut random = fastrand::Rng::with_seed(1);
    for n in 0..stores {
        world.add_store(&(n % RACKS).to_string(), (16 + n / RACKS % 2 * 8) << 40);
    }
    for _ in 0..stores * 100 {
        let racks = random.choose_multiple(0..RACKS, 3).into_iter();
        let nodes: Vec<u64> =
            racks.map(|rack| rack + RACKS * random.u64(..stores / RACKS)).collect();
        world.add_volume(&nodes, random.u64(VOLUME_BYTES / 2..=VOLUME_BYTES));
    }
    world.cluster.settle(&Cluster::empty());
    let cluster = world.cluster.root.cluster;
    let url = world.cluster.stores[&NodeId(1)].url.clone();
    let rack = "1".into();
    let heartbeat = StoreHeartbeat {
        cluster,
        url,
        rack,
        report: world.report(NodeId(1)),
        roster_version: MapVersion(0),
        folder: None,
        has_directory: false,
    };
    let heartbeat_bytes = Encoding::Named.write(&heartbeat, Vec::new()).unwrap().len();
    let map = world.cluster.changes_since(MapVersion(u64::MAX));
    let map_bytes = Encoding::Named.write(&map, Vec::new()).unwrap().len();
    println!("a heartbeat is {heartbeat_bytes} bytes, and the whole map {map_bytes}");

    let mut stage = |name: &str, event: &dyn Fn(&mut World)| {
        event(&mut world);
        let before = world.unevenness();
        let (copies, rounds) = world.settle(POLICY);
        let after = world.unevenness();
        println!(
            "{name}: {copies} copies in {rounds} rounds; uneven by {before:.1}%, then {after:.1}%"
        );
        world.check_every_volume_is_whole_in_three_racks();
        assert!(after <= 10.0 && world.cluster.stores.len() == world.stores.len());
    };
    stage("placed at random", &|_| {});
    stage("a rack lost", &|world| world.stores.retain(|node, _| node.0 % RACKS != 0));
    stage("an empty rack added", &|world| {
        for _ in 0..stores / RACKS {
            world.add_store("new", 16 << 40);
        }
    });
    println!("the slowest plan took {:?}", std::mem::take(&mut world.slowest_plan));
    assert_eq!(world.round(POLICY), None);
    println!("a plan with nothing to do took {:?}", world.slowest_plan);
    let began = Instant::now();
    let mut edited = world.cluster.clone();
    edited.volume_mut(VolumeId(1)).unwrap().read_only = true;
    edited.settle(&world.cluster);
    assert_eq!(edited.changes_since(world.cluster.root.version).volumes.len(), 1);
    println!("an edit of one volume took {:?}", began.elapsed());
}

#[test]
fn a_store_is_waited_for_unless_it_returns_empty() {
    let patient = Policy { repair_after: Duration::from_secs(600), ..POLICY };
    let mut world = World::new(&["a", "b", "c", "a", "c"], 1 << 40);
    world.add_volume(&[0, 1, 2], GIB);
    world.stores.remove(&NodeId(2));
    assert_eq!(world.settle(patient), (0, 0));
    world.files(1).clear();
    assert_eq!((world.settle(patient).0, world.nodes_of(1)), (1, vec![0, 1, 2]));
    assert_eq!((world.settle(POLICY).0, world.nodes_of(1)), (1, vec![0, 1, 4]));
}

#[test]
fn the_only_undamaged_copy_is_not_drained_and_an_old_database_removes_nothing() {
    let mut world = World::new(&[""; 4], 1 << 40);
    world.add_volume(&[0, 1, 2, 3], GIB);
    world.cluster.store_mut(NodeId(0)).unwrap().draining = true;
    for node in 1..4 {
        world.files(node).values_mut().for_each(|it| it.damaged_needles = 1);
    }
    assert_eq!(world.settle(POLICY), (0, 0));
    for usage in world.files(1).values_mut() {
        usage.damaged_needles = 0;
    }
    world.cluster.root.stale = Some(String::new());
    assert_eq!(world.settle(POLICY), (0, 0));
    world.cluster.root.stale = None;
    world.settle(POLICY);
    assert_eq!(world.nodes_of(1), [1, 2, 3]);
}

#[test]
fn uploads_prefer_volumes_with_every_replica() {
    let mut world = World::new(&["a", "b", "b", "c"], 1 << 40);
    world.add_volume(&[0, 1, 2], GIB);
    let next = |world: &World| {
        world.with_state(POLICY, |state| {
            Some(state.next_volume()?.iter().map(|it| it.0.0).collect::<Vec<_>>())
        })
    };
    assert_eq!(next(&world), Some(vec![3, 0, 1]));
    world.add_volume(&[3, 0, 1], VOLUME_BYTES / 2);
    assert_eq!(next(&world), None);

    let targets = |world: &World| {
        world.with_state(POLICY, |state| state.targets().iter().map(|it| it.0).collect::<Vec<_>>())
    };
    assert_eq!(targets(&world), [2, 1]);
    for (down, expected) in [(3, vec![1]), (2, vec![2]), (1, vec![])] {
        world.stores.remove(&NodeId(down));
        assert_eq!(targets(&world), expected);
    }
    assert!(
        world
            .with_state(POLICY, |state| state.obstacle())
            .detail
            .contains("2 Store(s) and 1 are up")
    );
}

#[test]
fn a_move_gives_way_to_a_drain_that_needs_its_source() {
    let mut world = World::new(&[""; 4], 1 << 40);
    world.add_volume(&[0, 1, 2, 3], GIB);
    world.cluster.volume_mut(VolumeId(1)).unwrap().leaving = Some(NodeId(1));
    world.cluster.store_mut(NodeId(0)).unwrap().draining = true;
    world.settle(POLICY);
    assert_eq!(world.nodes_of(1), [1, 2, 3]);
}

#[test]
fn a_damaged_source_is_copied_without_waiting_for_a_lost_replica() {
    let mut world = World::new(&[""; 4], 1 << 40);
    world.add_volume(&[0, 1], GIB);
    for usage in world.files(0).values_mut() {
        usage.unidentified_damage = 1;
    }
    world.stores.remove(&NodeId(1));
    assert_eq!(
        world.with_state(POLICY, |state| plan(state).actions),
        [(VolumeId(1), Action::Demote(NodeId(1)))]
    );
}

#[test]
fn replicas_that_share_a_rack_are_spread_once_there_is_another() {
    let mut world = World::new(&["a", "a", "a", "b", "b"], 1 << 40);
    world.add_volume(&[0, 1, 2], 1);
    world.add_volume(&[0, 3, 4], 1);
    assert_eq!(world.settle(POLICY).0, 1, "two racks can hold three replicas only as two and one");
    world.add_store("c", 1 << 40);
    world.settle(POLICY);
    world.check_every_volume_is_whole_in_three_racks();
}

#[test]
fn a_disk_that_keeps_lagging_gets_no_more_volumes() {
    let mut world = World::new(&[""; 3], 1 << 40);
    for (id, is_another_made) in [(1, true), (2, false)] {
        world.add_volume(&[0, 1, 2], GIB);
        world
            .cluster
            .volume_mut(VolumeId(id))
            .unwrap()
            .membership
            .set_state(NodeId(0), ReplicaState::Behind);
        assert_eq!(
            world.with_state(POLICY, |state| state.next_volume().is_some()),
            is_another_made
        );
    }
}

#[test]
fn a_file_that_is_about_to_be_set_aside_does_not_strand_a_volume() {
    let mut world = World::new(&[""; 4], 1 << 40);
    world.add_volume(&[0, 1, 2], GIB);
    world.files(3).insert(VolumeId(1), Usage::default());
    assert_eq!(world.with_state(POLICY, |state| Outlook::new(state).stranded_on(NodeId(0))), None);
    world.stores.remove(&NodeId(3));
    assert_eq!(
        world.with_state(POLICY, |state| Outlook::new(state).stranded_on(NodeId(0))),
        Some(VolumeId(1))
    );
}
