//! The Directory's database is lost with its log, or is rebuilt for no reason. In a cluster the
//! Stores have that log too, unless the fault says otherwise.

use std::time::Duration;

use super::processes::{any_ending, downtime};
use crate::owner::Owner;
use crate::site::{DATA_FOLDER, DATABASE_FOLDER, Duty, LOG_FOLDER, Site};
use crate::world::{chance, events, network, trace};

/// By then a Directory is running again, and every Store has called it.
const CALLING_TIME: Duration = Duration::from_secs(15);

/// A photo that is replaced while its volume is away is dead only by the database's word.
pub async fn lose_while_stores_are_down(owner: &Owner<'_>) {
    let stores = owner.site.all(Duty::Store);
    let victims = (0..chance::number(1..=2)).map(|_| chance::one_of(&stores));
    let _down: Vec<_> = victims.map(|store| store.end(any_ending())).collect();
    events::sleep(chance::seconds(8..=30)).await;
    lose(owner).await;
}

/// The owner asks for the rebuild as the guide says, and the Stores then fall silent.
pub async fn lose_and_interrupt_the_rebuild(owner: &Owner<'_>) {
    lose_with_every_log(owner).await;
    events::sleep(CALLING_TIME).await;
    silence_stores(owner.site, async {
        owner.admin("POST", "/admin/rebuild").await.expect(202);
        // To ask once must be enough.
        owner.expects_rebuild.set(false);
        events::sleep(chance::seconds(2..=30)).await;
    })
    .await;
}

async fn silence_stores(site: &Site, meanwhile: impl Future<Output = ()>) {
    for store in site.all(Duty::Store).into_iter().filter(|_| chance::percent(70)) {
        network::part(store.machine, site.head().machine);
    }
    meanwhile.await;
    network::mend_all();
}

pub fn remove_shipped_logs(site: &Site) {
    for bay in &site.bays {
        bay.drive().remove(DATA_FOLDER, LOG_FOLDER);
    }
}

fn remove_catalog(site: &Site) {
    for bay in site.catalog_bays() {
        bay.drive().remove(DATA_FOLDER, DATABASE_FOLDER);
        bay.drive().remove(DATA_FOLDER, LOG_FOLDER);
    }
}

pub async fn lose(owner: &Owner<'_>) {
    let site = owner.site;
    let _down = site.head().end(any_ending());
    owner.expects_rebuild.set(site.is_one_process());
    remove_catalog(site);
    downtime().await;
    // With several folders `serve` rebuilds by itself, and with one it refuses to start and says this.
    if let ([bay], None) = (&site.bays[..], &site.database_bay) {
        let command = ["directory", "rebuild", "--data", &bay.data_folder()].map(str::to_owned);
        if let Some(Err(error)) = site.head().command(command.into()).await {
            trace::fail(format_args!("the rebuild has failed: {error}"));
        }
    }
}

/// Only a salvage is left to the cluster.
pub async fn lose_with_every_log(owner: &Owner<'_>) {
    let site = owner.site;
    let _down = site.head().end(any_ending());
    let _also: Vec<_> = site.all(Duty::Store).iter().map(|store| store.end(any_ending())).collect();
    owner.expects_rebuild.set(true);
    remove_catalog(site);
    remove_shipped_logs(site);
    downtime().await;
}

pub async fn rebuild_needlessly(owner: &Owner<'_>) {
    owner.admin("POST", "/admin/rebuild").await;
}
