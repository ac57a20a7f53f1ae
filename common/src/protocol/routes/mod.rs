//! A listener's routes. One table makes the router, its guards and its OpenAPI document, so the
//! three cannot disagree.

mod openapi;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::handler::Handler;
use axum::middleware::{Next, from_fn};
use axum::routing::{MethodFilter, MethodRouter, get, on};
use futures_util::StreamExt;
use http::Method;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use serde::de::DeserializeOwned;

use self::openapi::{Description, Place};
pub use self::openapi::{Parameter, Shape};
use crate::model::fault::{Code, Fault};
use crate::protocol::auth::{Access, Gate};
use crate::runtime::metrics::Page;
use crate::runtime::web::Query;

const JSON_BYTES_MAX: usize = 16 << 10;
const JSON_PATIENCE: Duration = Duration::from_secs(10);

pub struct Operation<S> {
    description: Description,
    handler: MethodRouter<S>,
}

impl<S: Clone + Send + Sync + 'static> Operation<S> {
    /// `route` is a method and a path, such as `GET /photos/{key}`.
    pub fn new<T: 'static>(
        route: &'static str,
        access: Access,
        summary: &'static str,
        handler: impl Handler<T, S>,
    ) -> Self {
        let (method, path) = route.split_once(' ').expect("a route is a method and a path");
        let method: Method = method.parse().expect("a route's method is valid");
        let handler =
            on(MethodFilter::try_from(method.clone()).expect("it is a usual one"), handler);
        Self {
            description: Description {
                method,
                path,
                access,
                summary,
                parameters: Default::default(),
                bodies: Default::default(),
                replies: Default::default(),
            },
            handler,
        }
    }

    pub fn with(mut self, parameters: &[Parameter]) -> Self {
        self.description.parameters.extend(parameters);
        self
    }

    pub fn taking(mut self, bodies: &[Shape]) -> Self {
        self.description.bodies.extend(bodies);
        self
    }

    pub fn giving(mut self, status: u16, meaning: &'static str, shape: Shape) -> Self {
        self.description.replies.push((status, meaning, shape));
        self
    }
}

#[derive(Default)]
pub struct Routes {
    router: Router,
    descriptions: Vec<Description>,
}

impl Routes {
    /// Handlers parse their own paths from the first parameter on, since a key can hold slashes
    /// and a malformed address deserves its own error. `/admin` is routed segment by segment.
    pub fn new<S: Clone + Send + Sync + 'static>(
        state: S,
        gate: &Gate,
        operations: Vec<Operation<S>>,
    ) -> Self {
        let mut router = Router::new();
        let mut descriptions = Vec::new();
        let mut routed = HashSet::new();
        for Operation { description, handler } in operations {
            let handler = guard(handler, &description, gate.clone());
            let paths = match description.path.split_once('{') {
                Some((prefix, _)) if !prefix.starts_with("/admin") => {
                    vec![prefix.to_owned(), format!("{prefix}{{*rest}}")]
                }
                _ => vec![description.path.to_owned()],
            };
            for path in paths
                .into_iter()
                .filter(|path| routed.insert((description.method.clone(), path.clone())))
            {
                router = router.route(&path, handler.clone());
            }
            descriptions.push(description);
        }
        Self { router: router.with_state(state), descriptions }
    }

    pub fn merge(mut self, other: Self) -> Self {
        self.descriptions.extend(other.descriptions);
        Self { router: self.router.merge(other.router), ..self }
    }

    /// Adds routes that only other services call, and that the document leaves out.
    pub fn with_internal(self, internal: Router) -> Self {
        Self { router: self.router.merge(internal), ..self }
    }

    /// Adds what every listener has: health, metrics, the document, and problems for unknown routes.
    pub fn finish<Ready>(
        self,
        gate: &Gate,
        measure: impl Fn(&mut Page) + Clone + Send + Sync + 'static,
        ready: impl Fn() -> Ready + Clone + Send + Sync + 'static,
    ) -> Router
    where
        Ready: Future<Output = Result<(), Fault>> + Send + 'static,
    {
        const OK: ([(http::HeaderName, &str); 1], &str) = ([(CACHE_CONTROL, "no-store")], "ok\n");
        let is_ready = move || async move { ready().await.map(|()| OK) };
        let metrics = async move || {
            let mut page = Page::default();
            measure(&mut page);
            ([(CONTENT_TYPE, "text/plain; version=0.0.4"), (CACHE_CONTROL, "no-store")], page.text)
        };
        let health = vec![
            Operation::new("GET /metrics", Access::Metrics, "For Prometheus", metrics).giving(
                200,
                "The metrics",
                Shape::Text,
            ),
            Operation::new("GET /healthz", Access::Anyone, "Whether it is alive", async || OK)
                .giving(200, "It is", Shape::Text),
            Operation::new("GET /readyz", Access::Anyone, "Whether it can do its job", is_ready)
                .giving(200, "It can", Shape::Text),
        ];
        let Self { router, descriptions } = self.merge(Self::new((), gate, health));
        let document = bytes::Bytes::from(openapi::document(&descriptions).to_string());
        let describe = async move || {
            ([(CONTENT_TYPE, "application/json"), (CACHE_CONTROL, "no-cache")], document)
        };
        router
            .route("/openapi.json", get(describe))
            .fallback(async || Fault::new(Code::NotFound, "no such route on this port"))
            .method_not_allowed_fallback(async || {
                Fault::new(
                    Code::MethodNotAllowed,
                    "this route does not take that method; see Allow",
                )
            })
    }
}

/// A misspelt option must not be silently ignored. Reads are spared, as links gather parameters.
fn guard<S: Clone + Send + Sync + 'static>(
    handler: MethodRouter<S>,
    description: &Description,
    gate: Gate,
) -> MethodRouter<S> {
    let access = description.access;
    if access == Access::Anyone && description.method.is_safe() {
        return handler;
    }
    let in_query =
        description.parameters.iter().filter(|parameter| parameter.place == Place::Query);
    let known: Arc<[&str]> = in_query.map(|parameter| parameter.name).collect();
    handler.route_layer(from_fn(move |mut request: Request, next: Next| {
        let gate = gate.clone();
        let known = known.clone();
        async move {
            let grant = gate.check(request.headers(), access).await?;
            Query::of(request.uri()).allow_only(&known)?;
            request.extensions_mut().insert(grant);
            Ok::<_, Fault>(next.run(request).await)
        }
    }))
}

/// A small body of JSON, whatever its declared type.
pub async fn json_body<T: DeserializeOwned>(body: Body) -> Result<T, Fault> {
    // Each piece is copied and dropped, since even one byte keeps the whole buffer that it came in.
    let gathering = async {
        let mut pieces = body.into_data_stream();
        let mut bytes = Vec::new();
        while let Some(piece) = pieces.next().await {
            let piece = piece.ok().filter(|it| bytes.len() + it.len() <= JSON_BYTES_MAX)?;
            bytes.extend_from_slice(&piece);
        }
        Some(bytes)
    };
    let bytes = tokio::time::timeout(JSON_PATIENCE, gathering).await.ok().flatten();
    let bytes =
        bytes.ok_or_else(|| Fault::bad_request("the body is too long, or was cut short"))?;
    serde_json::from_slice(&bytes)
        .map_err(|error| Fault::bad_request(format!("the body is malformed: {error}")))
}
