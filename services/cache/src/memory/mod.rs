//! A byte-bounded, scan-resistant cache whose entries are trusted for a while, then confirmed.
//!
//! It uses nothing else in this crate. Invariants:
//! - Trust runs from when the load or the confirmation began, so no answer is older than that.
//! - A load that began before [`Memory::forget`] is not kept.

use std::hash::Hash;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{Address, Alternate};
use hayloft_common::model::key::Key;
use hayloft_common::model::needle::Needle;
use hayloft_common::protocol::directory::Row;
use parking_lot::Mutex;
use quick_cache::Weighter;
use quick_cache::sync::Cache;

const TRUST_TIME: Duration = Duration::from_secs(3);
/// Loads that find nothing pass the turn on one by one, so a waiter soon goes by itself.
const SHARED_LOAD_PATIENCE: Duration = Duration::from_secs(2);
const ENTRY_OVERHEAD_BYTES: u64 = 320;
/// Sizes the record of recently evicted keys, and nothing else.
const TYPICAL_ENTRY_BYTES: u64 = 4096;

pub trait Weigh {
    fn heap_bytes(&self) -> usize;
}

impl<Format: Copy> Weigh for (Address, Alternate, Format) {
    fn heap_bytes(&self) -> usize {
        0
    }
}

impl Weigh for Key {
    fn heap_bytes(&self) -> usize {
        self.as_str().len()
    }
}

impl Weigh for Row {
    fn heap_bytes(&self) -> usize {
        self.content_type.len()
            + self.sizes.iter().map(|name| size_of::<String>() + name.len()).sum::<usize>()
    }
}

impl Weigh for Needle {
    fn heap_bytes(&self) -> usize {
        self.data.len() + self.head.metadata.len()
    }
}

struct Entry<V> {
    value: V,
    trusted_since: Mutex<Instant>,
}

#[derive(Clone)]
struct ByBytes;

impl<K: Weigh, V: Weigh> Weighter<K, Arc<Entry<V>>> for ByBytes {
    fn weight(&self, key: &K, entry: &Arc<Entry<V>>) -> u64 {
        ENTRY_OVERHEAD_BYTES + (key.heap_bytes() + entry.value.heap_bytes()) as u64
    }
}

pub struct Memory<K, V>(Option<Cache<K, Arc<Entry<V>>, ByBytes>>);

impl<K: Weigh + Clone + Eq + Hash, V: Weigh + Clone> Memory<K, V> {
    /// Zero bytes turns it off.
    pub fn new(bytes: u64) -> Self {
        let entries = (bytes / TYPICAL_ENTRY_BYTES).clamp(1, 1 << 24) as usize;
        Self((bytes > 0).then(|| Cache::with_weighter(entries, bytes, ByBytes)))
    }

    pub fn is_on(&self) -> bool {
        self.0.is_some()
    }

    pub fn bytes(&self) -> u64 {
        self.0.as_ref().map_or(0, Cache::weight)
    }

    /// For a value that no one can have changed yet.
    pub fn insert(&self, key: K, value: V) {
        if let Some(entries) = &self.0 {
            entries.insert(key, Arc::new(Entry { value, trusted_since: Instant::now().into() }));
        }
    }

    /// What it has, with no loading. `holds` says whether an old value still does.
    pub async fn peek<Holds>(
        &self,
        key: &K,
        holds: impl FnOnce(V) -> Holds,
    ) -> Result<Option<V>, Fault>
    where
        Holds: Future<Output = Result<bool, Fault>>,
    {
        let Some(entry) = self.0.as_ref().and_then(|entries| entries.get(key)) else {
            return Ok(None);
        };
        if !entry.is_trusted() {
            let began = Instant::now();
            if !Box::pin(holds(entry.value.clone())).await? {
                self.forget(key);
                return Ok(None);
            }
            *entry.trusted_since.lock() = began;
        }
        Ok(Some(entry.value.clone()))
    }

    /// Any number of simultaneous misses share one `load`.
    pub async fn get<Load, Holds>(
        &self,
        key: &K,
        load: impl FnOnce() -> Load,
        holds: impl FnOnce(V) -> Holds,
    ) -> Result<Option<V>, Fault>
    where
        Load: Future<Output = Result<Option<V>, Fault>>,
        Holds: Future<Output = Result<bool, Fault>>,
    {
        let mut turn = None;
        if let Some(entries) = &self.0 {
            if let Some(value) = self.peek(key, holds).await? {
                return Ok(Some(value));
            }
            let shared = entries.get_value_or_guard_async(key);
            match Box::pin(tokio::time::timeout(SHARED_LOAD_PATIENCE, shared)).await {
                Ok(Ok(entry)) if entry.is_trusted() => return Ok(Some(entry.value.clone())),
                Ok(Err(guard)) => turn = Some((guard, Instant::now())),
                _ => {}
            }
        }
        let value = load().await?;
        if let (Some((guard, began)), Some(value)) = (turn, &value) {
            // This fails if the key was forgotten meanwhile, as it should.
            let _ =
                guard.insert(Arc::new(Entry { value: value.clone(), trusted_since: began.into() }));
        }
        Ok(value)
    }

    pub fn forget(&self, key: &K) {
        if let Some(entries) = &self.0 {
            entries.remove(key);
        }
    }
}

impl<V> Entry<V> {
    fn is_trusted(&self) -> bool {
        self.trusted_since.lock().elapsed() < TRUST_TIME
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use super::*;

    fn key(text: &str) -> Key {
        text.parse().unwrap()
    }

    async fn get(memory: &Memory<Key, Key>, loaded: &str, holds: bool) -> String {
        let load = async || Ok(Some(key(loaded)));
        memory.get(&key("k"), load, async |_| Ok(holds)).await.unwrap().unwrap().to_string()
    }

    #[tokio::test]
    async fn simultaneous_misses_load_once() {
        let memory = Memory::new(1 << 20);
        let loads = AtomicUsize::new(0);
        let k = key("k");
        let load = async || {
            loads.fetch_add(1, SeqCst);
            tokio::task::yield_now().await;
            Ok(Some(key("v")))
        };
        let readers = (0..50).map(|_| memory.get(&k, load, async |_| Ok(true)));
        assert_eq!(
            futures_util::future::try_join_all(readers).await.unwrap(),
            vec![Some(key("v")); 50]
        );
        assert_eq!(loads.load(SeqCst), 1);
    }

    #[tokio::test]
    async fn a_load_overtaken_by_a_delete_is_not_kept() {
        let memory = Memory::new(1 << 20);
        let overtaken = async || {
            memory.forget(&key("k"));
            Ok(Some(key("old")))
        };
        memory.get(&key("k"), overtaken, async |_| Ok(true)).await.unwrap();
        assert_eq!(get(&memory, "new", true).await, "new");
    }

    #[tokio::test]
    async fn an_old_entry_is_confirmed_or_replaced() {
        let memory = Memory::new(1 << 20);
        let age = || {
            *memory.0.as_ref().unwrap().get(&key("k")).unwrap().trusted_since.lock() -= TRUST_TIME
        };
        assert_eq!(get(&memory, "first", true).await, "first");
        age();
        assert_eq!(get(&memory, "second", true).await, "first");
        assert_eq!(get(&memory, "second", false).await, "first");
        age();
        assert_eq!(get(&memory, "second", false).await, "second");
    }
}
