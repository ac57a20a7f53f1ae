//! A Directory's parts put together, its start and its end.

use std::path::Path;
use std::sync::Arc;

use crate::catalog::buckets::decision;
use axum::Router;
use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::BucketId;
use hayloft_common::model::ids::VolumeId;
use hayloft_common::model::s3::{Bucket, ObjectKey, ObjectRow, VersionId};
use hayloft_common::model::stripe::Erasure;
use hayloft_common::model::stripe::Scheme;
use hayloft_common::protocol::auth::Gate;
use hayloft_common::protocol::buckets::{BucketsApi, SaveBucket};
use hayloft_common::protocol::directories::Directories;
use hayloft_common::protocol::directory::DirectoryApi;
use hayloft_common::protocol::lost::{LostRow, Reason};
use hayloft_common::protocol::peers::Connector;
use hayloft_common::protocol::routes::Routes;
use hayloft_common::runtime::jobs::Runner;
use hayloft_common::runtime::metrics::Page;

use crate::admin::{self, Admin};
use crate::api::Api;
use crate::buckets_api::Buckets;
use crate::catalog::Catalog;
use crate::cluster::credentials::Credentials;
use crate::cluster::{ControlPlane, Setting};
use crate::config::Config;
use crate::jobs;
use crate::jobs::growth::Growth;
use crate::jobs::planner::Planner;
use crate::jobs::recovery::Rebuild;
use crate::metadata::{Engine, schema};
use crate::settings_rows;

pub struct Directory {
    config: Config,
    engine: Arc<dyn Engine>,
    api: Arc<Api>,
    admin: Arc<Admin>,
    runner: Runner,
}

impl Directory {
    pub async fn open(
        config: Config,
        engine: Arc<dyn Engine>,
        connector: Connector,
        gate: Gate,
    ) -> Result<Arc<Self>, Fault> {
        let dialer = connector.dialer.clone();
        let runner = Runner::default();
        let Config { runs_apart, salvaged_cluster, present_folders, trash_time, .. } =
            config.clone();
        let setting = Setting { runs_apart, salvaged_cluster, present_folders, trash_time };
        let control = ControlPlane::open(engine.clone(), setting, connector, gate.clone());
        let control = Arc::new(control.await?);
        if config.replication.are_given() {
            config.replication.record(&control.topology).await?;
        }
        let catalog = Arc::new(Catalog::new(engine.clone()));
        let planner = Arc::new(Planner::new(control.clone(), config.clone()));
        let api = Arc::new(Api {
            control: control.clone(),
            catalog: catalog.clone(),
            planner: planner.clone(),
            growth: Arc::new(Growth::new(control.clone(), planner.clone(), config.volume_bytes)),
            trash_time: config.trash_time,
            cdn: config.cdn.clone(),
        });
        let admin = Arc::new(Admin {
            control,
            catalog,
            planner,
            runner: runner.clone(),
            gate,
            dialer,
            logins: Default::default(),
            usage: Default::default(),
            lost_items: Default::default(),
        });
        Ok(Arc::new(Self { config, engine, api, admin, runner }))
    }

    pub fn api(&self) -> Arc<dyn DirectoryApi> {
        self.api.clone()
    }

    pub fn buckets_api(&self) -> Arc<dyn BucketsApi> {
        Arc::new(Buckets(self.api.clone()))
    }

    /// For the other services of this process.
    pub fn as_only_one(&self) -> Directories {
        Directories { any: self.api(), each: vec![self.api()], buckets: self.buckets_api() }
    }

    /// `front` is the public API, if that is in this process. The dashboard reaches photos by it.
    pub fn admin_routes(self: &Arc<Self>, front: Option<Router>) -> Routes {
        admin::routes(&self.admin, front)
    }

    /// What to put after the dashboard's URL to log in once.
    pub fn login_fragment(&self) -> String {
        admin::sessions::login_fragment(&self.admin, Default::default())
    }

    /// How many replicas the cluster keeps.
    pub fn replicas(&self) -> usize {
        self.api.planner.policy(&self.api.control.topology.current()).replicas
    }

    pub fn erasure(&self) -> Option<Scheme> {
        self.api.control.topology.current().root.erasure.and_then(Erasure::scheme)
    }

    /// Whether its data is an old copy, and no rebuild has begun.
    pub fn needs_rebuild(&self) -> bool {
        let root = &self.api.control.topology.current().root;
        let may_merge = self.engine.is_judging() || !self.engine.forks().is_empty();
        root.stale.is_some() && !root.is_recovering() && !may_merge
    }

