//! Erases purged photos from a stripe, by encoding it again with their bytes read as zeros.

use hayloft_common::model::ids::StripeId;
use hayloft_common::model::ids::random_u64;
use hayloft_common::model::stripe::Stripe;
use hayloft_common::model::units::CLOCK_TOLERANCE;
use hayloft_common::model::units::MIB;

use super::files;
use super::step::Step;
use super::survey::Survey;
use crate::cluster::map::Phase;
use crate::cluster::map::StripeRow;
use crate::plan::accounts::Accounts;

/// The rest of `--erase-within` is for the work itself.
const DEADLINE_PERCENT: u32 = 90;
/// On a full disk, this much is worth a new encoding.
const FULL_DISK_BYTES_MIN: u64 = MIB;

/// For a stripe that is complete, and has no other copies.
pub fn advance(step: &mut Step<'_>, accounts: &mut Accounts<'_>) {
    let state = step.state;
    let row = step.before;
    let survey = step.survey;
    if let Some(id) = row.next {
        let next = Survey::of(state, &Stripe { id, ..row.stripe.clone() }, &row.holders);
        if next.is_complete(&row.holders) {
            step.row = Some(StripeRow::new(next.stripe, row.holders.clone(), Phase::Built));
        } else {
            files::pledge(step, &next);
            files::encode(step, accounts, &next);
        }
        return;
    }
    let sealed = || survey.members.iter().filter_map(|member| member.copies().next()?.sealed());
    let Some(dead_bytes) = sealed().map(|it| it.dead_bytes).sum::<Option<u64>>() else { return };
    // A time ahead of now is from a clock that was wrong.
    let noted = row.first_purge.filter(|&noted| noted <= state.now.plus(CLOCK_TOLERANCE));
    let first_purge = (dead_bytes > 0).then(|| noted.unwrap_or(state.now));
    step.edit_stripe(|row| row.first_purge = first_purge);
    let Some(first_purge) = first_purge else { return };

    let holders = || row.holders.iter().flatten().filter_map(|node| accounts.0.get(node));
    let compact_at_percent =
        holders().map(|it| it.report.striping.compact_at_percent).min().unwrap_or(100);
    let held_bytes =
        dead_bytes + state.members(&row.stripe).map(|row| state.live_bytes(row)).sum::<u64>();
    let is_due = dead_bytes * 100 >= held_bytes * compact_at_percent
        || state.now.since(first_purge) >= state.policy.erase_within / 100 * DEADLINE_PERCENT
        || dead_bytes >= FULL_DISK_BYTES_MIN && holders().any(|it| it.disk_for(0, true).is_none());
    // A disk keeps room for one new parity file.
    if is_due && holders().all(|it| !it.is_erasing) {
        step.edit_stripe(|row| row.next = Some(StripeId(random_u64())));
        for &node in row.holders.iter().flatten() {
            accounts.0.entry(node).and_modify(|it| it.is_erasing = true);
        }
    }
}
