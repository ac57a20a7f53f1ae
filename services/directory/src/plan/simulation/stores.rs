//! Stores that carry out every order on stripes as blindly as real ones, with files that have no bytes.

use std::collections::BTreeMap;
use std::collections::BTreeSet;
use std::sync::Arc;

use hayloft_common::model::format::Format;
use hayloft_common::model::ids::DiskId;
use hayloft_common::model::ids::Epoch;
use hayloft_common::model::ids::NodeId;
use hayloft_common::model::ids::StripeId;
use hayloft_common::model::ids::VolumeId;
use hayloft_common::model::ids::random_u64;
use hayloft_common::model::membership::Membership;
use hayloft_common::model::stripe::Layout;
use hayloft_common::model::stripe::Seal;
use hayloft_common::model::stripe::SealReport;
use hayloft_common::model::stripe::SealedBody;
use hayloft_common::model::stripe::Stripe;
use hayloft_common::model::units::GIB;
use hayloft_common::model::usage::Usage;
use hayloft_common::protocol::store::DiskReport;
use hayloft_common::protocol::store::StoreReport;
use hayloft_common::protocol::store::VolumeReport;
use hayloft_common::protocol::stripes::Order;
use hayloft_common::protocol::stripes::ParityReport;
use hayloft_common::protocol::stripes::Sources;
use hayloft_common::protocol::stripes::StripingReport;
use hayloft_common::protocol::stripes::Work;

use crate::cluster::map::Cluster;

pub const VOLUME_BYTES: u64 = 32 * GIB;
const DISK_BYTES: u64 = 16 << 40;

#[derive(Clone)]
pub struct File {
    pub membership: Membership,
    pub sealed: Option<SealReport>,
    pub dead_bytes: u64,
    pub damaged_needles: u64,
}

impl File {
    pub fn new(membership: Membership) -> Self {
        Self { membership, sealed: None, dead_bytes: 0, damaged_needles: 0 }
    }

    pub fn is_witness(&self) -> bool {
        self.sealed.as_ref().is_some_and(|it| it.is_witness)
    }

    pub fn body_in(&self, stripe: StripeId) -> Option<SealedBody> {
        self.sealed.as_ref()?.body_in(stripe)
    }

    fn seal(&mut self, seal: Seal, is_witness: bool, pledges: Vec<(Stripe, SealedBody)>) {
        self.sealed =
            Some(SealReport { seal, is_witness, pledges, dead_bytes: None, rotten_segments: 0 });
    }
}

#[derive(Default)]
pub struct Store {
    pub files: BTreeMap<VolumeId, File>,
    pub parity: BTreeMap<(StripeId, u8), Arc<Layout>>,
    /// Its parity files that have a bad block, all at one offset. No scrub has found it.
    pub rotten: BTreeSet<(StripeId, u8)>,
    pub written_off: BTreeMap<VolumeId, File>,
    pub parity_set_aside: Vec<StripeId>,
}

#[derive(Default)]
pub struct Stores(pub BTreeMap<NodeId, Store>);

impl Stores {
    pub fn report(&self, node: NodeId) -> StoreReport {
        let store = &self.0[&node];
        let disk = DiskId(node.0);
        let describe = |(&id, file): (&VolumeId, &File)| {
            let dead_bytes =
                file.sealed.as_ref().filter(|it| it.pledges.len() == 1).map(|_| file.dead_bytes);
            let sealed = file.sealed.clone().map(|it| Arc::new(SealReport { dead_bytes, ..it }));
            let usage = Usage {
                epoch: file.membership.epoch,
                bytes: VOLUME_BYTES,
                needles: 1,
                damaged_needles: file.damaged_needles,
                ..Usage::default()
            };
            VolumeReport {
                id,
                disk,
                usage,
                is_open: true,
                failure: None,
                position: None,
                is_unverified: false,
                sealed,
            }
        };
        let parity = store.parity.iter().map(|(&(_, row), layout)| ParityReport {
            layout: layout.clone(),
            row,
            disk,
            bytes: VOLUME_BYTES,
            rotten_segments: 0,
        });
        let free_bytes = DISK_BYTES.saturating_sub(self.count_on(node) as u64 * VOLUME_BYTES);
        StoreReport {
            node,
            run: Default::default(),
            sequence: Default::default(),
            set_aside: Default::default(),
            kept_files: Vec::new(),
            readable_format: Format::LATEST,
            log: None,
            revision: Default::default(),
            jobs: Default::default(),
            clock: Default::default(),
            given_folders: Vec::new(),
            disks: vec![DiskReport {
                total_bytes: DISK_BYTES,
                free_bytes,
                has_room: true,
                ..DiskReport::of(disk, "/data".as_ref(), None)
            }],
            volumes: store.files.iter().map(describe).collect(),
            striping: StripingReport {
                parity: parity.collect(),
                compact_at_percent: 30,
                ..StripingReport::default()
            },
        }
    }

