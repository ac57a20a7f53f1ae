//! Caches that hear of a change late, or not at all.

use std::time::Duration;

use super::front::{Front, settle};
use crate::clients::http::Call;
use crate::oracle::history::{Outcome, Request};
use crate::oracle::ledger::Kind;
use crate::site::{Duty, Node, Scheme, Site};
use crate::stage::play;
use crate::world::machine::Ending;
use crate::world::{events, network};

fn three_stores() -> Site {
    let site = Site::cluster(Scheme::replicated(3), Duration::ZERO);
    site.head().set_flag("--repair-after", "10m");
    site
}

/// Keeps those from the Directory, and the Directory from them, while `work` runs.
async fn apart_from_the_directory(site: &Site, nodes: &[&Node], work: impl Future<Output = ()>) {
    for node in nodes {
        network::part(node.machine, site.head().machine);
    }
    work.await;
    network::mend_all();
}

pub async fn a_cache_that_cannot_ask_calls_no_token_invalid() {
    play(three_stores(), async |stage| {
        let token = stage.clients.add_name(Kind::Token).await.expect("nothing is wrong yet");
        let _down = stage.site.head().end(Ending::Kill);
        for cache in stage.site.all(Duty::Cache) {
            cache.end(Ending::Kill);
        }
        settle().await;
        assert_eq!(stage.clients.ask(token, Request::Read).await, Outcome::Refused);
    })
    .await;
}

pub async fn a_cache_with_no_directory_shows_no_version_that_was_deleted() {
    play(three_stores(), async |stage| {
        let front = Front::first(stage.site);
        let lone = Front::second(stage.site);
        let url = front.put("/photos/a", "deleted").await.expect(201).field("url");
        lone.expect_body(&url, "deleted").await;
        let on = "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>";
        Call::new("PUT", "/photos?versioning")
            .body(on)
            .send_as_s3_root(stage.site)
            .await
            .expect(200);
        front.call("DELETE", &url).await.expect(204);
        settle().await;
        apart_from_the_directory(stage.site, &[lone.node], async {
            lone.call("GET", &url).await.expect(503);
        })
        .await;
    })
    .await;
}

pub async fn a_change_through_one_cache_reaches_the_memory_of_another() {
    let site = three_stores();
    Front::second(&site).node.set_flag("--cache-size", "64MiB");
    play(site, async |stage| {
        let front = Front::first(stage.site);
        let other = Front::second(stage.site);
        let url = front.put("/photos/a", "old").await.expect(201).field("url");
        let blobs = front.upload(1, "blob").await;
        other.expect_body(&url, "old").await;
        other.expect_body(&blobs[0], "blob").await;
        front.put(&url, "new").await.expect(200);
        front.expect_of_each("DELETE", &blobs, 204).await;
        settle().await;
        other.expect_body(&url, "new").await;
        other.expect_of_each("GET", &blobs, 404).await;
    })
    .await;
}

pub async fn a_cache_with_no_directory_neither_revives_nor_misses_photos() {
    let site = three_stores();
    Front::second(&site).node.set_flag("--cache-size", "0");
    play(site, async |stage| {
        let front = Front::first(stage.site);
        let lone = Front::second(stage.site);
        let stores = stage.site.all(Duty::Store);
        let deleted = front.upload(3, "deleted").await;
        lone.expect_of_each("GET", &deleted, 200).await;
        apart_from_the_directory(stage.site, &[lone.node, stores[0]], async {
            // Only the lone Cache can reach that replica, which does not hear that it is dropped.
            for other in [front.node, stores[1], stores[2]] {
                network::part(stores[0].machine, other.machine);
            }
            front.expect_of_each("DELETE", &deleted, 204).await;
            let added = front.upload(3, "added").await;
            settle().await;
            lone.expect_of_each("GET", &deleted, 404).await;
            for address in &added {
                lone.expect_body(address, "added").await;
            }
            let _down = [stores[1], stores[2]].map(|store| store.end(Ending::Kill));
            lone.expect_of_each("GET", &added, 503).await;
        })
        .await;
    })
    .await;
}

pub async fn a_cache_with_no_directory_hears_that_the_replicas_have_changed_twice() {
    play(three_stores(), async |stage| {
        let front = Front::first(stage.site);
        let lone = Front::second(stage.site);
        let stores = stage.site.all(Duty::Store);
        let down = stores[2].end(Ending::Kill);
        let deleted = lone.upload(2, "deleted").await;
        apart_from_the_directory(stage.site, &[lone.node, stores[1]], async {
            for other in [front.node, stores[0], stores[2]] {
                network::part(stores[1].machine, other.machine);
            }
            drop(down);
            // The third Store catches up, and takes the place of the second.
            events::sleep(Duration::from_secs(60)).await;
            for address in &deleted {
                front.send(Call::new("DELETE", address)).await.expect(204);
            }
            settle().await;
            lone.expect_of_each("GET", &deleted, 404).await;
        })
        .await;
    })
    .await;
}

pub async fn a_delete_that_has_reached_some_replicas_goes_on_to_the_others() {
    let site = three_stores();
    for store in site.all(Duty::Store) {
        store.set_flag("--compare-interval", "1h");
    }
    play(site, async |stage| {
        let front = Front::first(stage.site);
        let stores = stage.site.all(Duty::Store);
        let deleted = front.upload(6, "deleted").await;
        settle().await;
        // The Cache can neither reach that replica nor have it dropped.
        apart_from_the_directory(stage.site, &[front.node], async {
            network::part(front.node.machine, stores[0].machine);
            front.expect_of_each("DELETE", &deleted, 503).await;
            front.expect_of_each("GET", &deleted, 404).await;
        })
        .await;
        events::sleep(Duration::from_secs(30)).await;
        Front::second(stage.site).expect_of_each("GET", &deleted, 404).await;
    })
    .await;
}
