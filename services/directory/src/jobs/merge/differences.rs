//! Finds the needles of which two catalogs say different things, a page at a time.

use std::collections::{BTreeMap, BTreeSet};

use hayloft_common::model::fault::Fault;
use hayloft_common::protocol::directory::PAGE_ROWS_MAX;

use super::versions::Sides;
use crate::catalog::NeedleRef;
use crate::metadata::schema::{self, OWNERS};
use crate::metadata::stamps;

pub struct Page {
    /// In order.
    pub needles: Vec<NeedleRef>,
    /// The key of the owner to go on from.
    pub next: Option<Vec<u8>>,
}

/// Those that have different owners.
pub async fn of_owners(sides: &Sides, start: Vec<u8>) -> Result<Page, Fault> {
    let range = start..schema::under(vec![OWNERS]).end;
    let ours = sides.ours.engine().scan(range.clone(), PAGE_ROWS_MAX).await?;
    let theirs = sides.theirs.engine().scan(range, PAGE_ROWS_MAX).await?;
    let ends = [&ours, &theirs].map(|page| page.get(PAGE_ROWS_MAX - 1));
    let next = ends.into_iter().flatten().map(|(last, _)| schema::after(last.clone())).min();
    let [ours, theirs] = [ours, theirs].map(BTreeMap::from_iter);
    let mut keys = BTreeSet::from_iter(ours.keys().chain(theirs.keys()));
    keys.retain(|&key| next.as_ref().is_none_or(|next| key < next));
    keys.retain(|&key| ours.get(key) != theirs.get(key));
    let needles = keys.into_iter().map(|key| schema::needle_of(key));
    Ok(Page { needles: needles.collect::<Result<_, _>>()?, next })
}

/// Those whose versions the other side has changed in place.
pub async fn amended(sides: &Sides, start: Vec<u8>) -> Result<Page, Fault> {
    let (keys, next) =
        stamps::changed_page(sides.theirs.engine(), &start, sides.since, PAGE_ROWS_MAX).await?;
    let needles = keys.iter().map(|key| schema::needle_of(key));
    Ok(Page { needles: needles.collect::<Result<_, _>>()?, next })
}