    /// Its files that take a volume's room.
    pub fn count_on(&self, node: NodeId) -> usize {
        self.0[&node].files.values().filter(|it| !it.is_witness()).count()
            + self.0[&node].parity.len()
    }

    pub fn file(&mut self, node: NodeId, volume: VolumeId) -> Option<&mut File> {
        self.0.get_mut(&node)?.files.get_mut(&volume)
    }

    fn has_body(&self, Sources { layout, copies, .. }: &Sources, place: usize) -> bool {
        let body = |node| {
            self.0.get(node)?.files.get(&layout.stripe.volumes[place])?.body_in(layout.stripe.id)
        };
        copies[place].iter().any(|node| body(node) == Some(layout.bodies[place]))
    }

    fn can_decode(&self, sources: &Sources) -> bool {
        self.has_k_files(sources, |store, row| !store.rotten.contains(&row))
    }

    fn has_k_files(&self, sources: &Sources, counts: fn(&Store, (StripeId, u8)) -> bool) -> bool {
        let Sources { layout, parity, .. } = sources;
        let has_row = |&row: &u8| {
            parity
                .iter()
                .filter_map(|node| self.0.get(node))
                .filter(|store| counts(store, (layout.stripe.id, row)))
                .filter_map(|store| store.parity.get(&(layout.stripe.id, row)))
                .any(|it| **it == *layout)
        };
        let members =
            (0..layout.bodies.len()).filter(|&place| self.has_body(sources, place)).count();
        members + (0..layout.stripe.parity_rows).filter(has_row).count() >= layout.bodies.len()
    }

    /// `None` if a real Store would refuse it, or fail.
    pub fn obey(
        &mut self,
        volume: VolumeId,
        node: NodeId,
        epoch: Epoch,
        order: Order,
    ) -> Option<()> {
        let is_current = |file: &&mut File| file.membership.epoch == epoch;
        let needed_index = match &order {
            Order::CreateWitness { seal, .. } | Order::BecomeWitness(seal) => Some(*seal),
            Order::Begin(Work::Fill { sources, .. }) => {
                Some(sources.layout.bodies[sources.layout.stripe.place_of(volume)?].seal)
            }
            _ => None,
        };
        let mut seals =
            self.0.values().filter_map(|store| store.files.get(&volume)?.sealed.as_ref());
        needed_index
            .is_none_or(|seal| {
                seals.any(|it| it.seal == seal && (it.is_witness || !it.pledges.is_empty()))
            })
            .then_some(())?;
        match order {
            Order::Begin(Work::Pledge(stripe)) => {
                let file = self
                    .file(node, volume)
                    .filter(|it| !it.is_witness() && it.body_in(stripe.id).is_none())?;
                let (seal, mut pledges) =
                    file.sealed.take().map_or(
                        (Seal { salt: random_u64(), bytes: VOLUME_BYTES }, Vec::new()),
                        |it| (it.seal, it.pledges),
                    );
                pledges.push((stripe, SealedBody { seal, digest: random_u64() }));
                file.seal(seal, false, pledges);
                file.dead_bytes = 0;
            }
            Order::Begin(Work::Encode { sources, targets }) => {
                self.can_decode(&sources).then_some(())?;
                let layout = Arc::new(sources.layout);
                for target in targets {
                    self.0
                        .get_mut(&target.node)?
                        .parity
                        .entry((layout.stripe.id, target.row))
                        .or_insert(layout.clone());
                }
            }
            Order::Begin(Work::Fill { sources, may_salvage, .. }) => {
                let place = sources.layout.stripe.place_of(volume)?;
                let is_exact = self.has_body(&sources, place) || self.can_decode(&sources);
                (is_exact || may_salvage && self.has_k_files(&sources, |_, _| true))
                    .then_some(())?;
                let body = sources.layout.bodies[place];
                let file = self
                    .file(node, volume)
                    .filter(|it| it.body_in(sources.layout.stripe.id) != Some(body))?;
                let pledges = Vec::from_iter(is_exact.then_some((sources.layout.stripe, body)));
                file.seal(body.seal, false, pledges);
                file.damaged_needles = (!is_exact).into();
            }
            Order::Begin(Work::Relocate(_)) => unreachable!("each Store has one disk"),
            Order::CreateWitness { seal, membership, .. } => {
                let mut file = File::new(membership);
                file.seal(seal, true, Vec::new());
                self.0.get_mut(&node)?.files.entry(volume).or_insert(file);
            }
            Order::BecomeWitness(seal) => {
                self.file(node, volume).filter(is_current)?.seal(seal, true, Vec::new())
            }
            Order::Release(stripe) => {
                let file = self.file(node, volume).filter(is_current)?;
                let pledges = &mut file.sealed.as_mut()?.pledges;
                (pledges.len() > 1 || file.membership.witnesses().next().is_none())
                    .then(|| pledges.retain(|it| it.0.id != stripe))?;
            }
            Order::Unseal => {
                _ = self
                    .file(node, volume)
                    .filter(is_current)?
                    .sealed
                    .take_if(|it| !it.is_witness && it.pledges.is_empty())
            }
            Order::DropParity { stripe, row, written_off } => {
                self.file(node, volume)
                    .is_none_or(|it| it.membership.epoch <= epoch)
                    .then_some(())?;
                let store = self.0.get_mut(&node)?;
                store.parity.remove(&(stripe, row))?;
                let has_copy = |id| store.written_off.get(id).is_some_and(|it| !it.is_witness());
                if !written_off.iter().all(has_copy) {
                    store.parity_set_aside.push(stripe);
                }
            }
        }
        Some(())
    }

