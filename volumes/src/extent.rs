//! Sets of stretches of a volume's file.

pub use hayloft_common::model::extent::{BLOCK_BYTES, Extent};

use crate::shared_map::SharedMap;

/// Extents, merged where they touch.
#[derive(Clone, Debug, Default)]
pub struct ExtentSet {
    end_by_start: SharedMap<u64, u64>,
}

impl ExtentSet {
    pub fn insert(&mut self, extent: Extent) {
        let mut start = extent.offset;
        let mut end = extent.end();
        while let Some((other_start, other_end)) = self.last_from(end)
            && other_end >= start
        {
            self.end_by_start.remove(&other_start);
            start = start.min(other_start);
            end = end.max(other_end);
        }
        self.end_by_start.insert(start, end);
    }

    /// The start and end of the last extent that starts at or before `offset`.
    fn last_from(&self, offset: u64) -> Option<(u64, u64)> {
        self.end_by_start.range(..=offset).next_back().map(|(&start, &end)| (start, end))
    }

    /// The end of the extent that holds `offset`.
    pub fn end_of(&self, offset: u64) -> Option<u64> {
        let (_, end) = self.last_from(offset)?;
        (offset < end).then_some(end)
    }

    pub fn covers(&self, extent: Extent) -> bool {
        self.end_of(extent.offset).is_some_and(|end| extent.end() <= end)
    }

    pub fn overlaps(&self, extent: Extent) -> bool {
        let last = self.last_from(extent.end().saturating_sub(1));
        last.is_some_and(|(start, end)| Extent::between(start, end).overlaps(extent))
    }

    pub fn iter(&self) -> impl Iterator<Item = Extent> {
        self.end_by_start.iter().map(|(&start, &end)| Extent::between(start, end))
    }
}

/// Dead extents whose bytes are still in the file.
#[derive(Clone, Debug, Default)]
pub struct Unerased {
    extents: SharedMap<Extent, ()>,
    bytes: u64,
}

impl Unerased {
    pub fn insert(&mut self, extent: Extent) {
        if !self.contains(extent) {
            self.extents.insert(extent, ());
            self.bytes = self.bytes.wrapping_add(extent.bytes);
        }
    }

    pub fn remove(&mut self, extent: Extent) {
        if self.contains(extent) {
            self.extents.remove(&extent);
            self.bytes = self.bytes.wrapping_sub(extent.bytes);
        }
    }

    pub fn contains(&self, extent: Extent) -> bool {
        self.extents.get(&extent).is_some()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Those that start at `offset` or later, in rising order.
    pub fn from(&self, offset: u64) -> impl Iterator<Item = Extent> {
        self.extents.range(Extent { offset, bytes: 0 }..).map(|(&extent, ())| extent)
    }
}

impl Extend<Extent> for Unerased {
    fn extend<I: IntoIterator<Item = Extent>>(&mut self, extents: I) {
        for extent in extents {
            self.insert(extent);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn touching_extents_merge() {
        let mut set = ExtentSet::default();
        for (start, end) in [(10, 20), (40, 50), (60, 70), (20, 45)] {
            set.insert(Extent::between(start, end));
        }
        assert!(set.iter().eq([Extent::between(10, 50), Extent::between(60, 70)]));
        assert!(set.covers(Extent::between(15, 50)) && !set.covers(Extent::between(45, 65)));
        assert_eq!((set.end_of(9), set.end_of(10), set.end_of(50)), (None, Some(50), None));
    }
}
