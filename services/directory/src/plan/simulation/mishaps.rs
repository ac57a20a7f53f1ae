//! Stripes that meet more than they are made for: a bad block beside a loss, a Store that is not
//! replaced, and a witness that is behind. Orders and heartbeats are lost and delayed throughout.

use std::sync::Arc;
use std::time::Duration;

use hayloft_common::model::ids::{NodeId, VolumeId};
use hayloft_common::model::membership::ReplicaState;

use super::stripes::World;
use crate::cluster::map::{StripeRow, VolumeRow};
use crate::plan::State;
use crate::plan::outlook::Outlook;
use crate::plan::stripes::retiring::Obstacle;

const SEEDS: std::ops::Range<u64> = 0..8;

/// With one of its stripes.
fn striped(seed: u64, stores: u64, scheme: &str) -> (World, Arc<StripeRow>) {
    let mut world = World::new(seed, stores, 1, 2, 9);
    world.cluster.root.erasure = scheme.parse().ok();
    world.settle();
    world.flakiness = 0.3;
    let stripe = world.cluster.volumes.values().find_map(VolumeRow::led_stripe).unwrap().clone();
    (world, stripe)
}

fn holder(stripe: &StripeRow, slot: usize) -> NodeId {
    stripe.holders[slot].unwrap()
}

fn has_parity_of(world: &World, stripe: &StripeRow) -> bool {
    world.stores.0.values().flat_map(|it| it.parity.keys()).any(|&(id, _)| id == stripe.stripe.id)
}

