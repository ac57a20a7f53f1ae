//! A Cache's parts put together, its start and its end. None of its state outlives the process.

use std::sync::Arc;

use axum::Router;
use hayloft_common::model::fault::Fault;
use hayloft_common::model::format::Format;
use hayloft_common::model::ids::{NodeId, random_u64};
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::auth::Gate;
use hayloft_common::protocol::directories::Directories;
use hayloft_common::protocol::directory::{CacheHeartbeat, HEARTBEAT_INTERVAL};
use hayloft_common::protocol::peers::Connector;
use hayloft_common::runtime::jobs::{Runner, Schedule};
use hayloft_common::runtime::metrics::{Page, Requests};
use parking_lot::Mutex;

use crate::cluster::ids::IdPool;
use crate::cluster::jobs::{FormatSurvey, Heartbeat, Refresh, Restock};
use crate::cluster::map::VolumeMap;
use crate::cluster::placement::Placement;
use crate::cluster::volumes::Volumes;
use crate::config::{Config, S3Config};
use crate::http::{Api, Front};
use crate::objects::Objects;
use crate::objects::buckets::WatchPhotos;
use crate::s3::{self, S3Front};

pub struct Cache {
    config: Config,
    objects: Arc<Objects>,
    map: Arc<VolumeMap>,
    ids: Arc<IdPool>,
    gate: Gate,
    requests: Arc<Requests>,
    s3: Arc<s3::Shared>,
    directories: Directories,
    directories_format: Arc<Mutex<Format>>,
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
        let directory = &directories.any;
        let map = Arc::new(VolumeMap::new(directory.clone(), connector, gate.clone()));
        let ids = Arc::new(IdPool::new(directory.clone()));
        let volumes = Arc::new(Volumes::new(map.clone(), directory.clone()));
        let placement = Arc::new(Placement::new(volumes.clone(), ids.clone()));
        let objects = Arc::new(Objects::new(&config, &directories, volumes, placement));
        Arc::new(Self {
            config,
            objects,
            map,
            ids,
            gate,
            requests,
            s3: Arc::default(),
            directories,
            directories_format: Arc::default(),
            runner: Runner::default(),
        })
    }

    /// Starts the heartbeats.
    pub fn start(self: &Arc<Self>) {
        let schedule = |name: &str| Schedule::named(name).retrying_within(HEARTBEAT_INTERVAL);
        let map = Arc::downgrade(&self.map);
        self.gate.on_unknown_token(move || {
            let map = map.upgrade();
            Box::pin(async move {
                let Some(map) = map else { return Ok(()) };
                map.refresh().await?;
                map.current().check_trusted()
            })
        });
        let node = NodeId(random_u64());
        for directory in self.directories.each.iter().cloned() {
            let cache = self.clone();
            let report = move || cache.heartbeat(node);
            self.runner.spawn(schedule("heartbeat"), Heartbeat { directory, report });
        }
        let survey = FormatSurvey {
            map: self.map.clone(),
            directories: self.directories.each.clone(),
            lowest: self.directories_format.clone(),
        };
        self.runner.spawn(schedule("format"), survey);
        self.runner.spawn(schedule("map"), Refresh(self.map.clone()));
        self.runner.spawn(schedule("photos"), WatchPhotos(self.objects.photos.clone()));
        self.runner
            .spawn(schedule("ids"), Restock { map: self.map.clone(), ids: self.ids.clone() });
    }

    fn heartbeat(&self, node: NodeId) -> CacheHeartbeat {
        let Objects { needles, receiver, .. } = &*self.objects;
        let native = self.requests.summary(needles.hits.get(), needles.misses.get());
        CacheHeartbeat {
            node,
            url: self.config.url.clone(),
            is_linkable: !self.config.links_follow_host,
            receiving: receiver.receiving(),
            traffic: self.s3.add_traffic(native),
            now: Some(Timestamp::now()),
            readable_format: Format::LATEST,
            directories_format: *self.directories_format.lock(),
        }
    }

    /// The public API as a handler for its listener, and as plain routes.
    pub fn front(
        self: &Arc<Self>,
        measure: impl Fn(&mut Page) + Clone + Send + Sync + 'static,
    ) -> (Front, Router) {
        let Self { config, objects, gate, map, .. } = &**self;
        let internal =
            s3::admin::routes(config.clone(), objects.clone(), self.s3.clone(), gate.clone());
        Front::new(
            Api::new(config.clone(), objects.clone(), gate.clone(), map.clone()),
            internal,
            measure,
        )
    }

    /// The S3 API, as a handler for its listener.
    pub fn s3(&self, config: S3Config) -> S3Front {
        S3Front::new(config, self.config.clone(), self.objects.clone(), self.s3.clone())
    }

    pub fn measure(&self, page: &mut Page) {
        let Objects { needles, receiver, outgoing, resizer, .. } = &*self.objects;
        page.counter("cache_lookups_total", "Reads that looked in the memory cache")
            .sample(&[("result", "hit")], needles.hits.get())
            .sample(&[("result", "miss")], needles.misses.get());
        page.gauge("cache_memory_bytes", "What the memory cache holds")
            .sample(&[], needles.memory.bytes());
        page.gauge("cache_upload_memory_bytes", "What uploads under way hold")
            .sample(&[], receiver.budget.used_bytes());
        page.gauge("cache_read_memory_bytes", "What photos on their way to readers hold")
            .sample(&[], outgoing.budget.used_bytes());
        page.gauge(
            "cache_render_memory_bytes",
            "What large originals hold while they are rendered",
        )
        .sample(&[], resizer.budget.used_bytes());
        page.failing_jobs("cache_failing_jobs", &self.runner.statuses());
    }

    pub async fn check_ready(&self) -> Result<(), Fault> {
        self.map.check_ready().await
    }

    pub async fn close(&self) {
        self.runner.stop().await;
    }
}
