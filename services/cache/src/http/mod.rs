//! The public API. A handler parses, calls one operation and renders.

mod batch;
mod body;
mod cors;
mod describe;
mod list;
mod ranges;
mod read;
mod reply;
mod request;
mod routes;
mod signed;
mod upload;
mod write;

use std::sync::Arc;

use axum::Router;
use axum::extract::Request;
use axum::response::Response;
use hayloft_common::auth::Secret;
use hayloft_common::web::{Handler, Routes};
use http::{HeaderValue, Method};
use hyper::body::Incoming;

use self::cors::Cors;
use crate::cache::Cache;

const BY_KEY: &str = "/photos/";
const BY_ADDRESS: &str = "/blobs/";
const SHARED: &str = "/shared/";

struct Api {
    cache: Arc<Cache>,
    secret: Secret,
    /// `Cache-Control` for an address with no expiry.
    lasting: HeaderValue,
}

struct Parts {
    api: Arc<Api>,
    router: Router,
    cors: Cors,
}

/// Reads go straight to their handler, since the router costs a tenth of a small one.
#[derive(Clone)]
struct Front(Arc<Parts>);

impl Handler for Front {
    async fn handle(self, request: Request<Incoming>) -> Response {
        let Parts { api, router, cors } = &*self.0;
        let allowed_origin = cors.allowed_origin(request.headers());
        let path = request.uri().path();
        let is_photo = [BY_ADDRESS, BY_KEY].iter().any(|prefix| path.starts_with(prefix));
        let mut response = if is_photo && matches!(*request.method(), Method::GET | Method::HEAD) {
            read::photo(api, &request.into_parts().0).await
        } else if let Some(answer) = allowed_origin.as_ref().and_then(|_| cors::preflight(&request))
        {
            answer
        } else {
            Box::pin(router.clone().handle(request)).await
        };
        cors.mark(response.headers_mut(), allowed_origin);
        response
    }
}

impl Cache {
    pub fn handler(self: &Arc<Self>, secret: &Secret) -> impl Handler + use<> {
        let lasting = describe::public_caching(self.config.max_age, true);
        let api = Arc::new(Api { cache: self.clone(), secret: secret.clone(), lasting });
        let cache = self.clone();
        let router =
            Routes::new(api.clone(), secret, routes::operations()).finish(secret, move || {
                let cache = cache.clone();
                async move { cache.check_ready().await }
            });
        Front(Arc::new(Parts { api, router, cors: Cors::new(&self.config.cors_origins) }))
    }
}
