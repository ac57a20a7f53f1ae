//! One file's bytes: those that a reader sees, and those that would outlast a power cut.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::rc::Rc;

use crate::world::chance;

pub const PAGE_BYTES: u64 = 4096;
const SECTOR_BYTES: usize = 512;

type Page = Rc<[u8; PAGE_BYTES as usize]>;

thread_local! {
    static ZEROS: Page = Rc::new([0; PAGE_BYTES as usize]);
}

fn zeros() -> Page {
    ZEROS.with(Page::clone)
}

pub fn pages_of(bytes: &Range<u64>) -> Range<u64> {
    if bytes.is_empty() { 0..0 } else { bytes.start / PAGE_BYTES..bytes.end.div_ceil(PAGE_BYTES) }
}

/// Where a page and a range meet, counted from the start of each.
fn overlap(number: u64, bytes: &Range<u64>) -> (Range<usize>, Range<usize>) {
    let page_start = number * PAGE_BYTES;
    let start = bytes.start.max(page_start);
    let end = bytes.end.min(page_start + PAGE_BYTES);
    let from = |origin: u64| (start - origin) as usize..(end - origin) as usize;
    (from(page_start), from(bytes.start))
}

/// Copies share their pages. All that lies past the length is zero.
#[derive(Clone, Default)]
pub struct Pages {
    pub length: u64,
    pages: BTreeMap<u64, Page>,
}

impl Pages {
    /// Short at the end of the file.
    pub fn read(&self, bytes: Range<u64>) -> Vec<u8> {
        let bytes = bytes.start.min(self.length)..bytes.end.min(self.length);
        let mut found = vec![0; (bytes.end - bytes.start) as usize];
        for (&number, page) in self.pages.range(pages_of(&bytes)) {
            let (in_page, in_range) = overlap(number, &bytes);
            found[in_range].copy_from_slice(&page[in_page]);
        }
        found
    }

    fn write(&mut self, offset: u64, data: &[u8]) {
        let bytes = offset..offset + data.len() as u64;
        for number in pages_of(&bytes) {
            let (in_page, in_range) = overlap(number, &bytes);
            let page = self.pages.entry(number).or_insert_with(zeros);
            Rc::make_mut(page)[in_page].copy_from_slice(&data[in_range]);
        }
        self.length = self.length.max(bytes.end);
    }

    /// Gives the pages that it has changed.
    fn punch(&mut self, bytes: Range<u64>) -> Vec<u64> {
        let numbers: Vec<u64> = self.pages.range(pages_of(&bytes)).map(|(&it, _)| it).collect();
        for number in &numbers {
            let (in_page, _) = overlap(*number, &bytes);
            if in_page.len() as u64 == PAGE_BYTES {
                self.pages.remove(number);
            } else if let Some(page) = self.pages.get_mut(number) {
                Rc::make_mut(page)[in_page].fill(0);
            }
        }
        numbers
    }

    fn resize(&mut self, length: u64) -> Vec<u64> {
        self.length = length;
        self.punch(length..u64::MAX - PAGE_BYTES)
    }

    fn take_page_of(&mut self, other: &Self, number: u64) {
        match other.pages.get(&number) {
            Some(page) => self.pages.insert(number, page.clone()),
            None => self.pages.remove(&number),
        };
    }
}

#[derive(Clone, Default)]
pub struct Content {
    /// The page cache, which after a failed sync can show what the drive will never have.
    pub cached: Pages,
    pub durable: Pages,
    dirty: BTreeSet<u64>,
}

impl Content {
    pub fn allocated_pages(&self) -> u64 {
        self.cached.pages.len() as u64
    }

    pub fn missing_pages(&self, bytes: &Range<u64>) -> u64 {
        pages_of(bytes).filter(|number| !self.cached.pages.contains_key(number)).count() as u64
    }

    /// The drive's own bytes, once all that is dirty has reached it.
    pub fn read_direct(&self, bytes: Range<u64>) -> Vec<u8> {
        let mut direct = Pages { length: self.cached.length, pages: BTreeMap::new() };
        let within = bytes.start.min(direct.length)..bytes.end.min(direct.length);
        for number in pages_of(&within) {
            let source = if self.dirty.contains(&number) { &self.cached } else { &self.durable };
            direct.take_page_of(source, number);
        }
        direct.read(within)
    }

    pub fn write(&mut self, offset: u64, data: &[u8]) {
        self.cached.write(offset, data);
        self.dirty.extend(pages_of(&(offset..offset + data.len() as u64)));
    }

    pub fn allocate(&mut self, bytes: &Range<u64>) {
        for number in pages_of(bytes) {
            if let Entry::Vacant(page) = self.cached.pages.entry(number) {
                page.insert(zeros());
                self.dirty.insert(number);
            }
        }
    }

    pub fn punch(&mut self, bytes: Range<u64>) {
        self.dirty.extend(self.cached.punch(bytes));
    }

    pub fn resize(&mut self, length: u64) {
        self.dirty.extend(self.cached.resize(length));
    }

    pub fn sync(&mut self) {
        for number in std::mem::take(&mut self.dirty) {
            self.durable.take_page_of(&self.cached, number);
        }
        self.durable.length = self.cached.length;
    }

    /// Any of the dirty sectors reach the drive, and no later sync writes the rest, as on Linux.
    pub fn tear(&mut self) {
        let kept_percent = chance::one_of(&[0, 50, 95, 100]);
        let length =
            if chance::percent(kept_percent) { &self.cached } else { &self.durable }.length;
        for number in std::mem::take(&mut self.dirty) {
            let new = self.cached.pages.get(&number).cloned().unwrap_or_else(zeros);
            for (sector, data) in (0..).zip(new.chunks(SECTOR_BYTES)) {
                if chance::percent(kept_percent) {
                    self.durable.write(number * PAGE_BYTES + sector * SECTOR_BYTES as u64, data);
                }
            }
        }
        self.durable.resize(length);
    }

    pub fn forget_cached(&mut self) {
        for number in pages_of(&(0..self.cached.length)).filter(|it| !self.dirty.contains(it)) {
            self.cached.take_page_of(&self.durable, number);
        }
    }

    pub fn cut_power(&mut self) {
        self.tear();
        self.cached = self.durable.clone();
    }

    /// The cache has let the page go, so a reader sees it too.
    pub fn flip_bit(&mut self, offset: u64) {
        let bit = 1 << chance::index(8);
        for pages in [&mut self.cached, &mut self.durable] {
            if let [byte] = pages.read(offset..offset + 1)[..] {
                pages.write(offset, &[byte ^ bit]);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_power_cut_keeps_what_was_synced_and_any_of_the_other_sectors() {
        let mut outcomes = BTreeSet::new();
        for _ in 0..100 {
            let mut content = Content::default();
            content.write(0, &[1; 1024]);
            content.sync();
            content.write(512, &[2; 1024]);
            content.cut_power();
            let found = content.cached.read(0..4096);
            assert_eq!(found[..512], [1; 512]);
            assert!(found.chunks(512).all(|sector| sector.iter().all(|&byte| byte == sector[0])));
            outcomes.insert(Vec::from_iter(found.chunks(512).map(|sector| sector[0])));
        }
        for wanted in [&[1, 1][..], &[1, 2], &[1, 1, 2], &[1, 2, 2]] {
            assert!(outcomes.contains(wanted), "{wanted:?} is not among {outcomes:?}");
        }
    }
}
