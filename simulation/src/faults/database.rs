//! The Directory's database is lost, or is rebuilt for no reason.

use super::processes::{any_ending, downtime};
use crate::owner::Owner;
use crate::site::DATA_FOLDER;
use crate::world::trace;

pub async fn lose(owner: &Owner<'_>) {
    let site = owner.site;
    let _down = site.head().end(any_ending());
    owner.expects_rebuild.set(true);
    match &site.database_bay {
        Some(bay) => bay.drive().remove(DATA_FOLDER, "directory"),
        None => {
            for bay in &site.bays {
                bay.drive().remove(DATA_FOLDER, "directory");
            }
        }
    }
    downtime().await;
    // With several folders `serve` rebuilds by itself, and with one it refuses to start and says this.
    if let ([bay], None) = (&site.bays[..], &site.database_bay) {
        let command = ["directory", "rebuild", "--data", &bay.data_folder()].map(str::to_owned);
        if let Some(Err(error)) = site.head().command(command.into()).await {
            trace::fail(format_args!("the rebuild has failed: {error}"));
        }
    }
}

pub async fn rebuild_needlessly(owner: &Owner<'_>) {
    owner.admin("POST", "/admin/rebuild").await;
}
