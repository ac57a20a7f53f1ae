//! Decides on the uploads that a search has found with no row. Each gets its key only if that is free
//! and no other wants it. The rest stay in lost-and-found.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use hayloft_common::model::fault::Fault;
use hayloft_common::protocol::buckets::BucketRef;
use hayloft_common::protocol::directory::PAGE_ROWS_MAX;
use hayloft_common::protocol::lost::{LostRow, Reason};

use crate::catalog::buckets::{BucketCatalog, decision};

/// Of the version that it would be. Two that share one by chance only both stay.
fn place_of(item: &LostRow) -> u64 {
    let place = (item.bucket.0, item.key.as_str(), item.row.info.version_id().to_string());
    BuildHasherDefault::<DefaultHasher>::default().hash_one(place)
}

async fn page_after(catalog: &BucketCatalog, page: &[LostRow]) -> Result<Vec<LostRow>, Fault> {
    let last = page.last().map(|item| (item.row.address.volume, item.row.address.needle));
    catalog.lost.page(last, PAGE_ROWS_MAX).await
}

/// Why it does not get its key, if it does not.
async fn try_to_place(catalog: &BucketCatalog, item: &LostRow) -> Result<Option<Reason>, Fault> {
    let Some(bucket) = catalog.registry.get(BucketRef::Id(item.bucket)).await? else {
        return Ok(Some(Reason::BucketGone));
    };
    let placed = decision(catalog.lost.put_in_place(item, &bucket).await)?;
    Ok(placed.err().map(|_| Reason::KeyTaken))
}

/// It can be repeated.
pub async fn judge_all(catalog: &BucketCatalog) -> Result<(), Fault> {
    let mut claimants: HashMap<u64, usize, BuildHasherDefault<DefaultHasher>> = HashMap::default();
    let mut page = page_after(catalog, &[]).await?;
    while !page.is_empty() {
        for item in
            page.iter().filter(|it| matches!(it.reason, Reason::Unjudged | Reason::HasRival))
        {
            *claimants.entry(place_of(item)).or_default() += 1;
        }
        page = page_after(catalog, &page).await?;
    }
    page = page_after(catalog, &[]).await?;
    while !page.is_empty() {
        for item in page.iter().filter(|it| it.reason == Reason::Unjudged) {
            let reason = match claimants.get(&place_of(item)) {
                Some(1) => try_to_place(catalog, item).await?,
                _ => Some(Reason::HasRival),
            };
            match reason {
                None => {}
                Some(_) if item.row.info.is_delete_marker => catalog.lost.purge(item).await?,
                Some(reason) => {
                    let address = item.row.address;
                    tracing::warn!(volume = %address.volume, needle = %address.needle, "an upload is in lost-and-found, since {}", reason.words());
                    catalog.lost.give_reason(item, reason).await?;
                }
            }
        }
        page = page_after(catalog, &page).await?;
    }
    Ok(())
}
