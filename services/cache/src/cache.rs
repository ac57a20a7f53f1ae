//! The Cache's state. None of it outlives the process.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use hayloft_common::auth::Gate;
use hayloft_common::directory::{Directories, DirectoryApi, HEARTBEAT_INTERVAL, Row};
use hayloft_common::fault::Fault;
use hayloft_common::ids::{Address, Alternate, NodeId, random_u64};
use hayloft_common::jobs::{Runner, Schedule};
use hayloft_common::key::Key;
use hayloft_common::metadata::Parent;
use hayloft_common::metrics::{Counter, Page, Requests};
use hayloft_common::needle::Needle;
use hayloft_common::peers::Connector;
use hayloft_common::units::MIB;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::ids::IdPool;
use crate::images::{Renderer, Sizes};
use crate::jobs::{Heartbeat, Refresh, Restock};
use crate::map::VolumeMap;
use crate::memory::Memory;
use crate::volumes::Canvassed;

/// Rows are small, and they keep reads by key going while the Directory is down.
const ROW_MEMORY_BYTES_MIN: u64 = 16 * MIB;
const TIDYING_MAX: usize = 1024;

#[derive(Clone, Debug)]
pub struct Config {
    /// Where clients reach this Cache.
    pub url: String,
    /// Whether links use the `Host` of each request, because `url` names no one address.
    pub links_follow_host: bool,
    pub memory_bytes: u64,
    pub admission: Admission,
    pub upload_bytes_max: u64,
    /// For the bodies of all uploads under way.
    pub upload_memory_bytes: u64,
    pub stall_timeout: Duration,
    pub sizes: Sizes,
    /// How long others may keep what is read by address.
    pub max_age: Duration,
    /// The sites whose scripts may call the API, or `*`.
    pub cors_origins: Vec<String>,
}

/// What the memory cache keeps, besides fresh uploads and rendered sizes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    /// Whatever is read.
    All,
    /// Only what a browser, and not a CDN, reads from a volume that takes uploads.
    Haystack,
}

pub struct Cache {
    pub(crate) config: Config,
    pub(crate) directory: Arc<dyn DirectoryApi>,
    pub(crate) map: VolumeMap,
    pub(crate) ids: IdPool,
    pub(crate) needles: Memory<(Address, Alternate), Needle>,
    pub(crate) rows: Memory<Key, Row>,
    pub(crate) canvassed: Canvassed,
    pub(crate) renderer: Renderer,
    pub(crate) gate: Gate,
    pub(crate) requests: Arc<Requests>,
    pub(crate) hits: Counter,
    pub(crate) misses: Counter,
    pub(crate) upload_memory: Arc<Semaphore>,
    /// The manifests of the large uploads under way.
    pub(crate) receiving: Mutex<BTreeSet<Parent>>,
    /// Bounds the clearing up of failed uploads, which no request waits for.
    pub(crate) tidying: Arc<Semaphore>,
    each_directory: Vec<Arc<dyn DirectoryApi>>,
    runner: Runner,
}

impl Cache {
    /// `requests` are those of its listener.
    pub fn new(
        config: Config,
        directories: Directories,
        connector: Connector,
        gate: Gate,
        requests: Arc<Requests>,
    ) -> Arc<Self> {
        let directory = directories.any;
        Arc::new(Self {
            map: VolumeMap::new(directory.clone(), connector, gate.clone()),
            gate,
            requests,
            hits: Counter::default(),
            misses: Counter::default(),
            ids: IdPool::new(directory.clone()),
            needles: Memory::new(config.memory_bytes),
            rows: Memory::new((config.memory_bytes / 16).max(ROW_MEMORY_BYTES_MIN)),
            canvassed: Canvassed::default(),
            renderer: Renderer::new(),
            upload_memory: Arc::new(Semaphore::new(config.upload_memory_bytes as usize)),
            receiving: Mutex::default(),
            tidying: Arc::new(Semaphore::new(TIDYING_MAX)),
            each_directory: directories.each,
            runner: Runner::default(),
            directory,
            config,
        })
    }

    /// Starts the heartbeats.
    pub fn start(self: &Arc<Self>) {
        let schedule = |name: &str| Schedule::named(name).retrying_within(HEARTBEAT_INTERVAL);
        let cache = Arc::downgrade(self);
        self.gate.on_unknown_token(move || {
            let cache = cache.upgrade();
            Box::pin(async move {
                if let Some(cache) = cache {
                    let _ = cache.map.refresh().await;
                }
            })
        });
        let node = NodeId(random_u64());
        for directory in self.each_directory.iter().cloned() {
            self.runner
                .spawn(schedule("heartbeat"), Heartbeat { cache: self.clone(), directory, node });
        }
        self.runner.spawn(schedule("map"), Refresh(self.clone()));
        self.runner.spawn(schedule("ids"), Restock(self.clone()));
    }

    pub fn measure(&self, page: &mut Page) {
        let lookups = page.counter("cache_lookups_total", "Reads that looked in the memory cache");
        lookups
            .sample(&[("result", "hit")], self.hits.get())
            .sample(&[("result", "miss")], self.misses.get());
        page.gauge("cache_memory_bytes", "What the memory cache holds")
            .sample(&[], self.needles.bytes());
        let uploading =
            self.config.upload_memory_bytes - self.upload_memory.available_permits() as u64;
        page.gauge("cache_upload_memory_bytes", "What uploads under way hold")
            .sample(&[], uploading);
        page.failing_jobs("cache_failing_jobs", &self.runner.statuses());
    }

    pub async fn check_ready(&self) -> Result<(), Fault> {
        if self.map.current().routes.is_empty() {
            self.map.refresh().await?;
        }
        if self.map.current().routes.is_empty() {
            return Err(Fault::unavailable("the cluster has no volume yet; see `hayloft status`"));
        }
        Ok(())
    }

    pub async fn close(&self) {
        self.runner.stop().await;
    }
}
