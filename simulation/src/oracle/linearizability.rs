//! Looks for one order of a history's operations that the model allows, and in which none comes
//! before another that had ended when it began.

use std::collections::HashSet;

use super::history::{Operation, Outcome, Request};
use super::last_listing::LastListing;
use super::model::State;

/// One bit for each operation that has its place.
type Placed = u128;
pub const OPERATIONS_MAX: usize = Placed::BITS as usize;
/// A history that needs more counts as one that has no order.
const TRIES_MAX: usize = 500_000;

struct Search<'a> {
    last_listing: Option<LastListing<'a>>,
    operations: Vec<&'a Operation>,
    tried: HashSet<(Placed, State)>,
    /// The most that were ever placed, which shows where the history goes wrong.
    furthest: Placed,
}

impl<'a> Search<'a> {
    fn unplaced(&self, placed: Placed) -> impl Iterator<Item = (Placed, &'a Operation)> {
        let all = (0..).zip(&self.operations).map(|(at, &operation)| (1 << at, operation));
        all.filter(move |(bit, _)| placed & bit == 0)
    }

    /// The one that must have its place soonest.
    fn most_urgent(&self, placed: Placed) -> Option<&'a Operation> {
        let known = self.unplaced(placed).map(|(_, it)| it).filter(|it| !it.is_unknown());
        known.min_by_key(|operation| operation.ended)
    }

    fn can_finish(&mut self, placed: Placed, state: State) -> bool {
        let Some(urgent) = self.most_urgent(placed) else { return true };
        if self.most_urgent(self.furthest).is_some_and(|before| before.ended < urgent.ended) {
            self.furthest = placed;
        }
        let is_hopeless = self.last_listing.as_ref().is_some_and(|it| it.rules_out(&state));
        if is_hopeless
            || self.tried.len() > TRIES_MAX
            || !self.tried.insert((placed, state.clone()))
        {
            return false;
        }
        let mut next = Vec::from_iter(self.unplaced(placed));
        next.retain(|(_, operation)| operation.began <= urgent.ended);
        // The likeliest first, since most histories have an order.
        next.sort_by_key(|(_, operation)| (operation.is_unknown(), operation.ended));
        // What changes nothing can never stand in the way, so it takes the first place that fits.
        let fits = |it: &Operation| !it.may_have_had_effect() && !state.after(it).is_empty();
        if let Some((bit, _)) = next.iter().find(|(_, operation)| fits(operation)) {
            return self.can_finish(placed | bit, state);
        }
        next.into_iter().any(|(bit, operation)| {
            let mut states = state.after(operation).into_iter();
            states.any(|after| self.can_finish(placed | bit, after))
        })
    }
}

pub fn says_anything(operation: &Operation) -> bool {
    operation.outcome != Outcome::Refused && !(operation.is_read() && operation.is_unknown())
}

/// The first operation that no order can explain, if there is one.
pub fn first_unexplained<'a>(history: &'a [Operation], initial: State) -> Option<&'a Operation> {
    let operations: Vec<&Operation> = history.iter().filter(|it| says_anything(it)).collect();
    assert!(operations.len() <= OPERATIONS_MAX, "a name is left alone before it has this many");
    let search = |operations: Vec<&'a Operation>| {
        let last_listing = LastListing::of(history);
        let mut search = Search { last_listing, operations, tried: HashSet::new(), furthest: 0 };
        let has_order = search.can_finish(0, initial.clone());
        if has_order { None } else { search.most_urgent(search.furthest) }
    };
    // A rebuild usually adopts nothing, or one version. All that it could adopt can use up the tries.
    let is_adoption = |operation: &Operation| matches!(operation.request, Request::Adopt(_));
    let adoptions = operations.iter().copied().filter(|operation| is_adoption(operation));
    for adopted in [None].into_iter().chain(adoptions.map(Some)) {
        let mut fewer = operations.clone();
        fewer.retain(|&it| !is_adoption(it) || adopted.is_some_and(|one| std::ptr::eq(it, one)));
        search(fewer)?;
    }
    search(operations)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::super::history::{Condition, Request};
    use super::super::photos::Photo;
    use super::*;

    fn at(began: u64, ended: u64, request: Request, outcome: Outcome) -> Operation {
        let [began, ended] = [began, ended].map(Duration::from_secs);
        Operation { request, outcome, began, ended, route: String::new() }
    }

    fn put(number: usize) -> Request {
        Request::Put(Photo(number), Condition::None)
    }

    fn read(began: u64, number: Option<usize>) -> Operation {
        at(began, began + 1, Request::Read, Outcome::Saw(number.map(Photo)))
    }

    fn fault_at(history: &[Operation]) -> Option<u64> {
        first_unexplained(history, State::empty(false)).map(|it| it.began.as_secs())
    }

    #[test]
    fn writes_that_overlap_may_land_in_either_order_but_in_only_one() {
        let writes = [at(0, 5, put(1), Outcome::Done), at(1, 4, put(2), Outcome::Done)];
        let with = |reads: &[Operation]| fault_at(&[&writes, reads].concat());
        assert_eq!(with(&[read(10, Some(1))]), None);
        assert_eq!(with(&[read(10, Some(2))]), None);
        assert_eq!(with(&[read(10, None)]), Some(10));
        assert_eq!(with(&[read(10, Some(1)), read(20, Some(2))]), Some(20));
    }

    #[test]
    fn a_write_with_no_answer_may_land_late_or_never_but_not_twice() {
        let start = [at(0, 1, put(1), Outcome::Unknown), at(2, 3, put(2), Outcome::Done)];
        let with = |rest: &[Operation]| fault_at(&[&start, rest].concat());
        assert_eq!(with(&[read(10, Some(2))]), None);
        assert_eq!(with(&[read(10, Some(2)), read(20, Some(1))]), None);
        let again = at(20, 21, put(3), Outcome::Done);
        assert_eq!(with(&[read(10, Some(1)), again, read(30, Some(1))]), Some(30));
    }

    #[test]
    fn only_one_of_two_writes_finds_a_key_free() {
        let create = |number| Request::Put(Photo(number), Condition::Absent);
        let first = at(0, 5, create(1), Outcome::Done);
        assert_eq!(fault_at(&[first.clone(), at(1, 6, create(2), Outcome::ConditionFailed)]), None);
        assert_eq!(fault_at(&[first, at(1, 6, create(2), Outcome::Done)]), Some(1));
    }
}
