//! Drives of `serve` that are late, or go on apart.

use std::time::Duration;

use super::front::Front;
use crate::clients::turns::Side;
use crate::site::{Scheme, Site};
use crate::stage::{Stage, play};
use crate::world::machine::Ending;
use crate::world::{chance, events};

const TRASH: Duration = Duration::from_secs(120);

/// Starts it again with only that one of its two drives.
async fn go_on_with(stage: &Stage<'_>, place: usize, is_away: bool) {
    let down = stage.site.head().stop().await;
    if is_away {
        stage.site.bays[place].plug(stage.site.bays[place].drive());
    }
    stage.site.bays[1 - place].unplug();
    drop(down);
    events::sleep(Duration::from_secs(10)).await;
}

pub async fn a_restore_outlasts_the_trash_time_of_a_drive_that_has_missed_it() {
    let site = Site::one_process(Scheme::replicated(2), TRASH);
    site.head().set_flag("--repair-after", "10s");
    play(site, async |stage| {
        let front = Front::first(stage.site);
        let photos = front.upload(1, "photo").await;
        front.expect_of_each("DELETE", &photos, 204).await;
        go_on_with(stage, 0, false).await;
        front.call("POST", &photos[0].replace("/blobs/", "/trash/")).await.expect(200);
        go_on_with(stage, 1, true).await;
        events::sleep(3 * TRASH).await;
        stage.site.bays[0].plug(stage.site.bays[0].drive());
        stage.owner.wait_for_health().await;
        front.expect_of_each("GET", &photos, 200).await;
    })
    .await;
}

pub async fn a_merge_that_is_broken_off_again_and_again_loses_nothing() {
    play(Site::one_process(Scheme::replicated(2), TRASH), async |stage| {
        let work = async |seconds| {
            stage.clients.work_during(events::sleep(chance::seconds(seconds))).await
        };
        work(10..=15).await;
        go_on_with(stage, 0, false).await;
        work(10..=15).await;
        go_on_with(stage, 1, true).await;
        stage.clients.turns.pass_to(Side::Second).await;
        work(10..=15).await;
        let other = &stage.site.bays[0];
        other.plug(other.drive());
        for _ in 0..12 {
            let ending = chance::one_of(&[Ending::Kill, Ending::PowerCut]);
            stage.site.head().machine.end_after_changes(chance::number(5..=60) as u32, ending);
            events::sleep(chance::seconds(1..=4)).await;
        }
        stage.site.head().machine.put_out_fuse();
        stage.owner.wait_for_health().await;
        stage.clients.turns.end();
    })
    .await;
}
