//! Plans stripes: making, repairing, encoding again, moving and dissolving them.
//!
//! Each round looks at which files exist, and takes the one step that follows, so any step can be
//! lost or repeated.
//!
//! Invariants:
//! - A copy, a pledge or a parity file is given up only when the map is trusted, and what replaces
//!   it is whole and has recorded the latest epoch.
//! - Parity that may be all that is left of a written-off volume is set aside, and not removed.
//! - A witness counts for fates, and never as a copy.

mod building;
mod dissolving;
mod erasing;
mod files;
mod leftovers;
mod margin;
mod moving;
mod placer;
pub mod retiring;
mod step;
mod survey;
mod upkeep;

use std::collections::BTreeMap;
use std::collections::BTreeSet;

use hayloft_common::model::ids::StripeId;

use self::step::Step;
use self::upkeep::Progress;
use crate::cluster::map::Phase;
use crate::plan::accounts::Accounts;
use crate::plan::actions::Plan;
use crate::plan::state::State;

pub use self::building::begin;
pub use self::moving::{moves, with_holder};
pub use self::placer::Placer;
pub use self::survey::Survey;

/// Takes each stripe a step further, and returns those that need nothing.
pub fn tend(state: &State<'_>, accounts: &mut Accounts<'_>, plan: &mut Plan) -> BTreeSet<StripeId> {
    let mut protected = BTreeSet::new();
    let mut settled = BTreeSet::new();
    let rows = || state.cluster.volumes.values().filter_map(|row| row.led_stripe());
    // One that can get no further must not keep the others from their turn.
    let mut dissolving = rows()
        .filter(|row| matches!(row.phase, Phase::Dissolving { .. }))
        .filter(|row| !Survey::of(state, &row.stripe, &row.holders).is_stalled())
        .count();
    let mut placers = BTreeMap::new();
    for row in rows() {
        let scheme = row.stripe.scheme();
        let placer = &*placers
            .entry((scheme.members, scheme.parity_rows))
            .or_insert_with(|| Placer::new(state, scheme));
        let survey = Survey::of(state, &row.stripe, &row.holders);
        let mut step = Step::new(state, row, &survey);
        let progress = upkeep::advance(&mut step, placer, accounts, &mut dissolving);
        protected.extend((progress >= Progress::Protected).then_some(row.stripe.id));
        settled.extend((progress == Progress::Settled).then_some(row.stripe.id));
        step.finish(plan);
    }
    if state.cluster.root.has_stripes
        || state
            .observed
            .stores
            .keys()
            .any(|&node| state.observed.striping(node).is_some_and(|it| !it.parity.is_empty()))
    {
        leftovers::adopt(state, plan);
        leftovers::clear(state, &protected, plan);
    }
    settled
}
