//! Faults of processes and their clocks.

use std::time::Duration;

use crate::site::{Duty, Node, Site};
use crate::world::clock::Skew;
use crate::world::machine::Ending;
use crate::world::{chance, events, trace};

const DAY_MILLIS: i64 = 86_400_000;

pub fn any_ending() -> Ending {
    chance::one_of(&[Ending::Kill, Ending::PowerCut])
}

pub async fn downtime() {
    let is_long = chance::percent(30);
    events::sleep(chance::seconds(if is_long { 5..=45 } else { 0..=2 })).await;
}

pub async fn crash(node: &Node) {
    let _down = node.end(any_ending());
    downtime().await;
}

/// Several in a row, so that some strike while the one before is being recovered from.
pub async fn crash_amid_file_work(site: &Site) {
    let machine = site.any_bay().machine;
    let machine = if chance::percent(30) { site.head().machine } else { machine };
    for _ in 0..chance::number(1..=4) {
        machine.end_after_changes(chance::number(0..=60) as u32, any_ending());
        events::sleep(chance::seconds(0..=5)).await;
    }
    machine.put_out_fuse();
}

pub async fn cut_all_power(site: &Site) {
    let _down: Vec<_> = site.nodes.iter().map(|node| node.end(Ending::PowerCut)).collect();
    downtime().await;
}

pub async fn restart(node: &Node) {
    let _down = node.stop().await;
    downtime().await;
}

pub async fn change_flags(site: &Site) {
    let node = site.any_node();
    let _down = node.stop().await;
    if matches!(node.duty, Duty::Serve | Duty::Directory) {
        node.set_flag("--repair-after", chance::one_of(&["10s", "30s", "10m"]));
        node.set_flag("--volume-size", chance::one_of(&["1MiB", "2MiB"]));
        if let Some(scheme) = site.erasure {
            node.set_flag("--erasure", chance::one_of(&[scheme, "off"]));
        }
    }
    if matches!(node.duty, Duty::Serve | Duty::Store) {
        node.set_flag("--compact-at", chance::one_of(&["15", "60"]));
    }
    if matches!(node.duty, Duty::Serve | Duty::Cache) {
        node.set_flag("--cache-size", chance::one_of(&["0", "64MiB"]));
    }
}

pub async fn pause(node: &Node) {
    trace::note(&node.machine.name(), "is paused");
    node.machine.set_paused(true);
    events::sleep(Duration::from_secs(1)).await;
    downtime().await;
    node.machine.set_paused(false);
}

pub async fn jump_clock(node: &Node) {
    let size = chance::one_of(&[2000, 100_000, DAY_MILLIS, 400 * DAY_MILLIS]);
    let skew = Skew { millis: size * chance::one_of(&[-1, 1]) };
    trace::note(&node.machine.name(), format_args!("has {skew:?}"));
    node.machine.set_skew(skew);
    events::sleep(chance::seconds(1..=30)).await;
    node.machine.set_skew(Skew::default());
}
