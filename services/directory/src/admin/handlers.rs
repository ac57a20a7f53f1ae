//! The operations on volumes, nodes and limits.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::http::{Method, StatusCode, Uri};
use futures_util::StreamExt;
use futures_util::future::{join_all, select_ok};
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::api::Stripes;
use hayloft_common::protocol::api::{Limits, Nodes, Status, VolumeKeys, Volumes};

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{NodeId, VolumeId};
use hayloft_common::model::units::KIB;
use hayloft_common::protocol::routes::json_body;
use hayloft_common::protocol::store::Task;
use hayloft_common::runtime::jobs::to_completion;
use hayloft_common::runtime::web::Query;

use super::state::{Admin, Id, Shared};
use super::stripes;
use super::{status, write_off};
use crate::cluster::map::Cluster;
use crate::cluster::stores::FAN_OUT_MAX;
use crate::jobs::recovery::Rebuild;
use crate::plan::outlook::Outlook;

pub async fn start(
    State(admin): Shared,
    Id(id): Id<VolumeId>,
    task: Task,
) -> Result<StatusCode, Fault> {
    let stripe = admin.control.topology.fresh().await?.volume(id)?.built_stripe().cloned();
    if let Some(stripe) = stripe.filter(|_| task == Task::Compact) {
        // Only a new encoding frees a stripe's bytes, and this makes one overdue.
        let hurry = |cluster: &mut Cluster| {
            for id in &stripe.stripe.volumes {
                let row = cluster
                    .volume_mut(*id)?
                    .stripe
                    .as_mut()
                    .filter(|it| it.stripe == stripe.stripe);
                if let Some(row) = row {
                    Arc::make_mut(row).first_purge = Some(Timestamp(0));
                }
            }
            Ok(StatusCode::ACCEPTED)
        };
        return admin.control.topology.edit(hurry).await;
    }
    let route = admin.control.stores.route(id)?;
    if route.membership.is_written_off() {
        let detail = format!("volume {id} has been written off, so there is no file to work on");
        return Err(Fault::new(Code::Conflict, detail));
    }
    let start = |node| route.on(node, task, |store, at| store.start(at));
    let outcomes = join_all(route.membership.writers().map(start)).await;
    outcomes.into_iter().reduce(Result::or).unwrap_or(Ok(())).map(|()| StatusCode::ACCEPTED)
}

pub async fn drain(
    State(admin): Shared,
    method: Method,
    Id(id): Id<NodeId>,
) -> Result<StatusCode, Fault> {
    let draining = method == Method::POST;
    admin.look_around().await;
    if let Some(volume) = draining
        .then(|| admin.planner.with_state(|state| Outlook::new(state).stranded_on(id)))
        .flatten()
    {
        let detail = format!(
            "there is nowhere to copy volume {volume} to; add a Store that has room, or lower --replicas"
        );
        return Err(Fault::new(Code::Conflict, detail));
    }
    admin
        .control
        .change_map(|cluster| cluster.store_mut(id).map(|it| it.draining = draining))
        .await?;
    Ok(if draining { StatusCode::ACCEPTED } else { StatusCode::NO_CONTENT })
}

pub async fn list_keys(
    State(admin): Shared,
    Id(id): Id<VolumeId>,
    uri: Uri,
) -> Result<Json<VolumeKeys>, Fault> {
    write_off::keys_on(&admin, id, Query::of(&uri).text("after")?.map(Into::into)).await.map(Json)
}

