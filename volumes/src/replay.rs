//! Brings an index up to date with the records after it, and tells damage from a torn tail.
//!
//! A bad checksum alone cannot. Each record says how far the file was durable before it: bad bytes
//! below any such mark were once good, and bad bytes above them all may never have been written.

use std::collections::{BTreeMap, VecDeque};

use hayloft_common::model::needle::Checksum;

use crate::error::Result;
use crate::extent::Extent;
use crate::format::note::Fact;
use crate::format::record::Kind;
use crate::index::{Index, Record};
use crate::walker::{Found, Walker};

pub struct Replayed {
    /// Ends where the torn tail, if any, begins.
    pub index: Index,
    /// Facts of which only one copy was found.
    pub lone_facts: Vec<Fact>,
}

enum Item {
    Record(Record),
    Gap(Extent),
}

impl Item {
    fn offset(&self) -> u64 {
        match self {
            Self::Record(record) => record.offset,
            Self::Gap(gap) => gap.offset,
        }
    }
}

struct Replay {
    index: Index,
    /// Notes still short of an intact original and an intact copy.
    unpaired: BTreeMap<Checksum, Record>,
}

/// Walks from `index.end` to `length`, calling `progress` with each offset reached.
pub fn replay(
    index: Index,
    walker: &mut Walker,
    length: u64,
    known_durable: u64,
    mut progress: impl FnMut(u64),
) -> Result<Replayed> {
    let mut durable = index.end.max(known_durable);
    walker.position = index.end;
    let mut replay = Replay { index, unpaired: BTreeMap::new() };
    let mut in_doubt: VecDeque<Item> = VecDeque::new();
    while let Some(found) = walker.next(length)? {
        in_doubt.push_back(match found {
            Found::Record(record, _) => {
                durable = durable.max(record.header.durable_offset);
                Item::Record(record)
            }
            Found::Gap(gap) => Item::Gap(gap),
        });
        // What cannot be read cannot be saved aside either, so it is never cut.
        durable = durable.max(walker.unreadable.end);
        while let Some(item) = in_doubt.pop_front_if(|item| item.offset() < durable) {
            replay.accept(item);
        }
        progress(walker.position.min(length));
    }
    in_doubt.truncate(whole_writes(&in_doubt));
    for item in in_doubt {
        replay.accept(item);
    }
    Ok(replay.finish())
}

/// How many items, from the first, make up whole writes.
fn whole_writes(items: &VecDeque<Item>) -> usize {
    let intact = items.iter().map_while(|item| match item {
        Item::Record(record) if record.intact => Some(record),
        _ => None,
    });
    let write_ends = intact.enumerate().filter(|(_, record)| !record.header.continues);
    write_ends.last().map_or(0, |(at, _)| at + 1)
}

impl Replay {
    fn accept(&mut self, item: Item) {
        match item {
            Item::Gap(gap) => self.index.apply_gap(gap),
            Item::Record(record) => {
                self.index.apply(&record);
                if record.header.kind == Kind::Note {
                    self.pair(record);
                }
            }
        }
    }

    fn pair(&mut self, note: Record) {
        let checksum = note.header.checksum;
        let twin = self.unpaired.get(&checksum).filter(|twin| twin.intact);
        if twin.is_some_and(|twin| !twin.header.copy) && note.intact && note.header.copy {
            self.unpaired.remove(&checksum);
        } else if twin.is_none() || note.intact {
            self.unpaired.insert(checksum, note);
        }
    }

    fn finish(mut self) -> Replayed {
        let mut lone_facts = Vec::new();
        for note in self.unpaired.into_values() {
            if self.index.freed.covers(note.extent()) {
                continue;
            }
            if !note.intact {
                self.index.unidentified.insert(note.extent());
            }
            lone_facts.extend(note.facts);
        }
        Replayed { index: self.index, lone_facts }
    }
}
