//! The admin API.

mod access;
mod dashboard;

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{FromRequestParts, Path, State};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode, Uri};
use axum::{Json, Router};
use futures_util::StreamExt;
use futures_util::future::{join_all, select_ok};
use hayloft_common::api::{
    Limits, NewToken, Nodes, Status, TokenRequest, Tokens, VolumeKeys, Volumes,
};
use hayloft_common::auth::Access::{Admin, Anyone};
use hayloft_common::fault::{Code, Fault};
use hayloft_common::ids::{NodeId, VolumeId};
use hayloft_common::jobs::to_completion;
use hayloft_common::metrics::Page;
use hayloft_common::store::Chore;
use hayloft_common::units::KIB;
use hayloft_common::web::{Operation, Parameter, Query, Routes, Shape, json_body};

pub use self::access::Logins;
use crate::cluster::Cluster;
use crate::directory::{Directory, FAN_OUT_MAX};
use crate::status;

const DATABASE_PATIENCE: Duration = Duration::from_secs(2);

type Shared = State<Arc<Directory>>;

/// The `{id}` of a path.
pub struct Id<T>(T);

impl<T: std::str::FromStr<Err = Fault>, S: Send + Sync> FromRequestParts<S> for Id<T> {
    type Rejection = Fault;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Fault> {
        let text = Path::<String>::from_request_parts(parts, state).await;
        text.map_err(|rejection| Fault::bad_request(rejection.body_text()))?.parse().map(Self)
    }
}

impl Directory {
    /// `front` is the public API, if that is in this process. The dashboard reaches photos by it.
    pub fn admin_routes(self: &Arc<Self>, front: Option<Router>) -> Routes {
        let volume = &[Parameter::path("id", "A volume").matching("^[0-9]{1,9}$")];
        let node = &[Parameter::path("id", "A Store").matching("^[0-9a-f]{1,16}$")];
        let token = &[Parameter::path("id", "A token").matching("^[0-9a-f]{1,16}$")];
        let done = |operation: Operation<_>| operation.giving(204, "Done", Shape::Empty);
        let begun = |operation: Operation<_>| operation.giving(202, "Begun", Shape::Empty);
        let compact =
            async |state: Shared, id: Id<VolumeId>| start(state, id, Chore::Compact).await;
        let scrub = async |state: Shared, id: Id<VolumeId>| start(state, id, Chore::Scrub).await;
        let operations = vec![
            Operation::new("GET /admin/status", Admin, "Health, totals and jobs", show_status)
                .giving(200, "The status", Shape::json::<Status>()),
            Operation::new("GET /admin/volumes", Admin, "List the volumes", list_volumes).giving(
                200,
                "Every volume",
                Shape::json::<Volumes>(),
            ),
            Operation::new("GET /admin/nodes", Admin, "List the Stores and Caches", list_nodes)
                .giving(200, "Every node", Shape::json::<Nodes>()),
            done(
                Operation::new("PUT /admin/volumes/{id}/read-only", Admin, "Mark it", mark_volume)
                    .with(volume),
            ),
            done(
                Operation::new(
                    "DELETE /admin/volumes/{id}/read-only",
                    Admin,
                    "Unmark it",
                    mark_volume,
                )
                .with(volume),
            ),
            begun(
                Operation::new("POST /admin/volumes/{id}/compact", Admin, "Compact it", compact)
                    .with(volume),
            ),
            begun(
                Operation::new("POST /admin/volumes/{id}/scrub", Admin, "Check every byte", scrub)
                    .with(volume),
            ),
            Operation::new(
                "GET /admin/volumes/{id}/keys",
                Admin,
                "List the keys that would be lost with it",
                list_keys,
            )
            .with(volume)
            .with(&[Parameter::query("after", "The `next` of the page before")])
            .giving(200, "A page", Shape::json::<VolumeKeys>()),
            done(
                Operation::new(
                    "POST /admin/volumes/{id}/write-off",
                    Admin,
                    "Give it up for lost",
                    write_off,
                )
                .with(volume),
            ),
            done(
                Operation::new(
                    "POST /admin/nodes/{id}/trust-clock",
                    Admin,
                    "Accept a jump of its clock",
                    trust_clock,
                )
                .with(node),
            ),
            done(
                Operation::new("PUT /admin/nodes/{id}/read-only", Admin, "Mark it", mark_node)
                    .with(node),
            ),
            done(
                Operation::new("DELETE /admin/nodes/{id}/read-only", Admin, "Unmark it", mark_node)
                    .with(node),
            ),
            begun(
                Operation::new(
                    "POST /admin/nodes/{id}/drain",
                    Admin,
                    "Move its volumes away",
                    drain,
                )
                .with(node),
            ),
            done(
                Operation::new("DELETE /admin/nodes/{id}/drain", Admin, "Call a drain off", drain)
                    .with(node),
            ),
            Operation::new(
                "GET /admin/limits",
                Admin,
                "The bandwidth of background work",
                show_limits,
            )
            .giving(200, "The limits", Shape::json::<Limits>()),
            done(
                Operation::new("PUT /admin/limits", Admin, "Replace them", set_limits)
                    .taking(&[Shape::json::<Limits>()]),
            ),
            begun(Operation::new(
                "POST /admin/rebuild",
                Admin,
                "Rebuild the map and the catalog",
                rebuild,
            )),
            Operation::new("GET /admin/tokens", Admin, "List the tokens", access::list).giving(
                200,
                "Every token",
                Shape::json::<Tokens>(),
            ),
            Operation::new("POST /admin/tokens", Admin, "Make a token", access::create)
                .taking(&[Shape::json::<TokenRequest>()])
                .giving(201, "The token", Shape::json::<NewToken>()),
            done(
                Operation::new(
                    "DELETE /admin/tokens/{id}",
                    Admin,
                    "Revoke a token",
                    access::revoke,
                )
                .with(token),
            ),
            Operation::new(
                "POST /admin/sessions",
                Admin,
                "Trade a token for one that a browser may keep",
                access::open_session,
            )
            .giving(200, "The session's token", Shape::Text),
            Operation::new(
                "POST /login",
                Anyone,
                "Trade a one-time code for the same",
                access::log_in,
            )
            .taking(&[Shape::json::<String>()])
            .giving(200, "The session's token", Shape::Text),
        ];
        Routes::new(self.clone(), &self.gate, operations)
            .with_internal(dashboard::routes(self.clone(), front))
    }