pub async fn write_off(State(admin): Shared, Id(id): Id<VolumeId>) -> Result<StatusCode, Fault> {
    to_completion(async move { write_off::write_off(&admin, id).await }).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn trust_clock(State(admin): Shared, Id(id): Id<NodeId>) -> Result<StatusCode, Fault> {
    admin.control.topology.fresh().await?.store(id)?;
    let route = admin.control.stores.route_to(VolumeId(0), Default::default());
    route.on(id, (), |store, at| store.trust_clock(at.node)).await.map(|()| StatusCode::NO_CONTENT)
}

pub async fn mark_volume(
    State(admin): Shared,
    method: Method,
    Id(id): Id<VolumeId>,
) -> Result<StatusCode, Fault> {
    let mark = move |cluster: &mut Cluster| {
        cluster.volume_mut(id)?.read_only = method == Method::PUT;
        Ok(vec![id])
    };
    to_completion(mark_and_enforce(admin, mark)).await
}

pub async fn mark_node(
    State(admin): Shared,
    method: Method,
    Id(id): Id<NodeId>,
) -> Result<StatusCode, Fault> {
    let mark = move |cluster: &mut Cluster| {
        cluster.store_mut(id)?.read_only = method == Method::PUT;
        let held = cluster.volumes.values().filter(|row| row.membership.state_of(id).is_some());
        Ok(held.map(|row| row.id).collect())
    };
    to_completion(mark_and_enforce(admin, mark)).await
}

async fn mark_and_enforce(
    admin: Arc<Admin>,
    mark: impl Fn(&mut Cluster) -> Result<Vec<VolumeId>, Fault>,
) -> Result<StatusCode, Fault> {
    enforce(&admin, admin.control.change_map(mark).await?).await
}

pub async fn show_status(State(admin): Shared) -> Json<Status> {
    let ((), lost_and_found) = tokio::join!(admin.look_around(), admin.count_lost_items());
    let jobs = admin.runner.statuses();
    let is_planning = admin.control.leadership.holds();
    let status = admin.planner.with_state(|state| status::status(state, jobs, is_planning));
    let format_awaits = admin.control.upgrade.awaited(&admin.control.topology.current());
    Json(Status { format_awaits, lost_and_found, ..status })
}

pub async fn list_volumes(State(admin): Shared) -> Json<Volumes> {
    admin.look_around().await;
    Json(admin.planner.with_state(status::volumes))
}

pub async fn list_stripes(State(admin): Shared) -> Json<Stripes> {
    admin.look_around().await;
    Json(admin.planner.with_state(stripes::list))
}

pub async fn list_nodes(State(admin): Shared) -> Json<Nodes> {
    admin.look_around().await;
    Json(admin.planner.with_state(status::nodes))
}

pub async fn show_limits(State(admin): Shared) -> Result<Json<Limits>, Fault> {
    Ok(Json(admin.control.topology.fresh().await?.root.limits))
}

pub async fn set_limits(State(admin): Shared, body: Body) -> Result<StatusCode, Fault> {
    let limits: Limits = json_body(body).await?;
    if [limits.compact, limits.scrub, limits.copy].into_iter().flatten().any(|rate| rate < 64 * KIB)
    {
        return Err(Fault::bad_request("a limit is 65536 bytes a second or more"));
    }
    let set = |cluster: &mut Cluster| {
        cluster.root.limits = limits;
        Ok(StatusCode::NO_CONTENT)
    };
    admin.control.change_map(set).await
}

pub async fn rebuild(State(admin): Shared) -> Result<StatusCode, Fault> {
    Rebuild::begin(&admin.control).await.map(|()| StatusCode::ACCEPTED)
}

/// A Cache may hold ids on these volumes, so a mark counts only once their Stores enforce it.
/// One replica in sync is enough for that, as an upload needs them all.
async fn enforce(admin: &Admin, volumes: Vec<VolumeId>) -> Result<StatusCode, Fault> {
    let tell = async |volume: VolumeId| {
        let route = admin.control.stores.route(volume)?;
        if route.membership.is_written_off() {
            return Ok(());
        }
        select_ok(route.membership.in_sync().map(|node| Box::pin(route.assign(node))))
            .await
            .map(drop)
    };
    let outcomes: Vec<_> =
        futures_util::stream::iter(volumes).map(tell).buffer_unordered(FAN_OUT_MAX).collect().await;
    admin.control.monitor.news.notify_one();
    outcomes.into_iter().collect::<Result<(), Fault>>().map_err(|fault| {
        Fault::unavailable(format!(
            "the change is saved, and takes hold when its Store hears of it: {fault}"
        ))
    })?;
    Ok(StatusCode::NO_CONTENT)
}
