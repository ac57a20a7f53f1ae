//! When lifecycle rules make something due. Pure functions.

use super::object::ObjectRow;
pub use super::rule::Rule;
use crate::model::units::Timestamp;

pub const DAY_MILLISECONDS: u64 = 86_400_000;

/// A period ends at the first midnight, in UTC, that is not before it.
pub fn days_after(start: Timestamp, days: u32) -> Timestamp {
    Timestamp((start.0 + u64::from(days) * DAY_MILLISECONDS).next_multiple_of(DAY_MILLISECONDS))
}

impl Rule {
    fn selects(&self, key: &str, row: &ObjectRow) -> bool {
        key.starts_with(&self.prefix)
            && self.tags.iter().all(|tag| row.info.tags.contains(tag))
            && self.larger_than.is_none_or(|bytes| row.bytes > bytes)
            && self.smaller_than.is_none_or(|bytes| row.bytes < bytes)
    }
}

/// When the current version expires, and by which rule. For a delete marker, that is once it is alone.
pub fn expiry<'a>(rules: &'a [Rule], key: &str, row: &ObjectRow) -> Option<(Timestamp, &'a Rule)> {
    let due = |rule: &Rule| match rule.days {
        _ if rule.removes_lone_markers => row.info.is_delete_marker.then_some(row.created),
        Some(days) => Some(days_after(row.created, days)),
        None => rule.date,
    };
    let selecting = rules.iter().filter(|rule| rule.selects(key, row));
    selecting.filter_map(|rule| Some((due(rule)?, rule))).min_by_key(|(at, _)| *at)
}

/// For a version that has been noncurrent `since`, with `newer` other noncurrent ones above it.
pub fn noncurrent_expiry(
    rules: &[Rule],
    key: &str,
    row: &ObjectRow,
    since: Timestamp,
    newer: u64,
) -> Option<Timestamp> {
    let selecting =
        rules.iter().filter(|rule| rule.selects(key, row) && newer >= rule.noncurrent_kept.into());
    selecting.filter_map(|rule| Some(days_after(since, rule.noncurrent_days?))).min()
}

pub fn upload_expiry<'a>(
    rules: &'a [Rule],
    key: &str,
    began: Timestamp,
) -> Option<(Timestamp, &'a Rule)> {
    let selecting = rules.iter().filter(|rule| key.starts_with(&rule.prefix));
    selecting
        .filter_map(|rule| Some((days_after(began, rule.upload_days?), rule)))
        .min_by_key(|(at, _)| *at)
}