    /// Whether that data folder has gone on alone, and the map lacks what its Store has done meanwhile.
    pub fn lacks_map_of(&self, folder: &Path) -> bool {
        let root = &self.api.control.topology.current().root;
        self.engine.forks().iter().any(|fork| fork.folder == folder && !root.is_merging(fork.head))
    }

    /// For the job that is named [`crate::FOLDERS_JOB`], whose errors are the cluster's problems.
    pub fn runner_for_folders(&self) -> Runner {
        self.runner.sibling()
    }

    /// Starts the background jobs.
    pub fn start(self: &Arc<Self>) {
        let Api { control, catalog, planner, growth, .. } = &*self.api;
        let watched = Arc::downgrade(control);
        self.admin.gate.on_unknown_token(move || {
            let control = watched.upgrade();
            Box::pin(async move {
                let Some(control) = control else { return Ok(()) };
                control.keyring.fresh().await.map(drop)
            })
        });
        jobs::start(&self.runner, &self.config, control, catalog, planner, growth);
        jobs::watch_copies(&self.runner, self.engine.clone());
        jobs::start_for_buckets(
            &self.runner,
            &self.config,
            control,
            catalog,
            growth,
            &self.admin.usage,
        );
    }

    pub fn measure(&self, page: &mut Page) {
        self.admin.measure(page);
    }

    pub async fn check_ready(&self) -> Result<(), Fault> {
        self.engine.get(schema::cluster()).await?;
        Ok(())
    }

    /// Stops its jobs, and sends the Stores the rest of its log. They must still be running.
    pub async fn wind_down(&self) {
        self.runner.stop().await;
        self.api.control.shipper.send_the_rest().await;
    }

    pub async fn close(&self) {
        self.runner.stop().await;
        self.api.control.leadership.resign().await;
        self.engine.close().await;
    }
}

/// For a Directory that runs no jobs, as in a backup or an offline rebuild.
impl Directory {
    pub async fn begin_rebuild(&self) -> Result<(), Fault> {
        Rebuild::begin(&self.api.control).await
    }

    /// It must have heard from every Store.
    pub async fn finish_rebuild(
        self: &Arc<Self>,
        with_keys: bool,
        progress: impl Fn(&str),
    ) -> Result<(), Fault> {
        Rebuild::new(self.api.control.clone(), self.api.catalog.clone())
            .finish(with_keys, progress)
            .await
    }

    /// Gives a bucket to a backup's catalog, which no one reads until it is whole.
    pub async fn import_bucket(&self, bucket: Bucket) -> Result<(), Fault> {
        decision(self.api.catalog.buckets.registry.save(SaveBucket { bucket, is_new: true }).await)?
            .map(drop)
            .map_err(|it| Fault::unavailable(format!("a bucket cannot be copied: {it:?}")))
    }

    pub async fn import_object(
        &self,
        bucket: BucketId,
        key: &ObjectKey,
        row: ObjectRow,
    ) -> Result<(), Fault> {
        self.api.catalog.buckets.versions.adopt(bucket, key, row, Reason::Outranked).await
    }

    pub async fn import_lost(&self, item: &LostRow) -> Result<(), Fault> {
        self.api.catalog.buckets.lost.add(item).await.map(drop)
    }

    pub async fn imported_object(
        &self,
        bucket: BucketId,
        key: &ObjectKey,
        version: VersionId,
    ) -> Result<Option<ObjectRow>, Fault> {
        Ok(self
            .api
            .catalog
            .buckets
            .versions
            .find(bucket, key, Some(version))
            .await?
            .map(|it| it.row))
    }

    /// Takes on all of another Directory's settings and credentials.
    pub async fn import_settings(&self, source: &dyn BucketsApi) -> Result<(), Fault> {
        let mut rows = source.settings_rows(Vec::new()).await?;
        while let Some((last, _)) = rows.last() {
            let next = schema::after(last.clone());
            settings_rows::import(&*self.engine, rows).await?;
            rows = source.settings_rows(next).await?;
        }
        let end_sessions = |credentials: &mut Credentials| {
            // One could be ended after the copy, and must not come back with it.
            credentials.tokens.retain(|_, token| !token.is_session);
            Ok(())
        };
        self.api.control.keyring.edit(end_sessions).await
    }

    /// For a backup's map: these volumes exist, and it has no file of them.
    pub async fn record_as_written_off(&self, ids: &[VolumeId]) -> Result<(), Fault> {
        admin::write_off::record_as_written_off(&self.admin, ids).await
    }
}
