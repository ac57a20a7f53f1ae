//! A history's last listing, which rules most orders of its writes out early. It only saves time.

use std::collections::BTreeSet;

use super::history::{Operation, Outcome, Request, Version};
use super::model::State;
use super::photos::Photo;

pub struct LastListing<'a> {
    shown: &'a [Option<Photo>],
    /// Once a name has one of these, the listing must show it.
    lasting: BTreeSet<Version>,
}

impl<'a> LastListing<'a> {
    pub fn of(history: &'a [Operation]) -> Option<Self> {
        let (listing, shown, unfinished) =
            history.iter().rev().find_map(|it| match &it.outcome {
                Outcome::Listed { shown, unfinished } => Some((it, shown, unfinished)),
                _ => None,
            })?;
        let earlier = history.iter().filter(|operation| operation.began < listing.began);
        let mut lasting: BTreeSet<_> = earlier.filter_map(|it| it.request.version()).collect();
        lasting.retain(|version| !unfinished.contains(version));
        for operation in history.iter().filter(|it| it.may_have_had_effect()) {
            if let Request::Remove { version, .. } = operation.request {
                lasting.remove(&version);
            }
        }
        Some(Self { shown, lasting })
    }

    pub fn rules_out(&self, state: &State) -> bool {
        let mut shown = self.shown.iter();
        let mut lasting = state.versions.iter().filter(|version| self.lasting.contains(version));
        !lasting.all(|version| shown.any(|&photo| photo == version.photo()))
    }
}
