//! The native HTTP API. A handler parses, authorises, calls one operation of `objects` and renders.
//!
//! Nothing else in the crate uses it. Once its body is in, a write runs to its end even if its
//! client leaves.

mod api;
mod batch;
mod buckets;
mod cors;
mod describe;
mod list;
mod read;
mod reply;
mod request;
mod routes;
mod signed;
mod trash;
mod tus;
mod understood;
mod upload;
mod write;

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use futures_util::future::BoxFuture;
use hayloft_common::protocol::routes::Routes;
use hayloft_common::runtime::metrics::Page;
use hayloft_common::runtime::network::Listener;
use hayloft_common::runtime::web::{self, Handler, Server, Settings};
use hayloft_common::runtime::workers;
use http::Method;
use hyper::body::Incoming;
use tokio_util::sync::CancellationToken;

pub use self::api::Api;
use self::api::{BY_ADDRESS, BY_KEY, SHARED};
use self::cors::Cors;

struct Parts {
    api: Arc<Api>,
    router: Router,
    cors: Cors,
}

/// Reads and plain uploads go straight to their handlers, since the router costs a tenth of a small one.
#[derive(Clone)]
pub struct Front(Arc<Parts>);

impl Handler for Front {
    async fn handle(self, request: Request<Incoming>) -> Response {
        let Parts { api, router, cors } = &*self.0;
        let allowed_origin = cors.allowed_origin(request.headers());
        let path = request.uri().path();
        let is_photo = [BY_ADDRESS, BY_KEY].iter().any(|prefix| path.starts_with(prefix));
        let mut response = if is_photo && matches!(*request.method(), Method::GET | Method::HEAD) {
            // A body is dropped at once, since HTTP/2 would hold it for as long as the read takes.
            let (head, _) = request.into_parts();
            workers::let_others_receive().await;
            read::photo(api, &head).await
        } else if let Some(answer) = allowed_origin.as_ref().and_then(|_| cors::preflight(&request))
        {
            answer
        } else if tus::is_meant(&request) {
            Box::pin(tus::route(router.clone(), request)).await
        } else if let Err(fault) = understood::check(&request) {
            fault.into_response()
        } else if write::is_plain_upload(&request) {
            Box::pin(write::plain_upload(api.clone(), request.map(Body::new)))
                .await
                .unwrap_or_else(IntoResponse::into_response)
        } else {
            Box::pin(router.clone().handle(request)).await
        };
        cors.mark(response.headers_mut(), allowed_origin);
        response
    }
}

impl Server for Front {
    fn serve(
        self,
        listener: Listener,
        settings: Settings,
        stop: CancellationToken,
    ) -> BoxFuture<'static, ()> {
        Box::pin(web::serve(listener, self, settings, stop))
    }
}

impl Front {
    /// The public API as a handler for its listener, and as plain routes.
    pub(crate) fn new(
        api: Api,
        internal: Router,
        measure: impl Fn(&mut Page) + Clone + Send + Sync + 'static,
    ) -> (Self, Router) {
        let map = api.map.clone();
        let cors = Cors::new(&api.config.cors_origins);
        let api = Arc::new(api);
        let is_ready = move || {
            let map = map.clone();
            async move { map.check_ready().await }
        };
        let router = Routes::new(api.clone(), &api.gate, routes::operations())
            .with_internal(internal)
            .finish(&api.gate, measure, is_ready);
        (Self(Arc::new(Parts { api, router: router.clone(), cors })), router)
    }
}
