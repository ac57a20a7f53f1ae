//! The public API's routes. A handler parses, calls one operation and renders.

mod body;
mod list;
mod read;
mod reply;
mod write;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::response::Response;
use axum::routing::{delete, get, post, put};
use hayloft_common::auth::Secret;
use hayloft_common::web::{Handler, with_health};
use http::Method;
use hyper::body::Incoming;

use crate::cache::Cache;

const BY_KEY: &str = "/photos/";
const BY_ADDRESS: &str = "/blobs/";
const IN_TRASH: &str = "/trash/";

#[derive(Clone)]
struct Api {
    cache: Arc<Cache>,
    bodies: body::Reader,
}

/// Reads go straight to their handler, since the router costs a tenth of a small one.
#[derive(Clone)]
struct Front(Arc<(Arc<Cache>, Router)>);

impl Handler for Front {
    async fn handle(self, request: Request<Incoming>) -> Response {
        let (cache, router) = &*self.0;
        let path = request.uri().path();
        let is_photo = path.starts_with(BY_ADDRESS) || path.starts_with(BY_KEY);
        if is_photo && matches!(*request.method(), Method::GET | Method::HEAD) {
            return read::photo(cache, request.method(), request.uri()).await;
        }
        Box::pin(router.clone().handle(request)).await
    }
}

impl Cache {
    pub fn handler(self: &Arc<Self>, secret: &Secret) -> impl Handler + use<> {
        let by_key = put(write::put_by_key).delete(write::delete_by_key);
        let guarded = Router::new()
            .route("/photos", get(list::keys))
            .route(BY_KEY, by_key.clone())
            .route("/photos/{*key}", by_key)
            .route("/blobs", post(write::post_blob))
            .route("/blobs/{*address}", delete(write::delete_by_address))
            .route("/trash", get(list::trash))
            .route("/trash/{*address}", post(write::restore));
        // These make `Allow` complete.
        let read = get(async |State(api): State<Api>, method, uri| {
            read::photo(&api.cache, &method, &uri).await
        });
        let open =
            Router::new().route("/photos/{*key}", read.clone()).route("/blobs/{*address}", read);
        let api =
            Api { cache: self.clone(), bodies: body::Reader::new(self.config.upload_bytes_max) };
        let cache = self.clone();
        let ready = move || {
            let cache = cache.clone();
            async move { cache.check_ready().await }
        };
        let router = with_health(secret.guard(guarded).merge(open).with_state(api), ready);
        Front(Arc::new((self.clone(), router)))
    }
}
