//! Stripes through losses, purges, changes of scheme and old databases. No step of the planner may
//! leave a volume able to take fewer losses than before, unless it can still take those promised.

use std::collections::BTreeMap;
use std::collections::BTreeSet;
use std::time::Duration;
use std::time::Instant;

use fastrand::Rng;
use hayloft_common::model::ids::Epoch;
use hayloft_common::model::ids::NodeId;
use hayloft_common::model::ids::VolumeId;
use hayloft_common::model::membership::Membership;
use hayloft_common::model::membership::Replica;
use hayloft_common::model::membership::ReplicaState;
use hayloft_common::model::stripe::Erasure;
use hayloft_common::protocol::stripes::Order;

use super::stores::{File, Store, Stores, VOLUME_BYTES};
use crate::cluster::map::Cluster;
use crate::cluster::map::Phase;
use crate::cluster::map::StoreRow;
use crate::cluster::map::VolumeRow;
use crate::cluster::observed::Observed;
use crate::plan::{Action, Policy, State, heartbeat_reply, plan};

const ROUNDS_MAX: usize = 3000;

pub struct World {
    pub cluster: Cluster,
    pub stores: Stores,
    pub policy: Policy,
    pub random: Rng,
    /// The share of orders, heartbeats and catching up that does not happen in a round.
    pub flakiness: f32,
    /// Orders that are still on their way.
    delayed: Vec<(VolumeId, NodeId, Epoch, Order)>,
    pub margins: BTreeMap<VolumeId, i32>,
    /// What each volume has been able to take in a stripe, or else by its replicas.
    promised: BTreeMap<VolumeId, i32>,
    slowest_plan: Duration,
}

impl World {
    pub fn new(seed: u64, stores: u64, racks: u64, replicas: usize, volumes: u32) -> Self {
        let policy = Policy {
            replicas,
            min_replicas: 1,
            repair_after: Duration::ZERO,
            warm_after: Duration::ZERO,
            erase_within: Duration::ZERO,
        };
        let mut world = Self {
            cluster: Cluster::empty(),
            stores: Stores::default(),
            policy,
            random: Rng::with_seed(seed),
            flakiness: 0.0,
            delayed: Default::default(),
            margins: Default::default(),
            promised: Default::default(),
            slowest_plan: Default::default(),
        };
        let nodes: Vec<NodeId> =
            (0..stores).map(|number| world.add_store((number % racks).to_string())).collect();
        for id in (1..=volumes).map(VolumeId) {
            let first = world.random.usize(..nodes.len());
            let replicas = (first..first + replicas)
                .map(|at| Replica::new(nodes[at % nodes.len()], ReplicaState::InSync))
                .collect();
            let membership = Membership {
                epoch: Epoch(1),
                capacity_bytes: VOLUME_BYTES,
                read_only: false,
                min_replicas: 1,
                replicas,
            };
            for node in membership.nodes() {
                let _ = world
                    .stores
                    .0
                    .get_mut(&node)
                    .unwrap()
                    .files
                    .insert(id, File::new(membership.clone()));
            }
            world.cluster.volumes.insert(id, VolumeRow::new(id, membership));
        }
        world.cluster.settle(&Cluster::empty());
        world
    }

    fn add_store(&mut self, rack: String) -> NodeId {
        let id = NodeId(self.random.u64(..));
        self.cluster
            .stores_mut()
            .insert(id, StoreRow { url: id.to_string(), rack, ..StoreRow::new(id) });
        self.stores.0.insert(id, Default::default());
        id
    }

    pub fn replace_store(&mut self, node: NodeId) {
        self.lose_store(node);
        self.add_store(self.cluster.stores[&node].rack.clone());
    }

    pub fn lose_store(&mut self, node: NodeId) {
        // An order that is still on its way was decided before the loss, and may rightly use up the margin.
        self.delayed.clear();
        self.stores.0.remove(&node);
        self.margins = self.stores.margins(&self.cluster);
    }

    fn happens(&mut self) -> bool {
        self.random.f32() >= self.flakiness
    }

