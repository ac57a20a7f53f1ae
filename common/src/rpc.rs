//! Calls between services: a trait in one process, and the same trait over HTTP between several.
//!
//! Each call has two routes: `/internal/v2/…` takes the named encoding, and `/internal/v1/…` the
//! positional one of release 0.1.0. A caller tries the first, and falls back on the second.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::auth::{Access, Gate, Secret};
use crate::batching::ReadBatcher;
use crate::encoding::{Encoding, checked, with_checksum};
use crate::fault::{Code, Fault, with_causes};
use crate::tls::Trust;
use crate::units::MIB;
use crate::web::exchange::{CURRENT, REQUEST_ID};

const MESSAGE_BYTES_MAX: usize = 256 * MIB as usize;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const RECEIVE_TIMEOUT: Duration = Duration::from_secs(60);
/// Shorter than a server's patience, so that no call is sent on a connection as it closes.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// A server that took only the positional encoding may have been upgraded after this long.
const FALLBACK_TIME: Duration = Duration::from_secs(5);

pub(crate) fn path_of(encoding: Encoding, call: &str) -> String {
    format!("/internal/v{}/{call}", if encoding == Encoding::Named { 2 } else { 1 })
}

/// Declares a service once, and derives its trait, its HTTP client and its routes.
/// Each call names the seconds after which a remote caller gives up. One marked `once` is not sent
/// to a second server after the first may have had it, and one marked `batched` may share a request.
macro_rules! service {
    (
        $(#[$service_doc:meta])*
        trait $service:ident at $prefix:literal {
            $($(#[$doc:meta])* fn $call:ident($request:ty) -> $reply:ty, within $seconds:literal $($manner:ident)?;)*
        }
    ) => {
        $(#[$service_doc])*
        #[async_trait::async_trait]
        pub trait $service: Send + Sync {
            $($(#[$doc])* async fn $call(&self, request: $request) -> Result<$reply, Fault>;)*
        }

        #[async_trait::async_trait]
        impl $service for $crate::rpc::Remote {
            $(async fn $call(&self, request: $request) -> Result<$reply, Fault> {
                let deadline = std::time::Duration::from_secs($seconds);
                $crate::rpc::send!($($manner)?; self, concat!($prefix, stringify!($call)), request, deadline).await
            })*
        }

        /// The service's routes, behind the cluster's secret.
        pub fn routes(
            service: std::sync::Arc<dyn $service>,
            gate: &$crate::auth::Gate,
        ) -> axum::Router {
            let mut router = axum::Router::new();
            for encoding in [$crate::encoding::Encoding::Named, $crate::encoding::Encoding::Positional] {
                $(router = router.route(&$crate::rpc::path_of(encoding, concat!($prefix, stringify!($call))), {
                    let service = service.clone();
                    axum::routing::post(move |body: axum::body::Body| async move {
                        let request = $crate::rpc::receive(encoding, body).await?;
                        $crate::rpc::encode(encoding, &service.$call(request).await?)
                    })
                });)*
            }
            router.route_layer(axum::middleware::from_fn_with_state(gate.clone(), $crate::rpc::guard))
        }
    };
}
pub(crate) use service;

macro_rules! send {
    (; $remote:expr, $path:expr, $request:expr, $deadline:expr) => {
        $remote.call($path, &$request, $deadline, true)
    };
    (once; $remote:expr, $path:expr, $request:expr, $deadline:expr) => {
        $remote.call($path, &$request, $deadline, false)
    };
    (batched; $remote:expr, $path:expr, $request:expr, $deadline:expr) => {
        async {
            match $remote.reads.share($remote, &$request).await {
                Some(outcome) => outcome,
                None => $remote.call($path, &$request, $deadline, true).await,
            }
        }
    };
}
pub(crate) use send;

pub(crate) async fn guard(
    State(gate): State<Gate>,
    request: Request,
    next: Next,
) -> Result<Response, Fault> {
    gate.check(request.headers(), Access::Cluster).await?;
    Ok(next.run(request).await)
}

pub(crate) async fn receive<T: DeserializeOwned>(
    encoding: Encoding,
    body: Body,
) -> Result<T, Fault> {
    let bytes = axum::body::to_bytes(body, MESSAGE_BYTES_MAX);
    match tokio::time::timeout(RECEIVE_TIMEOUT, bytes).await {
        Ok(Ok(bytes)) => decode(encoding, &bytes),
        Ok(Err(error)) => Err(Fault::unavailable(format!("a message was cut short: {error}"))),
        Err(_) => Err(Fault::unavailable("a message between services stalled")),
    }
}

/// A message ends in a hash of itself, since TCP's own check is too weak for an only copy.
pub(crate) fn encode(encoding: Encoding, message: &impl Serialize) -> Result<Vec<u8>, Fault> {
    encoding.write(message, Vec::new()).map(with_checksum)
}

fn decode<T: DeserializeOwned>(encoding: Encoding, bytes: &[u8]) -> Result<T, Fault> {
    let damaged = || Fault::unavailable("a message between services failed its checksum");
    encoding.read(checked(bytes).ok_or_else(damaged)?)
}

/// An HTTP client that follows no redirect, so that a token goes only where it was sent.
pub fn http_client(
    trust: &Trust,
    configure: impl Fn(reqwest::ClientBuilder) -> reqwest::ClientBuilder,
) -> Result<reqwest::Client, Fault> {
    let builder = || {
        let builder = reqwest::Client::builder().redirect(reqwest::redirect::Policy::none());
        let builder = configure(builder.http1_only().pool_idle_timeout(IDLE_TIMEOUT));
        match trust.client_config() {
            Some(config) => builder.tls_backend_preconfigured(config),
            None => builder,
        }
    };
    // A machine with no root certificates can still speak plain HTTP.
    builder().build().or_else(|_| builder().tls_certs_only([]).build()).map_err(|error| {
        Fault::new(Code::Internal, format!("cannot make an HTTP client: {}", with_causes(&error)))
    })
}

/// Checks a service's base URL and drops its trailing slash.
pub fn parse_base_url(text: &str) -> Result<String, Fault> {
    match reqwest::Url::parse(text.trim()) {
        Ok(url) if matches!(url.scheme(), "http" | "https") && url.query().is_none() => {
            Ok(url.as_str().trim_end_matches('/').to_owned())
        }
        _ => Err(Fault::bad_request("a service's URL looks like http://127.0.0.1:8090")),
    }
}

/// The connection pool and the secret that this process calls other services with.
#[derive(Clone)]
pub struct Dialer {
    client: reqwest::Client,
    secret: Secret,
}

impl Dialer {
    pub fn new(secret: Secret, trust: &Trust) -> Result<Self, Fault> {
        let client =
            http_client(trust, |builder| builder.no_proxy().connect_timeout(CONNECT_TIMEOUT))?;
        Ok(Self { client, secret })
    }

    /// With the id of the request being served, and no token.
    pub fn request(&self, method: http::Method, url: String) -> reqwest::RequestBuilder {
        let id = CURRENT.try_with(|id| id.to_header());
        id.into_iter()
            .fold(self.client.request(method, url), |request, id| request.header(REQUEST_ID, id))
    }

    /// A service that any of `urls` can answer for.
    pub fn remote(&self, role: &'static str, urls: Vec<String>) -> Arc<Remote> {
        Arc::new(Remote {
            dialer: self.clone(),
            role,
            servers: urls
                .into_iter()
                .map(|url| Server { url, fell_back: Mutex::default() })
                .collect(),
            preferred: AtomicUsize::new(0),
            reads: ReadBatcher::default(),
        })
    }
}

pub struct Remote {
    dialer: Dialer,
    role: &'static str,
    servers: Vec<Server>,
    preferred: AtomicUsize,
    pub(crate) reads: ReadBatcher,
}

struct Server {
    url: String,
    /// When it last turned out to take only the positional encoding.
    fell_back: Mutex<Option<Instant>>,
}

enum Outcome {
    Answered(http::StatusCode, bytes::Bytes, Encoding),
    Silent(reqwest::Error),
}

impl Remote {
    /// Goes through the URLs until one can answer, and starts with that one the next time.
    pub(crate) async fn call<Reply: DeserializeOwned>(
        &self,
        path: &str,
        request: &impl Serialize,
        deadline: Duration,
        may_repeat: bool,
    ) -> Result<Reply, Fault> {
        let mut fault = Fault::unavailable("no URL is known for the service");
        let first = self.preferred.load(Ordering::Relaxed);
        for turn in first..first + self.servers.len() {
            let server @ Server { url, .. } = &self.servers[turn % self.servers.len()];
            let never_sent;
            (fault, never_sent) = match self.negotiate(server, path, request, deadline).await? {
                Outcome::Answered(status, reply, encoding) if status.is_success() => {
                    return decode(encoding, &reply);
                }
                Outcome::Answered(status, reply, _) => (self.refusal(url, status, &reply), false),
                Outcome::Silent(error) => {
                    let never_sent = error.is_connect();
                    let cause = with_causes(&error.without_url());
                    (self.unavailable(url, &format!("does not answer: {cause}")), never_sent)
                }
            };
            if fault.code != Code::Unavailable {
                break;
            }
            self.preferred.store((turn + 1) % self.servers.len(), Ordering::Relaxed);
            if !may_repeat && !never_sent {
                break;
            }
        }
        Err(fault)
    }

    /// Makes the call in the best encoding that the server takes.
    async fn negotiate(
        &self,
        server: &Server,
        call: &str,
        request: &impl Serialize,
        deadline: Duration,
    ) -> Result<Outcome, Fault> {
        let post = async |encoding: Encoding| {
            let url = format!("{}{}", server.url, path_of(encoding, call));
            let post = self.dialer.request(http::Method::POST, url).timeout(deadline);
            let post =
                post.bearer_auth(self.dialer.secret.expose()).body(encode(encoding, request)?);
            let exchange = async {
                let response = post.send().await?;
                Ok(Outcome::Answered(response.status(), response.bytes().await?, encoding))
            };
            Ok::<_, Fault>(exchange.await.unwrap_or_else(Outcome::Silent))
        };
        let lacks_route = |outcome: &Outcome| {
            matches!(outcome, Outcome::Answered(http::StatusCode::NOT_FOUND, ..))
        };
        if server.fell_back.lock().is_some_and(|at| at.elapsed() < FALLBACK_TIME) {
            return post(Encoding::Positional).await;
        }
        let named = post(Encoding::Named).await?;
        if !lacks_route(&named) {
            return Ok(named);
        }
        let positional = post(Encoding::Positional).await?;
        // One that lacks both routes lacks only this call.
        if !lacks_route(&positional) {
            *server.fell_back.lock() = Some(Instant::now());
        }
        Ok(positional)
    }

    /// Services never answer each other with 401 or 404 about a photo, so passing one on would lie.
    fn refusal(&self, url: &str, status: http::StatusCode, reply: &[u8]) -> Fault {
        match serde_json::from_slice::<Fault>(reply) {
            Ok(fault) if fault.code == Code::Unauthorized => {
                self.unavailable(url, "has another secret; give every node the same one")
            }
            Ok(fault) if fault.code != Code::NotFound => fault,
            _ => self.unavailable(
                url,
                &format!("answered {status}; check the URL, and upgrade it if it is older"),
            ),
        }
    }

    fn unavailable(&self, url: &str, what: &str) -> Fault {
        Fault::unavailable(format!("the {} at {url} {what}", self.role))
    }
}
