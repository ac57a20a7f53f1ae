//! Mishaps that keep one drive from its work, and destroy nothing that was synced.

use super::processes::{any_ending, downtime};
use crate::site::{Bay, Site};
use crate::world::disk::Condition;
use crate::world::{chance, events};

/// A Directory's too.
fn any_bay(site: &Site) -> &Bay {
    site.database_bay.as_ref().filter(|_| chance::percent(25)).unwrap_or_else(|| site.any_bay())
}

async fn for_a_while(bay: &Bay, condition: Condition) {
    bay.note(&format!("is {condition:?}"));
    bay.drive().set_condition(condition);
    events::sleep(chance::seconds(1..=40)).await;
    bay.drive().set_condition(Condition::Sound);
}

pub async fn fail_syncs(site: &Site) {
    for_a_while(any_bay(site), Condition::FailingSyncs(chance::one_of(&[5, 30, 100]))).await;
}

pub async fn fill(site: &Site) {
    for_a_while(any_bay(site), Condition::Full).await;
}

pub async fn hang(site: &Site) {
    for_a_while(any_bay(site), Condition::Hung).await;
}

/// It is pulled while Hayloft runs or is stopped, misses any number of runs, and comes back late or in time.
pub async fn take_away(site: &Site) {
    let bay = site.any_bay();
    let node = site.node_of(bay);
    let down = if chance::percent(50) { Some(node.stop().await) } else { None };
    bay.unplug();
    drop(down);
    for _ in 0..chance::number(0..=3) {
        events::sleep(chance::seconds(1..=20)).await;
        let _down = if chance::percent(50) { node.stop().await } else { node.end(any_ending()) };
    }
    events::sleep(chance::seconds(1..=20)).await;
    let _down = if chance::percent(50) { Some(node.stop().await) } else { None };
    bay.plug(bay.drive());
}

/// As with `dd`, while its process is stopped.
pub async fn clone_onto_another(site: &Site) {
    let bay = any_bay(site);
    let _down = site.node_of(bay).stop().await;
    bay.unplug();
    bay.plug(bay.drive().snapshot());
    downtime().await;
}
