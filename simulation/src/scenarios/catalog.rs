//! Mishaps of the Directory's database.

use std::collections::BTreeSet;
use std::time::Duration;

use super::front::{Front, settle};
use crate::faults::database;
use crate::site::{Duty, Scheme, Site};
use crate::stage::{insist, play};
use crate::world::disk::Condition;
use crate::world::machine::Ending;
use crate::world::{chance, clock, events, network};

pub async fn a_power_cut_after_failed_syncs_leaves_the_catalog_sound() {
    play(Site::cluster(Scheme::replicated(1), Duration::ZERO), async |stage| {
        let drive = stage.site.database_bay.as_ref().expect("a cluster has one").drive();
        for _ in 0..6 {
            drive.set_condition(Condition::FailingSyncs(30));
            stage.clients.work_during(events::sleep(chance::seconds(6..=12))).await;
            drive.set_condition(Condition::Sound);
            stage.site.head().end(Ending::PowerCut);
            stage.owner.wait_for_health().await;
        }
    })
    .await;
}

pub async fn a_rebuild_waits_for_the_stores_that_were_calling() {
    play(Site::cluster(Scheme::replicated(3), Duration::ZERO), async |stage| {
        let directory = stage.site.head();
        let front = Front::first(stage.site);
        front.put("/photos/a?cookie=1", "kept").await.expect(201);
        database::lose_with_every_log(&stage.owner).await;
        let status = async || stage.owner.admin("GET", "/admin/status").await;
        let asks = async || status().await.text().contains("hayloft directory rebuild");
        insist(|| "it has not asked for a rebuild".to_owned(), asks).await;

        for store in stage.site.all(Duty::Store) {
            network::part(store.machine, directory.machine);
        }
        stage.owner.admin("POST", "/admin/rebuild").await.expect(202);
        events::sleep(Duration::from_secs(40)).await;
        assert_eq!(status().await.json()["is_rebuilding"], true);
        network::mend_all();
        stage.owner.wait_for_health().await;
        assert_eq!(front.keys().await, ["a"]);
    })
    .await;
}

pub async fn credentials_stand_while_the_directory_recovers() {
    play(Site::cluster(Scheme::replicated(3), Duration::ZERO), async |stage| {
        stage.clients.work_during(events::sleep(chance::seconds(10..=15))).await;
        for _ in 0..3 {
            let recovery = async {
                database::lose(&stage.owner).await;
                stage.owner.wait_for_health().await;
            };
            let began = clock::now();
            stage.clients.troubled_since.set(Some(began));
            stage.clients.work_during(recovery).await;
            stage.clients.ledger.borrow_mut().note_rebuild(began, false);
        }
    })
    .await;
}

pub async fn a_mark_that_is_taken_off_during_a_recovery_stays_off() {
    play(Site::cluster(Scheme::replicated(3), Duration::ZERO), async |stage| {
        let owner = &stage.owner;
        let stores = owner.ids("nodes", |node| node["role"] == "store").await;
        for store in &stores {
            let mark = format!("/admin/nodes/{store}/read-only");
            owner.admin("PUT", &mark).await.expect(204);
            database::lose(owner).await;
            for _ in 0..1000 {
                if owner.admin("DELETE", &mark).await.is_success() {
                    break;
                }
                events::sleep(Duration::from_millis(50)).await;
            }
            owner.wait_for_health().await;
            assert_eq!(owner.ids("nodes", |node| node["read_only"] == true).await.len(), 0);
        }
    })
    .await;
}

pub async fn a_second_rebuild_issues_no_id_that_the_first_has_leased() {
    play(Site::cluster(Scheme::replicated(2), Duration::ZERO), async |stage| {
        let fronts = [Front::first(stage.site), Front::second(stage.site)];
        for front in &fronts {
            database::lose_with_every_log(&stage.owner).await;
            stage.owner.wait_for_health().await;
            front.node.end(Ending::Kill);
            stage.owner.wait_for_health().await;
        }
        // An id above all that it has issued would make the Directory ask for a third.
        stage.owner.expects_rebuild.set(false);
        let mut needles = BTreeSet::new();
        for front in &fronts {
            for address in front.upload(8, "photo").await {
                let (needle, _cookie) = address.rsplit_once('/').expect("it has three parts");
                assert!(needles.insert(needle.to_owned()), "{address} has a used id");
            }
        }
    })
    .await;
}

pub async fn a_rebuild_gives_no_key_to_a_photo_that_one_replica_has_deleted() {
    let site = Site::cluster(Scheme::replicated(3), Duration::from_secs(3600));
    for store in site.all(Duty::Store) {
        store.set_flag("--compare-interval", "1h");
    }
    play(site, async |stage| {
        let front = Front::first(stage.site);
        let address = front.put("/photos/deleted", "photo").await.expect(201).field("address");
        front.put("/photos/kept", "photo").await.expect(201);
        settle().await;
        let down = stage.site.head().end(Ending::Kill);
        network::part(front.node.machine, stage.site.all(Duty::Store)[0].machine);
        front.call("DELETE", &address).await.expect(503);
        // It would send the delete on.
        front.node.end(Ending::Kill);
        network::mend_all();
        // The Stores run on, since a start would have them compare their replicas.
        database::remove_shipped_logs(stage.site);
        settle().await;
        database::lose(&stage.owner).await;
        stage.owner.expects_rebuild.set(true);
        drop(down);
        stage.owner.wait_for_health().await;
        assert_eq!(front.keys().await, ["kept"]);
    })
    .await;
}

pub async fn a_cache_forgets_an_epoch_that_only_the_lost_database_had() {
    play(Site::cluster(Scheme::replicated(3), Duration::ZERO), async |stage| {
        let front = Front::first(stage.site);
        let photos = front.upload(1, "photo").await;
        let volume = photos[0].split('/').nth(2).expect("an address has a volume");
        for store in stage.site.all(Duty::Store) {
            network::part(store.machine, stage.site.head().machine);
        }
        stage.owner.admin("PUT", &format!("/admin/volumes/{volume}/read-only")).await;
        settle().await;
        let down = stage.site.head().end(Ending::Kill);
        database::lose(&stage.owner).await;
        network::mend_all();
        drop(down);
        stage.owner.wait_for_health().await;
        stage.owner.expects_rebuild.set(false);
        front.expect_of_each("DELETE", &photos, 204).await;
        stage.owner.wait_for_health().await;
    })
    .await;
}
