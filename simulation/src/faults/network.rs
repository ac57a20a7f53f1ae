//! Faults of the network.

use crate::site::Site;
use crate::world::machine::MachineId;
use crate::world::network::{self, Weather};
use crate::world::{chance, events};

async fn for_a_while(weather: Weather) {
    network::set_weather(weather);
    events::sleep(chance::seconds(2..=30)).await;
    network::set_weather(Weather::default());
}

pub async fn lose_messages() {
    let lost = chance::one_of(&[1, 5, 20]);
    for_a_while(Weather { lost, broken_off: 2, ..Weather::default() }).await;
}

pub async fn delay_messages() {
    for_a_while(Weather { delayed: chance::one_of(&[3, 15, 50]), ..Weather::default() }).await;
}

pub async fn repeat_messages() {
    for_a_while(Weather { repeated: 20, delayed: 10, ..Weather::default() }).await;
}

/// Cuts one or two machines off from some of the others, or from all, in one direction or in both.
pub async fn partition(site: &Site) {
    let few: Vec<MachineId> = (0..chance::number(1..=2)).map(|_| site.any_node().machine).collect();
    let share = chance::one_of(&[40, 100]);
    let (cuts_outward, cuts_inward) = chance::one_of(&[(true, true), (true, false), (false, true)]);
    let mut links = Vec::new();
    for other in site.nodes.iter().map(|node| node.machine).filter(|it| !few.contains(it)) {
        for &inner in few.iter().filter(|_| chance::percent(share)) {
            links.extend(cuts_outward.then_some((inner, other)));
            links.extend(cuts_inward.then_some((other, inner)));
        }
    }
    for &(from, to) in &links {
        network::cut(from, to);
    }
    events::sleep(chance::seconds(1..=40)).await;
    for (from, to) in links {
        network::mend(from, to);
    }
}
