//! An ordered map whose clones share their pages, so that a snapshot copies no entries.
//!
//! Invariant: no page is empty, and each holds keys from its own up to that of the next.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::ops::RangeBounds;
use std::sync::Arc;

/// What one change may have to copy.
const PAGE_ENTRIES_MAX: usize = 512;

#[derive(Clone, Debug)]
pub struct SharedMap<K, V> {
    pages: BTreeMap<K, Arc<BTreeMap<K, V>>>,
    len: usize,
}

impl<K, V> Default for SharedMap<K, V> {
    fn default() -> Self {
        Self { pages: BTreeMap::new(), len: 0 }
    }
}

impl<K: Copy + Ord, V: Copy + PartialEq> SharedMap<K, V> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, key: &K) -> Option<&V> {
        self.pages.range(..=key).next_back()?.1.get(key)
    }

    fn page_of(&self, key: &K) -> Option<K> {
        self.pages.range(..=key).next_back().map(|(&first, _)| first)
    }

    pub fn insert(&mut self, key: K, value: V) {
        let first = self.page_of(&key).unwrap_or_else(|| {
            let lowest = self.pages.pop_first().map(|(_, page)| page).unwrap_or_default();
            self.pages.insert(key, lowest);
            key
        });
        let page = Arc::make_mut(self.pages.entry(first).or_default());
        self.len += usize::from(page.insert(key, value).is_none());
        if page.len() > PAGE_ENTRIES_MAX
            && let Some(&middle) = page.keys().nth(PAGE_ENTRIES_MAX / 2)
        {
            let upper = page.split_off(&middle);
            self.pages.insert(middle, Arc::new(upper));
        }
    }

    pub fn remove(&mut self, key: &K) {
        let found = self.pages.range_mut(..=key).next_back();
        let Some((&first, page)) = found.filter(|(_, page)| page.contains_key(key)) else { return };
        Arc::make_mut(page).remove(key);
        self.len -= 1;
        if page.is_empty() {
            self.pages.remove(&first);
        }
    }

    pub fn range(&self, keys: impl RangeBounds<K>) -> impl DoubleEndedIterator<Item = (&K, &V)> {
        let start = keys.start_bound().cloned();
        let end = keys.end_bound().cloned();
        let first = match start {
            Included(key) | Excluded(key) => self.page_of(&key).map_or(Unbounded, Included),
            Unbounded => Unbounded,
        };
        self.pages.range((first, end)).flat_map(move |(_, page)| page.range((start, end)))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.range(..)
    }

    pub fn keys(&self) -> impl Iterator<Item = &K> {
        self.iter().map(|(key, _)| key)
    }

    /// The entries that `earlier` lacks or has otherwise. It passes over the pages that they share.
    pub fn changed_since(&self, earlier: &Self) -> impl Iterator<Item = (&K, &V)> {
        let changed = self.pages.iter().filter(|&(first, page)| {
            earlier.pages.get(first).is_none_or(|other| !Arc::ptr_eq(page, other))
        });
        let entries = changed.flat_map(|(_, page)| page.iter());
        entries.filter(|&(key, value)| earlier.get(key) != Some(value))
    }
}

impl<'a, K: Copy + Ord, V: Copy + PartialEq> IntoIterator for &'a SharedMap<K, V> {
    type Item = (&'a K, &'a V);
    type IntoIter = Box<dyn Iterator<Item = Self::Item> + 'a>;

    fn into_iter(self) -> Self::IntoIter {
        Box::new(self.iter())
    }
}

impl<K: Copy + Ord, V: Copy + PartialEq> Extend<(K, V)> for SharedMap<K, V> {
    fn extend<I: IntoIterator<Item = (K, V)>>(&mut self, entries: I) {
        for (key, value) in entries {
            self.insert(key, value);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn behaves_as_a_plain_map_and_leaves_its_clones_alone() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut map = SharedMap::default();
        let mut model = BTreeMap::new();
        for removals_percent in [0, 30, 100, 100, 100, 10] {
            let earlier = map.clone();
            let earlier_model = model.clone();
            for _ in 0..8000 {
                let key = random.u32(..4000);
                let value = random.u8(..3);
                assert_eq!(map.get(&key), model.get(&key));
                if random.u8(..100) < removals_percent {
                    map.remove(&key);
                    model.remove(&key);
                } else {
                    map.insert(key, value);
                    model.insert(key, value);
                }
                assert_eq!(map.range(..=key).next_back(), model.range(..=key).next_back());
                let after = (Excluded(key), Included(key + 9));
                assert!(map.range(after).eq(model.range(after)));
            }
            assert!(map.iter().eq(&model) && earlier.iter().eq(&earlier_model));
            assert_eq!(map.len(), model.len());
            let changed = model.iter().filter(|&(key, it)| earlier_model.get(key) != Some(it));
            assert!(map.changed_since(&earlier).eq(changed));
        }
    }

    #[test]
    fn a_change_after_a_clone_copies_one_page() {
        let mut map = SharedMap::default();
        map.extend((0..100_000).map(|key| (key, ())));
        let _snapshot = map.clone();
        map.remove(&777);
        assert_eq!(map.pages.values().filter(|page| Arc::strong_count(page) == 1).count(), 1);
    }
}
