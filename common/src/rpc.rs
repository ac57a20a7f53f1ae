//! Calls between services: a trait in one process, and the same trait over HTTP between several.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::auth::{Access, Gate, Secret};
use crate::batching::ReadBatcher;
use crate::fault::{Code, Fault, with_causes};
use crate::tls::Trust;
use crate::units::MIB;
use crate::web::exchange::{CURRENT, REQUEST_ID};

const MESSAGE_BYTES_MAX: usize = 256 * MIB as usize;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const RECEIVE_TIMEOUT: Duration = Duration::from_secs(60);
/// Shorter than a server's patience, so that no call is sent on a connection as it closes.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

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
            let router = axum::Router::new()$(.route(concat!($prefix, stringify!($call)), {
                let service = service.clone();
                axum::routing::post(move |body: axum::body::Body| async move {
                    let request = $crate::rpc::receive(body).await?;
                    $crate::rpc::encode(&service.$call(request).await?)
                })
            }))*;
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

pub(crate) async fn receive<T: DeserializeOwned>(body: Body) -> Result<T, Fault> {
    let bytes = axum::body::to_bytes(body, MESSAGE_BYTES_MAX);
    match tokio::time::timeout(RECEIVE_TIMEOUT, bytes).await {
        Ok(Ok(bytes)) => decode(&bytes),
        Ok(Err(error)) => Err(Fault::unavailable(format!("a message was cut short: {error}"))),
        Err(_) => Err(Fault::unavailable("a message between services stalled")),
    }
}

/// A message ends in a hash of itself, since TCP's own check is too weak for an only copy.
pub(crate) fn encode<T: Serialize>(message: &T) -> Result<Vec<u8>, Fault> {
    let mut encoded = postcard::to_stdvec(message)
        .map_err(|error| Fault::new(Code::Internal, format!("cannot encode a message: {error}")))?;
    encoded.extend(crc32fast::hash(&encoded).to_le_bytes());
    Ok(encoded)
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Fault> {
    let intact =
        |(message, sum): &(&[u8], &[u8; 4])| crc32fast::hash(message).to_le_bytes() == **sum;
    let Some((message, _)) = bytes.split_last_chunk().filter(intact) else {
        return Err(Fault::unavailable("a message between services failed its checksum"));
    };
    postcard::from_bytes(message).map_err(|error| {
        let detail = format!("cannot read a message ({error}); run one version on every node");
        Fault::new(Code::Internal, detail)
    })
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
            urls,
            preferred: AtomicUsize::new(0),
            reads: ReadBatcher::default(),
        })
    }
}

pub struct Remote {
    dialer: Dialer,
    role: &'static str,
    urls: Vec<String>,
    preferred: AtomicUsize,
    pub(crate) reads: ReadBatcher,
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
        let body = bytes::Bytes::from(encode(request)?);
        let mut fault = Fault::unavailable("no URL is known for the service");
        let first = self.preferred.load(Ordering::Relaxed);
        for turn in first..first + self.urls.len() {
            let url = &self.urls[turn % self.urls.len()];
            let post =
                self.dialer.request(http::Method::POST, format!("{url}{path}")).timeout(deadline);
            let post = post.bearer_auth(self.dialer.secret.expose()).body(body.clone());
            let exchange = async {
                let response = post.send().await?;
                Ok::<_, reqwest::Error>((response.status(), response.bytes().await?))
            };
            let never_sent;
            (fault, never_sent) = match exchange.await {
                Ok((status, reply)) if status.is_success() => return decode(&reply),
                Ok((status, reply)) => (self.refusal(url, status, &reply), false),
                Err(error) => {
                    let never_sent = error.is_connect();
                    let cause = with_causes(&error.without_url());
                    (self.unavailable(url, &format!("does not answer: {cause}")), never_sent)
                }
            };
            if fault.code != Code::Unavailable {
                break;
            }
            self.preferred.store((turn + 1) % self.urls.len(), Ordering::Relaxed);
            if !may_repeat && !never_sent {
                break;
            }
        }
        Err(fault)
    }

    /// Services never answer each other with 401 or 404 about a photo, so passing one on would lie.
    fn refusal(&self, url: &str, status: http::StatusCode, reply: &[u8]) -> Fault {
        match serde_json::from_slice::<Fault>(reply) {
            Ok(fault) if fault.code == Code::Unauthorized => {
                self.unavailable(url, "has another secret; give every node the same one")
            }
            Ok(fault) if fault.code != Code::NotFound => fault,
            _ => self.unavailable(url, &format!("answered {status}; check the URL")),
        }
    }

    fn unavailable(&self, url: &str, what: &str) -> Fault {
        Fault::unavailable(format!("the {} at {url} {what}", self.role))
    }
}