    pub fn measure(&self, page: &mut Page) {
        let jobs = self.runner.statuses();
        page.failing_jobs("directory_failing_jobs", &jobs);
        self.with_state(|state| {
            status::measure(state, &status::status(state, jobs, self.leadership.holds()), page)
        });
    }

    /// With the database away, the last map still serves to show what is wrong.
    async fn look_around(&self) {
        let _ = tokio::time::timeout(DATABASE_PATIENCE, self.topology.fresh()).await;
        self.poll_those_up().await;
    }

    /// A Cache may hold ids on these volumes, so a mark counts only once their Stores enforce it.
    /// One replica in sync is enough for that, as an upload needs them all.
    async fn enforce(&self, volumes: Vec<VolumeId>) -> Result<StatusCode, Fault> {
        let tell = async |volume: VolumeId| {
            let route = self.route(volume)?;
            if route.membership.is_written_off() {
                return Ok(());
            }
            select_ok(route.membership.in_sync().map(|node| Box::pin(route.assign(node))))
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

async fn start(
    State(directory): Shared,
    Id(id): Id<VolumeId>,
    chore: Chore,
) -> Result<StatusCode, Fault> {
    directory.topology.fresh().await?;
    let route = directory.route(id)?;
    let start = |node| route.on(node, chore, |store, at| store.start(at));
    let outcomes = join_all(route.membership.writers().map(start)).await;
    outcomes.into_iter().reduce(Result::or).unwrap_or(Ok(())).map(|()| StatusCode::ACCEPTED)
}

async fn drain(
    State(directory): Shared,
    method: Method,
    Id(id): Id<NodeId>,
) -> Result<StatusCode, Fault> {
    let draining = method == Method::POST;
    directory.look_around().await;
    if let Some(volume) =
        draining.then(|| directory.with_state(|state| state.stranded_on(id))).flatten()
    {
        let detail = format!(
            "there is nowhere to copy volume {volume} to; add a Store that has room, or lower --replicas"
        );
        return Err(Fault::new(Code::Conflict, detail));
    }
    directory
        .topology
        .edit(|cluster| cluster.store_mut(id).map(|it| it.draining = draining))
        .await?;
    Ok(if draining { StatusCode::ACCEPTED } else { StatusCode::NO_CONTENT })
}

async fn list_keys(
    State(directory): Shared,
    Id(id): Id<VolumeId>,
    uri: Uri,
) -> Result<Json<VolumeKeys>, Fault> {
    directory.keys_on(id, Query::of(&uri).text("after")?.map(Into::into)).await.map(Json)
}

async fn write_off(State(directory): Shared, Id(id): Id<VolumeId>) -> Result<StatusCode, Fault> {
    to_completion(async move { directory.write_off(id).await }).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn trust_clock(State(directory): Shared, Id(id): Id<NodeId>) -> Result<StatusCode, Fault> {
    directory.topology.fresh().await?.store(id)?;
    let route = directory.route_to(VolumeId(0), Default::default());
    route.on(id, (), |store, at| store.trust_clock(at.node)).await.map(|()| StatusCode::NO_CONTENT)
}

async fn mark_volume(
    State(directory): Shared,
    method: Method,
    Id(id): Id<VolumeId>,
) -> Result<StatusCode, Fault> {
    let mark = move |cluster: &mut Cluster| {
        cluster.volume_mut(id)?.read_only = method == Method::PUT;
        Ok(vec![id])
    };
    to_completion(mark_and_enforce(directory, mark)).await
}

async fn mark_node(
    State(directory): Shared,
    method: Method,
    Id(id): Id<NodeId>,
) -> Result<StatusCode, Fault> {
    let mark = move |cluster: &mut Cluster| {
        cluster.store_mut(id)?.read_only = method == Method::PUT;
        let held = cluster.volumes.values().filter(|row| row.membership.state_of(id).is_some());
        Ok(held.map(|row| row.id).collect())
    };
    to_completion(mark_and_enforce(directory, mark)).await
}

async fn mark_and_enforce(
    directory: Arc<Directory>,
    mark: impl Fn(&mut Cluster) -> Result<Vec<VolumeId>, Fault>,
) -> Result<StatusCode, Fault> {
    directory.topology.fresh().await?;
    directory.enforce(directory.topology.edit(mark).await?).await
}

async fn show_status(State(directory): Shared) -> Json<Status> {
    directory.look_around().await;
    let (jobs, is_planning) = (directory.runner.statuses(), directory.leadership.holds());
    Json(directory.with_state(|state| status::status(state, jobs, is_planning)))
}

async fn list_volumes(State(directory): Shared) -> Json<Volumes> {
    directory.look_around().await;
    Json(directory.with_state(status::volumes))
}

async fn list_nodes(State(directory): Shared) -> Json<Nodes> {
    directory.look_around().await;
    Json(directory.with_state(status::nodes))
}

async fn show_limits(State(directory): Shared) -> Result<Json<Limits>, Fault> {
    Ok(Json(directory.topology.fresh().await?.root.limits))
}

async fn set_limits(State(directory): Shared, body: Body) -> Result<StatusCode, Fault> {
    let limits: Limits = json_body(body).await?;
    if [limits.compact, limits.scrub, limits.copy].into_iter().flatten().any(|rate| rate < 64 * KIB)
    {
        return Err(Fault::bad_request("a limit is 65536 bytes a second or more"));
    }
    let set = |cluster: &mut Cluster| {
        cluster.root.limits = limits;
        Ok(StatusCode::NO_CONTENT)
    };
    directory.topology.edit(set).await
}

async fn rebuild(State(directory): Shared) -> Result<StatusCode, Fault> {
    directory.begin_rebuild().await.map(|()| StatusCode::ACCEPTED)
}
