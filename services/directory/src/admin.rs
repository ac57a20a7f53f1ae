//! The admin API.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::rejection::PathRejection;
use axum::extract::{Path, Request, State};
use axum::http::StatusCode;
use axum::middleware::{Next, from_fn_with_state};
use axum::response::Response;
use axum::routing::{MethodRouter, get, post, put};
use axum::{Json, Router};
use futures_util::StreamExt;
use hayloft_common::auth::Secret;
use hayloft_common::fault::Fault;
use hayloft_common::ids::{NodeId, VolumeId};
use hayloft_common::jobs::to_completion;
use hayloft_common::store::Chore;

use crate::cluster::Cluster;
use crate::directory::{Directory, FAN_OUT_MAX};
use crate::status;

const DATABASE_PATIENCE: Duration = Duration::from_secs(2);

type Shared = State<Arc<Directory>>;
type Id = Result<Path<String>, PathRejection>;

impl Directory {
    pub fn admin_routes(self: &Arc<Self>, secret: &Secret) -> Router {
        let router = Router::new()
            .route("/admin/status", get(show_status))
            .route("/admin/volumes", get(list_volumes))
            .route("/admin/nodes", get(list_nodes))
            .route("/admin/volumes/{id}/read-only", set_and_clear(mark_volume))
            .route("/admin/volumes/{id}/compact", chore(Chore::Compact))
            .route("/admin/volumes/{id}/scrub", chore(Chore::Scrub))
            .route("/admin/nodes/{id}/read-only", set_and_clear(mark_node))
            .route("/admin/nodes/{id}/drain", drain())
            .route_layer(from_fn_with_state(self.clone(), with_fresh_map));
        secret.guard(router.with_state(self.clone()))
    }

    /// A Cache may hold ids on these volumes, so a mark counts only once their Stores enforce it.
    /// One replica is enough for that, as an upload needs them all.
    async fn enforce(&self, volumes: Vec<VolumeId>) -> Result<StatusCode, Fault> {
        let tell = async |volume: VolumeId| {
            let route = self.route(volume)?;
            let tell_one = |node| Box::pin(route.assign(node));
            futures_util::future::select_ok(route.membership.in_sync().map(tell_one))
                .await
                .map(drop)
        };
        let outcomes: Vec<_> = futures_util::stream::iter(volumes)
            .map(tell)
            .buffer_unordered(FAN_OUT_MAX)
            .collect()
            .await;
        self.wake_growth.notify_one();
        outcomes.into_iter().collect::<Result<(), Fault>>().map_err(|fault| {
            Fault::unavailable(format!(
                "the change is saved, and takes hold when its Store hears of it: {fault}"
            ))
        })?;
        Ok(StatusCode::NO_CONTENT)
    }
}

fn parse<T: std::str::FromStr<Err = Fault>>(id: Id) -> Result<T, Fault> {
    id.map_err(|rejection| Fault::bad_request(rejection.body_text()))?.parse()
}

fn set_and_clear<Marking>(
    mark: fn(Arc<Directory>, Id, bool) -> Marking,
) -> MethodRouter<Arc<Directory>>
where
    Marking: Future<Output = Result<StatusCode, Fault>> + Send + 'static,
{
    let handler = |read_only: bool| {
        move |State(directory): Shared, id: Id| to_completion(mark(directory, id, read_only))
    };
    put(handler(true)).delete(handler(false))
}

fn chore(chore: Chore) -> MethodRouter<Arc<Directory>> {
    post(async move |State(directory): Shared, id: Id| {
        let route = directory.route(parse(id)?)?;
        let start = |node| route.on(node, chore, |store, at| store.start(at));
        let outcomes = futures_util::future::join_all(route.membership.writers().map(start)).await;
        outcomes.into_iter().reduce(Result::or).unwrap_or(Ok(())).map(|()| StatusCode::ACCEPTED)
    })
}

fn drain() -> MethodRouter<Arc<Directory>> {
    let handler = |draining: bool, status: StatusCode| {
        async move |State(directory): Shared, id: Id| {
            let id: NodeId = parse(id)?;
            let mark =
                |cluster: &mut Cluster| cluster.store_mut(id).map(|it| it.draining = draining);
            directory.topology.edit(mark).await.map(|()| status)
        }
    };
    post(handler(true, StatusCode::ACCEPTED)).delete(handler(false, StatusCode::NO_CONTENT))
}

/// With the database away, the last map still serves to show what is wrong.
async fn with_fresh_map(State(directory): Shared, request: Request, next: Next) -> Response {
    let _ = tokio::time::timeout(DATABASE_PATIENCE, directory.topology.fresh()).await;
    next.run(request).await
}

async fn mark_volume(
    directory: Arc<Directory>,
    id: Id,
    read_only: bool,
) -> Result<StatusCode, Fault> {
    let id: VolumeId = parse(id)?;
    let mark = |cluster: &mut Cluster| {
        cluster.volume_mut(id)?.read_only = read_only;
        Ok(())
    };
    directory.topology.edit(mark).await?;
    directory.enforce(vec![id]).await
}

async fn mark_node(
    directory: Arc<Directory>,
    id: Id,
    read_only: bool,
) -> Result<StatusCode, Fault> {
    let id: NodeId = parse(id)?;
    let mark = |cluster: &mut Cluster| {
        cluster.store_mut(id)?.read_only = read_only;
        let held = cluster.volumes.values().filter(|row| row.membership.state_of(id).is_some());
        Ok(held.map(|row| row.id).collect())
    };
    directory.enforce(directory.topology.edit(mark).await?).await
}

async fn show_status(State(directory): Shared) -> Json<hayloft_common::api::Status> {
    directory.poll_those_up().await;
    Json(directory.with_state(|state| {
        status::status(state, directory.runner.statuses(), directory.leadership.holds())
    }))
}

async fn list_volumes(State(directory): Shared) -> Json<hayloft_common::api::Volumes> {
    directory.poll_those_up().await;
    Json(directory.with_state(status::volumes))
}

async fn list_nodes(State(directory): Shared) -> Json<hayloft_common::api::Nodes> {
    Json(directory.with_state(status::nodes))
}