    /// How many Stores each volume can lose, whichever they are, by the files that the map keeps.
    pub fn margins(&self, cluster: &Cluster) -> BTreeMap<VolumeId, i32> {
        let mut slots: BTreeMap<StripeId, (&Layout, Vec<Vec<NodeId>>)> = BTreeMap::new();
        let mut copies = BTreeMap::<VolumeId, i32>::new();
        let mut fates = BTreeMap::<VolumeId, i32>::new();
        for (&node, store) in &self.0 {
            for (&(id, row), layout) in &store.parity {
                let (_, holders) = slots
                    .entry(id)
                    .or_insert_with(|| (layout, vec![Vec::new(); layout.stripe.scheme().width()]));
                holders[layout.bodies.len() + usize::from(row)].push(node);
            }
        }
        for (&node, store) in &self.0 {
            for (&id, file) in store
                .files
                .iter()
                .filter(|(id, _)| cluster.volumes[id].membership.replica(node).is_some())
            {
                *copies.entry(id).or_default() += i32::from(!file.is_witness());
                *fates.entry(id).or_default() += 1;
                for (stripe, body) in file.sealed.iter().flat_map(|it| &it.pledges) {
                    let place = stripe.place_of(id).unwrap();
                    if let Some(it) =
                        slots.get_mut(&stripe.id).filter(|it| it.0.bodies[place] == *body)
                    {
                        it.1[place].push(node);
                    }
                }
            }
        }
        let mut margins: BTreeMap<VolumeId, i32> =
            copies.into_iter().map(|(id, count)| (id, count - 1)).collect();
        for (layout, holders) in slots.values() {
            let mut matched = BTreeMap::new();
            let files = (0..holders.len())
                .filter(|&slot| match_up(slot, holders, &mut matched, &mut BTreeSet::new()))
                .count();
            for id in &layout.stripe.volumes {
                let by_stripe = (files as i32 - layout.bodies.len() as i32)
                    .min(fates.get(id).unwrap_or(&0) - 1);
                margins.entry(*id).and_modify(|margin| *margin = by_stripe.max(*margin));
            }
        }
        margins
    }
}

/// Finds the slot a Store of its own, moving others' if need be.
fn match_up(
    slot: usize,
    holders: &[Vec<NodeId>],
    matched: &mut BTreeMap<NodeId, usize>,
    tried: &mut BTreeSet<NodeId>,
) -> bool {
    holders[slot].iter().any(|&node| {
        let is_free = tried.insert(node)
            && matched
                .get(&node)
                .copied()
                .is_none_or(|other| match_up(other, holders, matched, tried));
        is_free.then(|| matched.insert(node, slot)).is_some()
    })
}