    #[track_caller]
    fn judge(&mut self, after: &str) {
        let margins = self.stores.margins(&self.cluster);
        let by_replicas = self.policy.replicas as i32 - 1;
        for (id, &before) in &self.margins {
            let is_off = self.cluster.root.erasure == Some(Erasure::Off);
            let promised = self.promised.entry(*id).or_insert(by_replicas);
            let stripe =
                self.cluster.volumes[id].built_stripe().map(|it| it.stripe.parity_rows.into());
            *promised = if is_off {
                stripe.unwrap_or(*promised).min(by_replicas).min(*promised)
            } else {
                stripe.unwrap_or(*promised)
            };
            assert!(
                margins[id] >= before.min(*promised),
                "volume {id} fell from {before} to {} after {after}",
                margins[id]
            );
        }
        self.margins = margins;
    }

    pub fn edit(&mut self, change: impl FnOnce(&mut Cluster)) {
        let before = self.cluster.clone();
        change(&mut self.cluster);
        self.cluster.settle(&before);
    }

    pub fn observe(&self) -> Observed {
        let mut observed = Observed::new();
        for &node in self.stores.0.keys() {
            observed.hear_store(self.stores.report(node).into());
        }
        observed
    }

    /// Says whether anything was left to do.
    pub fn round(&mut self) -> bool {
        let observed = self.observe();
        let before = self.cluster.clone();
        let began = Instant::now();
        let plan = plan(&State::new(&before, &observed, self.policy));
        self.slowest_plan = self.slowest_plan.max(began.elapsed());
        self.edit(|cluster| plan.apply(&before, cluster));

        let unchanged = plan.orders.iter().filter(|it| {
            self.cluster.volumes[&it.0].membership == before.volumes[&it.0].membership
        });
        self.delayed.extend(unchanged.map(|(id, node, order)| {
            (*id, *node, before.volumes[id].membership.epoch, order.clone())
        }));
        let mut is_busy = !plan.is_empty() || !self.delayed.is_empty();
        for (id, node, epoch, order) in std::mem::take(&mut self.delayed) {
            match (self.happens(), self.random.bool()) {
                (true, _) => _ = self.stores.obey(id, node, epoch, order.clone()),
                (false, true) => self.delayed.push((id, node, epoch, order.clone())),
                (false, false) => {}
            }
            if self.flakiness > 0.0 {
                self.judge(&format!("{order:?} on {node}"));
            }
        }
        for &(id, action) in &plan.actions {
            if let Action::Create((node, _)) = action {
                let file = File::new(self.cluster.volumes[&id].membership.clone());
                self.stores.0.get_mut(&node).unwrap().files.entry(id).or_insert(file);
            }
        }
        is_busy |= self.exchange_heartbeats(&observed) | self.catch_up();
        self.judge("a round");
        is_busy
    }

    fn exchange_heartbeats(&mut self, observed: &Observed) -> bool {
        let cluster = self.cluster.clone();
        let mut is_busy = false;
        let state = State::new(&cluster, observed, self.policy);
        for (&node, latest) in &observed.stores {
            let reply = heartbeat_reply(&state, &latest.message, latest.message.volumes.iter());
            is_busy |= !reply.memberships.is_empty() || !reply.removed.is_empty();
            if self.happens() {
                let Store { files, written_off, .. } = self.stores.0.get_mut(&node).unwrap();
                for (id, membership) in reply.memberships {
                    files.get_mut(&id).unwrap().membership = membership;
                }
                for (id, epoch) in reply.removed {
                    if files[&id].membership.epoch < epoch {
                        let file = files.remove_entry(&id);
                        written_off.extend(file.filter(|_| reply.written_off.contains(&id)));
                    }
                }
            }
        }
        is_busy
    }