fn with_outlook<T>(world: &World, look: impl FnOnce(&Outlook<'_>) -> T) -> T {
    let observed = world.observe();
    look(&Outlook::new(&State::new(&world.cluster, &observed, world.policy)))
}

/// Its margin is no longer the planner's to keep.
fn write_off(world: &mut World, id: VolumeId) {
    world.edit(|cluster| cluster.volume_mut(id).unwrap().membership.replicas.clear());
    world.margins.remove(&id);
}

#[test]
fn a_bad_block_beside_a_loss_leaves_every_volume_protected() {
    for seed in SEEDS {
        let (stores, scheme, losses) = [(3, "2+1", 1), (6, "4+2", 2)][seed as usize % 2];
        let (mut world, stripe) = striped(seed, stores, scheme);
        let first_row = world.stores.0.get_mut(&stripe.parity_holders()[0].unwrap()).unwrap();
        first_row.rotten.insert((stripe.stripe.id, 0));
        world.replace_store(holder(&stripe, 0));
        if losses == 2 {
            // The volumes that wait for a stripe have only two replicas.
            world
                .stores
                .0
                .get_mut(&holder(&stripe, 1))
                .unwrap()
                .files
                .remove(&stripe.stripe.volumes[1]);
            world.margins = world.stores.margins(&world.cluster);
        }
        world.settle();
        for id in &stripe.stripe.volumes {
            assert!(world.margins[id] >= losses, "seed {seed}: {:?}", world.cluster.volumes[id]);
        }
        assert!(has_parity_of(&world, &stripe), "seed {seed}: the lost Store may yet return");

        // The damaged photos are purged.
        for file in world.stores.0.values_mut().flat_map(|store| store.files.values_mut()) {
            file.damaged_needles = 0;
        }
        world.settle();
        world.check_at_rest();
    }
}

#[test]
fn stripes_are_made_again_on_the_stores_that_are_left() {
    for seed in SEEDS {
        let (stores, old, new) =
            [(4, "3+1", "2+1"), (4, "2+2", "2+1"), (6, "4+2", "3+2"), (3, "2+1", "off")]
                [seed as usize % 4];
        let (mut world, stripe) = striped(seed, stores, old);
        let slot = world.random.usize(..stripe.holders.len());
        world.lose_store(holder(&stripe, slot));
        world.settle();
        world.cluster.root.erasure = new.parse().ok();
        world.settle();
        world.check_at_rest();
    }
}

#[test]
fn so_are_those_that_were_not_finished_when_the_store_was_lost() {
    for rounds in 1..12 {
        let mut world = World::new(rounds, 4, 1, 2, 6);
        world.cluster.root.erasure = "3+1".parse().ok();
        for _ in 0..rounds {
            _ = world.round();
        }
        let node = *world.random.choice(world.stores.0.keys()).unwrap();
        world.lose_store(node);
        world.cluster.root.erasure = "2+1".parse().ok();
        world.settle();
        world.check_at_rest();
    }
}

#[test]
fn parity_that_is_left_over_keeps_no_member_from_being_rebuilt() {
    let (mut world, old) = striped(0, 4, "3+1");
    let key = (old.stripe.id, 0);
    let layout = world.stores.0[&holder(&old, 3)].parity[&key].clone();
    world.cluster.root.erasure = "2+1".parse().ok();
    world.settle();
    let id = old.stripe.volumes[0];
    let new = world.cluster.volumes[&id].stripe.clone().unwrap();
    world.stores.0.get_mut(&holder(&new, 2)).unwrap().parity.insert(key, layout);
    world.replace_store(holder(&new, new.stripe.place_of(id).unwrap()));
    world.settle();
    world.check_at_rest();
}

#[test]
fn a_stripe_that_is_not_made_again_has_a_reason() {
    let (mut world, stripe) = striped(0, 4, "3+1");
    world.policy.repair_after = Duration::MAX;
    world.lose_store(holder(&stripe, 0));
    world.cluster.root.erasure = "2+1".parse().ok();
    let obstacle = |world: &mut World| {
        world.settle();
        let row = world.cluster.volumes[&stripe.stripe.volumes[0]].stripe.clone().unwrap();
        with_outlook(world, |outlook| outlook.obstacle_to_retiring(&row))
    };
    assert_eq!(obstacle(&mut world), Some(Obstacle::AwaitedStore));
    world.policy.repair_after = Duration::ZERO;
    world.policy.replicas = 4;
    assert!(matches!(obstacle(&mut world), Some(Obstacle::NoPlace { copies: 4, .. })));
}

#[test]
fn a_write_off_ends_nothing_that_can_be_decoded() {
    for seed in SEEDS {
        let (mut world, stripe) = striped(seed, 3, "2+1");
        let id = stripe.stripe.volumes[0];
        let witness = holder(&stripe, 2);
        world.edit(|cluster| {
            cluster.volume_mut(id).unwrap().membership.set_state(witness, ReplicaState::Behind)
        });
        world.replace_store(holder(&stripe, 0));
        let rescuers =
            |world: &World| with_outlook(world, |it| it.rescuers(&world.cluster.volumes[&id]));
        assert_eq!(rescuers(&world), [witness]);
        // An operator can get ahead of the planner only while the witness's Store is away.
        let is_patient = seed % 2 == 0;
        if is_patient {
            world.settle();
            assert_eq!(rescuers(&world), []);
        }
        write_off(&mut world, id);
        assert!(!with_outlook(&world, |it| it.is_whole(&world.cluster.volumes[&id])));
        world.settle();
        let store = &world.stores.0[&witness];
        assert!(!has_parity_of(&world, &stripe), "seed {seed}");
        assert_eq!(store.written_off[&id].is_witness(), !is_patient, "seed {seed}");
        assert_eq!(store.parity_set_aside.is_empty(), is_patient, "seed {seed}");
    }
}

/// A purge can make a copy that was taken needle by needle flawless, and it still cannot stand in for the member.
#[test]
fn a_copy_without_the_sealed_bytes_does_not_make_a_stripe_mendable() {
    let (mut world, stripe) = striped(0, 3, "2+1");
    let id = stripe.stripe.volumes[0];
    let spare = stripe.parity_holders()[0].unwrap();
    world.edit(|cluster| {
        let replicas = cluster.volume_mut(id).unwrap().membership.replicas.iter_mut();
        for replica in replicas {
            replica.is_witness = false;
        }
    });
    let store = world.stores.0.get_mut(&spare).unwrap();
    store.parity.clear();
    store.files.get_mut(&id).unwrap().sealed = None;
    let is_broken = |world: &World| with_outlook(world, |it| it.survey(&stripe).is_broken());
    assert!(!is_broken(&world));

    let member = world.stores.0.get_mut(&holder(&stripe, 0)).unwrap().files.get_mut(&id).unwrap();
    member.sealed.as_mut().unwrap().rotten_segments = 1;
    assert!(is_broken(&world));
}
