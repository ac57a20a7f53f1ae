//! The public API. A handler parses, calls one operation and renders.

mod batch;
mod body;
mod cors;
mod describe;
mod digests;
mod disposition;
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
use hayloft_common::metrics::Page;
use hayloft_common::web::{Handler, Routes};
use hayloft_common::workers;
use http::{HeaderValue, Method};
use hyper::body::Incoming;

use self::cors::Cors;
use crate::cache::Cache;

const BY_KEY: &str = "/photos/";
const BY_ADDRESS: &str = "/blobs/";
const SHARED: &str = "/shared/";

struct Api {
    cache: Arc<Cache>,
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
pub struct Front(Arc<Parts>);

impl Handler for Front {
    async fn handle(self, request: Request<Incoming>) -> Response {
        let Parts { api, router, cors } = &*self.0;
        let allowed_origin = cors.allowed_origin(request.headers());
        let path = request.uri().path();
        let is_photo = [BY_ADDRESS, BY_KEY].iter().any(|prefix| path.starts_with(prefix));
        let mut response = if is_photo && matches!(*request.method(), Method::GET | Method::HEAD) {
            workers::let_others_receive().await;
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
    /// The public API as a handler for its listener, and as plain routes.
    pub fn front(
        self: &Arc<Self>,
        measure: impl Fn(&mut Page) + Clone + Send + Sync + 'static,
    ) -> (Front, Router) {
        let lasting = describe::public_caching(self.config.max_age, true);
        let (api, cache) = (Arc::new(Api { cache: self.clone(), lasting }), self.clone());
        let router = Routes::new(api.clone(), &self.gate, routes::operations()).finish(
            &self.gate,
            measure,
            move || {
                let cache = cache.clone();
                async move { cache.check_ready().await }
            },
        );
        let cors = Cors::new(&self.config.cors_origins);
        (Front(Arc::new(Parts { api, router: router.clone(), cors })), router)
    }
}