    fn catch_up(&mut self) -> bool {
        let before = self.cluster.clone();
        let behind = before.volumes.values().flat_map(|row| {
            row.membership
                .replicas
                .iter()
                .filter(|it| it.state != ReplicaState::InSync)
                .map(move |it| (row.id, it.node))
        });
        let mut is_busy = false;
        for (id, node) in behind {
            let mut in_sync = before.volumes[&id].membership.in_sync();
            let can_catch_up = in_sync.any(|source| self.stores.file(source, id).is_some())
                && self.stores.file(node, id).is_some();
            if can_catch_up && self.happens() {
                self.cluster
                    .volume_mut(id)
                    .unwrap()
                    .membership
                    .set_state(node, ReplicaState::InSync);
            }
            is_busy |= can_catch_up;
        }
        self.cluster.settle(&before);
        is_busy
    }

    #[track_caller]
    pub fn settle(&mut self) -> usize {
        (0..ROUNDS_MAX).find(|_| !self.round()).unwrap_or_else(|| {
            let next = plan(&State::new(&self.cluster, &self.observe(), self.policy));
            panic!("the planner never comes to rest, and its next step is {next:?}")
        })
    }

    /// As the Stores' reports would correct it.
    fn restore(&mut self, old: &Cluster) {
        let now = std::mem::replace(&mut self.cluster, old.clone());
        self.cluster.stores = now.stores;
        self.cluster.root = now.root;
        let files = Vec::from_iter(self.stores.0.values().flat_map(|it| it.files.clone()));
        self.edit(|cluster| {
            cluster.root.stale = Some(String::new());
            for (id, file) in files {
                if file.membership.epoch > cluster.volumes[&id].membership.epoch {
                    cluster.volumes.insert(id, cluster.volumes[&id].on_word_of(file.membership));
                }
            }
        });
        self.margins = self.stores.margins(&self.cluster);
        // Only the map knew how many copies a volume was to keep between two stripes.
        self.promised.retain(|id, _| self.cluster.volumes[id].has_witnesses());
        for _ in 0..self.random.usize(..5) {
            let _ = self.round();
        }
        self.cluster.root.stale = None;
    }

    /// Nothing is missing, and nothing is left over.
    #[track_caller]
    pub fn check_at_rest(&self) {
        let rows = || self.cluster.volumes.values();
        let stripes: Vec<_> = rows().filter_map(VolumeRow::led_stripe).collect();
        let unstriped: Vec<_> = rows().filter(|row| row.stripe.is_none()).collect();
        let scheme = self.cluster.root.erasure.and_then(Erasure::scheme);
        assert!(
            stripes.iter().all(|it| it.phase == Phase::Built && Some(it.stripe.scheme()) == scheme),
            "{scheme:?}: {stripes:?}"
        );
        assert!(
            scheme.is_none_or(|scheme| unstriped.len() < scheme.members.into()),
            "{unstriped:?}"
        );
        for row in rows() {
            let wanted = row
                .stripe
                .as_ref()
                .map_or(self.policy.replicas as i32 - 1, |it| it.stripe.parity_rows.into());
            assert!(self.margins[&row.id] >= wanted, "{row:?}");
        }
        let wanted: usize = stripes
            .iter()
            .map(|it| it.holders.len())
            .chain(unstriped.iter().map(|row| row.membership.replicas.len()))
            .sum();
        assert_eq!(
            self.stores.0.keys().map(|&node| self.stores.count_on(node)).sum::<usize>(),
            wanted
        );
        let files = || self.stores.0.values().flat_map(|store| &store.files);
        assert!(
            files().all(
                |(id, file)| file.sealed.is_some() == self.cluster.volumes[id].stripe.is_some()
            )
        );
        assert!(files().all(|(_, file)| {
            file.sealed.as_ref().is_none_or(|it| {
                it.pledges.len() == usize::from(!it.is_witness)
                    && (it.is_witness || file.dead_bytes == 0)
            })
        }));
    }
}

