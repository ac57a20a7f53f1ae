//! What an owner may ask for at any time, which must harm nothing.

use std::time::Duration;

use crate::clients::http::Status;
use crate::owner::Owner;
use crate::world::{chance, events};

const UNDO_TRIES_MAX: usize = 100;

/// Sets something with `method`, and takes it back after a while.
async fn for_a_while(owner: &Owner<'_>, method: &'static str, target: &str) {
    let is_in_doubt = owner.admin(method, target).await.status == Status::NoAnswer;
    // A request that is still on its way would set it again.
    let wait = if is_in_doubt { chance::seconds(45..=50) } else { chance::seconds(1..=30) };
    events::sleep(wait).await;
    for _ in 0..UNDO_TRIES_MAX {
        if let Status::Code(200..=299 | 404) = owner.admin("DELETE", target).await.status {
            return;
        }
        events::sleep(Duration::from_secs(2)).await;
    }
}

pub async fn do_one(owner: &Owner<'_>) {
    let volumes = owner.ids("volumes", |_| true).await;
    let stores = owner.ids("nodes", |node| node["role"] == "store").await;
    let Some((volume, store)) = chance::any_of(&volumes).zip(chance::any_of(&stores)) else {
        return;
    };
    match chance::number(1..=4) {
        1 => _ = owner.admin("POST", &format!("/admin/volumes/{volume}/compact")).await,
        2 => for_a_while(owner, "PUT", &format!("/admin/volumes/{volume}/read-only")).await,
        3 => for_a_while(owner, "PUT", &format!("/admin/nodes/{store}/read-only")).await,
        _ => for_a_while(owner, "POST", &format!("/admin/nodes/{store}/drain")).await,
    }
}
