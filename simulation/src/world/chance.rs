//! The one stream of random numbers, which the seed fixes.

use std::cell::RefCell;
use std::ops::RangeInclusive;
use std::time::Duration;

use fastrand::Rng;

thread_local! {
    static RANDOM: RefCell<Rng> = const { RefCell::new(Rng::with_seed(0)) };
}

pub(super) fn seed(seed: u64) {
    RANDOM.set(Rng::with_seed(xxhash_rust::xxh3::xxh3_64(&seed.to_le_bytes())));
}

pub fn number(range: RangeInclusive<u64>) -> u64 {
    RANDOM.with_borrow_mut(|random| random.u64(range))
}

pub fn index(count: usize) -> usize {
    RANDOM.with_borrow_mut(|random| random.usize(..count))
}

/// True that many times in a hundred.
pub fn percent(times: u64) -> bool {
    number(1..=100) <= times
}

pub fn millis(range: RangeInclusive<u64>) -> Duration {
    Duration::from_micros(number(range.start() * 1000..=range.end() * 1000))
}

pub fn seconds(range: RangeInclusive<u64>) -> Duration {
    millis(range.start() * 1000..=range.end() * 1000)
}

/// Panics if there are none.
pub fn one_of<T: Clone>(choices: &[T]) -> T {
    choices[index(choices.len())].clone()
}

pub fn any_of<T: Clone>(choices: &[T]) -> Option<T> {
    (!choices.is_empty()).then(|| one_of(choices))
}

pub fn fill(bytes: &mut [u8]) {
    RANDOM.with_borrow_mut(|random| random.fill(bytes));
}
