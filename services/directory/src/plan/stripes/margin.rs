//! How many more Stores a stripe can lose, whichever they are.

use std::collections::BTreeSet;

use hayloft_common::model::ids::NodeId;

use super::survey::{Member, Seen, Survey};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Counting {
    AllFiles,
    UndamagedFiles,
}

impl Survey<'_> {
    /// A replica that is behind counts as lost, since it is never promoted by itself. So does a file with
    /// known damage, but not below 0, since that costs only the photos at its offset.
    pub fn losses_left(&self) -> i32 {
        let margin = self.margin(Counting::AllFiles);
        if self.has_damage() {
            margin.min(self.margin(Counting::UndamagedFiles).max(0))
        } else {
            margin
        }
    }

    pub fn has_damage(&self) -> bool {
        self.members.iter().flat_map(|member| &member.replicas).any(Seen::is_damaged)
            || self.parity.iter().any(|(_, file)| file.rotten_segments > 0)
    }

    fn margin(&self, counting: Counting) -> i32 {
        let kept = || self.members.iter().filter(|it| !it.is_written_off());
        let counts = |seen: &Seen<'_>| counting == Counting::AllFiles || !seen.is_damaged();
        let parity_counts = |node: NodeId| {
            counting == Counting::AllFiles
                || self.parity.iter().all(|&(on, file)| on != node || file.rotten_segments == 0)
        };
        let mut used = BTreeSet::new();
        let mut files = 0;
        for slot in 0..self.stripe.scheme().width() {
            let is_usable = |&node: &NodeId| match self.members.get(slot) {
                Some(member) => member.on(node).is_some_and(|it| it.is_source() && counts(it)),
                None => {
                    parity_counts(node)
                        && kept().all(|member| member.on(node).is_some_and(Seen::is_source))
                }
            };
            let mut holders = self.holders_of(slot).into_iter().filter(is_usable);
            files += i32::from(holders.any(|node| used.insert(node)));
        }
        let left = |member: &Member<'_>| {
            let sources = member.replicas.iter().filter(|it| it.is_source()).count() as i32;
            let copies = member.copies().filter(|it| counts(it)).count() as i32;
            (files - self.members.len() as i32).min(sources - 1).max(copies - 1)
        };
        kept().map(left).min().unwrap_or(0)
    }
}
