//! One name as a single machine with no faults would keep it.

use std::collections::BTreeSet;

use super::history::{Condition, Operation, Outcome, Request, Version};
use super::photos::Photo;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct State {
    keeps_versions: bool,
    /// The oldest first.
    pub versions: Vec<Version>,
    purged: BTreeSet<Version>,
}

fn can_be_listed_as(versions: &[Version], shown: &[Option<Photo>], unfinished: &[Version]) -> bool {
    let Some((oldest, newer)) = versions.split_first() else { return shown.is_empty() };
    let is_shown = shown.first() == Some(&oldest.photo());
    is_shown && can_be_listed_as(newer, &shown[1..], unfinished)
        || unfinished.contains(oldest) && can_be_listed_as(newer, shown, unfinished)
}

impl State {
    pub fn empty(keeps_versions: bool) -> Self {
        Self { keeps_versions, ..Self::default() }
    }

    fn current(&self) -> Option<Photo> {
        self.versions.last()?.photo()
    }

    fn meets(&self, condition: Condition) -> bool {
        match condition {
            Condition::None => true,
            Condition::Absent => self.current().is_none(),
            Condition::Is(photo) => self.current() == Some(photo),
        }
    }

    fn with(&self, version: Version) -> Self {
        let mut next = self.clone();
        if !self.keeps_versions {
            next.versions.clear();
        }
        if self.keeps_versions || matches!(version, Version::Photo(_)) {
            next.versions.push(version);
        }
        next
    }

    fn without(&self, version: Version, is_purge: bool) -> Self {
        let mut next = self.clone();
        next.versions.retain(|&other| other != version);
        if is_purge {
            next.purged.insert(version);
        }
        next
    }

    fn adopting(&self, version: Version) -> Vec<Self> {
        let mut states = vec![self.clone()];
        if !self.keeps_versions {
            states.push(self.with(version));
        } else if !self.versions.contains(&version) {
            for place in 0..=self.versions.len() {
                let mut next = self.clone();
                next.versions.insert(place, version);
                states.push(next);
            }
        }
        states
    }

    fn after_effect_of(&self, request: Request) -> Vec<Self> {
        match request {
            Request::Put(photo, condition) if self.meets(condition) => {
                vec![self.with(Version::Photo(photo))]
            }
            // As in S3, to delete what is missing succeeds, whatever the condition.
            Request::Delete { marker, condition }
                if self.meets(condition) || self.current().is_none() =>
            {
                vec![self.with(Version::Marker(marker))]
            }
            Request::Remove { version, is_purge } => vec![self.without(version, is_purge)],
            Request::Restore(photo)
                if self.current().is_none_or(|current| current == photo)
                    && !self.purged.contains(&Version::Photo(photo)) =>
            {
                vec![self.with(Version::Photo(photo))]
            }
            Request::EmptyTrash => vec![self.clone()],
            Request::Adopt(version) => self.adopting(version),
            Request::Forget => vec![self.clone(), Self::empty(self.keeps_versions)],
            _ => Vec::new(),
        }
    }

    /// Each state that the operation can lead to. None if it cannot have happened in this one.
    pub fn after(&self, operation: &Operation) -> Vec<Self> {
        let is_possible = match (&operation.outcome, operation.request) {
            (Outcome::Done | Outcome::Unknown, request) => return self.after_effect_of(request),
            (Outcome::Refused, _) => true,
            (
                Outcome::ConditionFailed,
                Request::Put(_, condition) | Request::Delete { condition, .. },
            ) => !self.meets(condition),
            (Outcome::ConditionFailed, _) => false,
            (Outcome::Saw(photo), _) => self.current() == *photo,
            (Outcome::Listed { shown, unfinished }, _) => {
                self.current() == shown.last().copied().flatten()
                    && can_be_listed_as(&self.versions, shown, unfinished)
            }
        };
        Vec::from_iter(is_possible.then(|| self.clone()))
    }
}
