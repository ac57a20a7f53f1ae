//! What happened in a run: its lines, a digest of those and of much else, and why it failed.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::Display;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::clock;

#[derive(Default)]
pub struct Trace {
    pub lines: Vec<String>,
    /// Two runs with the same digest did the same things at the same moments.
    pub digest: u64,
    pub counts: BTreeMap<&'static str, u64>,
    /// The first.
    pub failure: Option<String>,
}

thread_local! {
    static TRACE: RefCell<Trace> = RefCell::default();
}

/// For what is too frequent to have a line.
pub fn digest(bytes: &[u8]) {
    let moment = clock::now().as_micros() as u64;
    TRACE.with_borrow_mut(|trace| trace.digest = xxh3_64_with_seed(bytes, trace.digest ^ moment));
}

pub fn note(who: &str, what: impl Display) {
    let line = format!("{:10.4} {who:<9} {what}", clock::now().as_secs_f64());
    digest(line.as_bytes());
    TRACE.with_borrow_mut(|trace| trace.lines.push(line));
}

pub fn count(event: &'static str) {
    TRACE.with_borrow_mut(|trace| *trace.counts.entry(event).or_default() += 1);
}

/// The run ends once the caller has given way.
pub fn fail(why: impl Display) {
    let why = why.to_string();
    note("FAILED", why.lines().next().unwrap_or_default());
    TRACE.with_borrow_mut(|trace| _ = trace.failure.get_or_insert(why));
}

pub fn has_failed() -> bool {
    TRACE.with_borrow(|trace| trace.failure.is_some())
}

pub fn take() -> Trace {
    TRACE.take()
}