fn live(seed: u64) {
    let schemes = ["2+1", "4+2", "3+2", "off"].map(|text| text.parse().ok());
    let (stores, racks) = [(3, 1), (6, 1), (7, 7), (9, 3)][seed as usize % 4];
    let mut world = World::new(seed, stores, racks, 2 + (seed / 4 % 2) as usize, 13);
    let schemes = if stores == 3 { vec![schemes[0], schemes[3]] } else { schemes.to_vec() };
    world.flakiness = 0.3;
    world.cluster.root.erasure = schemes[0];
    let mut snapshot = world.cluster.clone();
    for _ in 0..25 {
        let node = *world.random.choice(world.stores.0.keys()).unwrap();
        match world.random.u8(..6) {
            0 => world.cluster.root.erasure = *world.random.choice(&schemes).unwrap(),
            1 | 2 if world.margins.values().all(|&margin| margin > 0) && world.is_all_in_sync() => {
                world.replace_store(node)
            }
            3 => {
                let files = &mut world.stores.0.get_mut(&node).unwrap().files;
                for it in files.values_mut().filter(|it| it.sealed.is_some()) {
                    it.dead_bytes = 1;
                }
            }
            4 => snapshot = world.cluster.clone(),
            5 => world.restore(&snapshot),
            _ => {}
        }
        for _ in 0..world.random.usize(..25) {
            let _ = world.round();
        }
    }
    world.settle();
    world.check_at_rest();
}

impl World {
    /// A replica that is behind does not count toward what a volume can lose.
    fn is_all_in_sync(&self) -> bool {
        let is_there = |row: &VolumeRow| {
            row.membership
                .in_sync()
                .filter(|node| {
                    self.stores.0.get(node).is_some_and(|it| it.files.contains_key(&row.id))
                })
                .count()
                > 1
        };
        self.cluster.volumes.values().all(is_there)
    }
}

/// `HAYLOFT_SEEDS=FIRST..END` picks other seeds than the usual.
#[test]
fn no_step_lowers_what_a_volume_can_lose() {
    let seeds = std::env::var("HAYLOFT_SEEDS").unwrap_or("0..24".into());
    let (first, end) = seeds.split_once("..").expect("HAYLOFT_SEEDS is FIRST..END");
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        assert!(
            std::panic::catch_unwind(|| live(seed)).is_ok(),
            "replay it with HAYLOFT_SEEDS={seed}..{}",
            seed + 1
        );
    }
}

/// `HAYLOFT_STORES` sets the size. Each Store has 20 volumes' worth of photos.
#[test]
fn wide_stripes_outlast_four_racks() {
    let stores: u64 = std::env::var("HAYLOFT_STORES").map_or(40, |count| count.parse().unwrap());
    let mut world = World::new(1, stores, 20, 3, stores as u32 * 20);
    world.cluster.root.erasure = "10+4".parse().ok();
    let mut stage = |name: &str, event: &dyn Fn(&mut World)| {
        event(&mut world);
        let rounds = world.settle();
        world.check_at_rest();
        for row in world.cluster.volumes.values().filter_map(VolumeRow::led_stripe) {
            assert_eq!(
                BTreeSet::from_iter(
                    row.holders.iter().flatten().map(|node| &world.cluster.stores[node].rack)
                )
                .len(),
                14
            );
        }
        let counts = Vec::from_iter(world.stores.0.keys().map(|&node| world.stores.count_on(node)));
        let fewest = *counts.iter().min().unwrap();
        let most = *counts.iter().max().unwrap();
        println!(
            "{name}: {rounds} rounds, the slowest {:?}; {fewest} to {most} files on a Store",
            std::mem::take(&mut world.slowest_plan)
        );
        assert!(most - fewest <= 4);
    };
    stage("striped", &|_| {});
    stage("four racks replaced", &|world| {
        let lost = world
            .cluster
            .stores
            .values()
            .filter(|it| ["0", "1", "2", "3"].contains(&&*it.rack))
            .map(|it| (it.id, it.rack.clone()));
        for (node, rack) in lost.collect::<Vec<_>>() {
            world.stores.0.remove(&node);
            world.add_store(rack);
        }
        world.margins = world.stores.margins(&world.cluster);
    });
    stage("at rest", &|_| {});
}
