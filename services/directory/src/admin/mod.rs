//! The admin API and the dashboard.
//!
//! It may use all the rest of the crate but `api`. It goes on answering while the database is away,
//! so that it can say what is wrong.

mod access;
mod dashboard;
mod disks;
mod handlers;
mod lost;
mod problems;
mod s3;
pub mod sessions;
mod state;
mod status;
mod stripe_problems;
mod stripes;
pub mod write_off;

use std::sync::Arc;

use axum::Router;
use hayloft_common::model::ids::VolumeId;
use hayloft_common::protocol::api::Stripes;
use hayloft_common::protocol::api::{
    Limits, NewToken, Nodes, Status, TokenRequest, Tokens, VolumeKeys, Volumes,
};
use hayloft_common::protocol::auth::Access;
use hayloft_common::protocol::routes::{Operation, Parameter, Routes, Shape};
use hayloft_common::protocol::store::Task;

pub use self::state::Admin;
use self::state::{Id, Shared};

/// `front` is the public API, if that is in this process. The dashboard reaches photos by it.
pub fn routes(admin: &Arc<Admin>, front: Option<Router>) -> Routes {
    let volume = &[Parameter::path("id", "A volume").matching("^[0-9]{1,9}$")];
    let node = &[Parameter::path("id", "A Store").matching("^[0-9a-f]{1,16}$")];
    let token = &[Parameter::path("id", "A token").matching("^[0-9a-f]{1,16}$")];
    let done = |operation: Operation<_>| operation.giving(204, "Done", Shape::Empty);
    let begun = |operation: Operation<_>| operation.giving(202, "Begun", Shape::Empty);
    let compact =
        async |state: Shared, id: Id<VolumeId>| handlers::start(state, id, Task::Compact).await;
    let scrub =
        async |state: Shared, id: Id<VolumeId>| handlers::start(state, id, Task::Scrub).await;
    let operations =
        vec![
            Operation::new(
                "GET /admin/status",
                Access::Admin,
                "Health, totals and jobs",
                handlers::show_status,
            )
            .giving(200, "The status", Shape::json::<Status>()),
            Operation::new(
                "GET /admin/volumes",
                Access::Admin,
                "List the volumes",
                handlers::list_volumes,
            )
            .giving(200, "Every volume", Shape::json::<Volumes>()),
            Operation::new(
                "GET /admin/stripes",
                Access::Admin,
                "List the stripes",
                handlers::list_stripes,
            )
            .giving(200, "Every stripe", Shape::json::<Stripes>()),
            Operation::new(
                "GET /admin/nodes",
                Access::Admin,
                "List the Stores and Caches",
                handlers::list_nodes,
            )
            .giving(200, "Every node", Shape::json::<Nodes>()),
            done(
                Operation::new(
                    "PUT /admin/volumes/{id}/read-only",
                    Access::Admin,
                    "Mark it",
                    handlers::mark_volume,
                )
                .with(volume),
            ),
            done(
                Operation::new(
                    "DELETE /admin/volumes/{id}/read-only",
                    Access::Admin,
                    "Unmark it",
                    handlers::mark_volume,
                )
                .with(volume),
            ),
            begun(
                Operation::new(
                    "POST /admin/volumes/{id}/compact",
                    Access::Admin,
                    "Compact it",
                    compact,
                )
                .with(volume),
            ),
            begun(
                Operation::new(
                    "POST /admin/volumes/{id}/scrub",
                    Access::Admin,
                    "Check every byte",
                    scrub,
                )
                .with(volume),
            ),
            Operation::new(
                "GET /admin/volumes/{id}/keys",
                Access::Admin,
                "List the keys that would be lost with it",
                handlers::list_keys,
            )
            .with(volume)
            .with(&[Parameter::query("after", "The `next` of the page before")])
            .giving(200, "A page", Shape::json::<VolumeKeys>()),
            done(
                Operation::new(
                    "POST /admin/volumes/{id}/write-off",
                    Access::Admin,
                    "Give it up for lost",
                    handlers::write_off,
                )
                .with(volume),
            ),
            done(
                Operation::new(
                    "POST /admin/nodes/{id}/trust-clock",
                    Access::Admin,
                    "Accept a jump of its clock",
                    handlers::trust_clock,
                )
                .with(node),
            ),
            done(
                Operation::new(
                    "PUT /admin/nodes/{id}/read-only",
                    Access::Admin,
                    "Mark it",
                    handlers::mark_node,
                )
                .with(node),
            ),
            done(
                Operation::new(
                    "DELETE /admin/nodes/{id}/read-only",
                    Access::Admin,
                    "Unmark it",
                    handlers::mark_node,
                )
                .with(node),
            ),
            begun(
                Operation::new(
                    "POST /admin/nodes/{id}/drain",
                    Access::Admin,
                    "Move its volumes away",
                    handlers::drain,
                )
                .with(node),
            ),
            done(
                Operation::new(
                    "DELETE /admin/nodes/{id}/drain",
                    Access::Admin,
                    "Call a drain off",
                    handlers::drain,
                )
                .with(node),
            ),
            Operation::new(
                "GET /admin/limits",
                Access::Admin,
                "The bandwidth of background work",
                handlers::show_limits,
            )
            .giving(200, "The limits", Shape::json::<Limits>()),
            done(
                Operation::new(
                    "PUT /admin/limits",
                    Access::Admin,
                    "Replace them",
                    handlers::set_limits,
                )
                .taking(&[Shape::json::<Limits>()]),
            ),
            begun(Operation::new(
                "POST /admin/rebuild",
                Access::Admin,
                "Rebuild the map and the catalog",
                handlers::rebuild,
            )),
            Operation::new("GET /admin/tokens", Access::Admin, "List the tokens", access::list)
                .giving(200, "Every token", Shape::json::<Tokens>()),
            Operation::new("POST /admin/tokens", Access::Admin, "Make a token", access::create)
                .taking(&[Shape::json::<TokenRequest>()])
                .giving(201, "The token", Shape::json::<NewToken>()),
            done(
                Operation::new(
                    "DELETE /admin/tokens/{id}",
                    Access::Admin,
                    "Revoke a token",
                    access::revoke,
                )
                .with(token),
            ),
            Operation::new(
                "POST /admin/sessions",
                Access::Admin,
                "Trade a token for one that a browser may keep",
                sessions::open,
            )
            .giving(200, "The session's token", Shape::Text),
            done(Operation::new(
                "DELETE /admin/sessions",
                Access::Admin,
                "End the session that this request comes with",
                sessions::end,
            )),
            Operation::new(
                "POST /admin/logins",
                Access::Admin,
                "Make a one-time code, as the end of a link",
                sessions::make_login,
            )
            .giving(200, "What follows the dashboard's URL", Shape::json::<String>()),
            Operation::new(
                "POST /login",
                Access::Anyone,
                "Trade a one-time code for the same",
                sessions::log_in,
            )
            .taking(&[Shape::json::<String>()])
            .giving(200, "The session's token", Shape::Text),
        ];
    Routes::new(
        admin.clone(),
        &admin.gate,
        operations.into_iter().chain(s3::operations()).chain(lost::operations()).collect(),
    )
    .with_internal(dashboard::routes(admin.clone(), front))
}
