//! Mishaps that keep one drive from its work, and destroy nothing that was synced.

use super::processes::{any_ending, downtime};
use crate::clients::turns::{Side, Turns};
use crate::site::{Bay, Hold, Node, Site};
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
        let _down = bring_down(node).await;
    }
    events::sleep(chance::seconds(1..=20)).await;
    let _down = if chance::percent(50) { Some(node.stop().await) } else { None };
    bay.plug(bay.drive());
}

async fn bring_down(node: &Node) -> Hold<'_> {
    if chance::percent(50) { node.stop().await } else { node.end(any_ending()) }
}

/// A machine's drives all drop off, or are all late at a start.
pub async fn take_all_away(site: &Site) {
    let node = site.node_of(any_bay(site));
    let mut bays = Vec::from_iter(site.bays.iter().chain(&site.database_bay));
    bays.retain(|bay| bay.machine == node.machine);
    // Only `serve` takes drives back while it runs, and only if it has several.
    let can_go_on = site.is_one_process() && bays.len() > 1;
    let down = if can_go_on && chance::percent(50) { None } else { Some(bring_down(node).await) };
    bays.iter().for_each(|bay| bay.unplug());
    drop(down);
    events::sleep(chance::seconds(1..=20)).await;
    for bay in bays {
        bay.plug(bay.drive());
    }
}

/// Two sets of drives, each with a copy of the log if there are two.
fn two_sets(site: &Site) -> [Vec<&Bay>; 2] {
    let mut bays = Vec::from_iter(&site.bays);
    let start = chance::index(bays.len());
    bays.rotate_left(start);
    bays.sort_by_key(|bay| !bay.has_log());
    let mut sets = [vec![bays[0]], vec![bays[1]]];
    for (place, bay) in bays.into_iter().enumerate().skip(2).filter(|_| chance::percent(60)) {
        sets[place % 2].push(bay);
    }
    sets
}

/// `serve` runs without one set and then without the other, so that each can go on alone.
pub async fn take_away_in_turn(site: &Site, turns: &Turns) {
    let node = site.head();
    let sets = two_sets(site);
    let mut down = if chance::percent(50) { Some(bring_down(node).await) } else { None };
    let last_turn = chance::one_of(&[1, 1, 2, 3]);
    for turn in 0..=last_turn {
        let away = &sets[turn % 2];
        away.iter().for_each(|bay| bay.unplug());
        drop(down.take());
        events::sleep(chance::seconds(3..=40)).await;
        if turn < last_turn || chance::percent(50) {
            down = Some(bring_down(node).await);
        }
        if turn < last_turn {
            turns.pass_to(if turn % 2 == 0 { Side::Second } else { Side::First }).await;
        }
        away.iter().for_each(|bay| bay.plug(bay.drive()));
    }
}

/// As with `dd`, while its process is stopped.
pub async fn clone_onto_another(site: &Site) {
    let bay = any_bay(site);
    let _down = site.node_of(bay).stop().await;
    bay.unplug();
    bay.plug(bay.drive().snapshot());
    downtime().await;
}
