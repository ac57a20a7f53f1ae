//! Carries a call's bytes to another process, and its answer back.

use std::time::Duration;

use bytes::Bytes;
use http::header::AUTHORIZATION;
use http::{Method, Request, StatusCode};

use crate::model::fault::{Code, Fault, with_causes};
use crate::protocol::auth::Secret;
use crate::runtime::network::{NETWORK, Network, NoAnswer};
use crate::runtime::request_id::{CURRENT, REQUEST_ID};
use crate::runtime::tls::Trust;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// Shorter than a server's patience, so that no call is sent on a connection as it closes.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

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

/// It leaves out the URL, which may hold a cookie. Only the last cause of a failure to connect says anything.
pub fn why_no_answer(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |it| it.source());
    causes
        .last()
        .filter(|_| error.is_connect())
        .map_or_else(|| with_causes(&error), ToString::to_string)
}

pub struct Post<'a> {
    pub url: String,
    pub secret: &'a Secret,
    pub body: Vec<u8>,
    pub deadline: Duration,
}

pub struct Answer {
    pub status: StatusCode,
    pub body: Bytes,
}

#[derive(Clone)]
pub enum Transport {
    Http(reqwest::Client),
    StandIn(&'static dyn Network),
}

impl Transport {
    pub fn new(trust: &Trust) -> Result<Self, Fault> {
        match NETWORK.stand_in() {
            Some(network) => Ok(Self::StandIn(network)),
            None => http_client(trust, |it| it.no_proxy().connect_timeout(CONNECT_TIMEOUT))
                .map(Self::Http),
        }
    }

    /// For a body that streams.
    pub fn request(&self, method: Method, url: String) -> Result<reqwest::RequestBuilder, Fault> {
        match self {
            Self::Http(client) => Ok(with_request_id(client.request(method, url))),
            Self::StandIn(_) => Err(Fault::unavailable("this network carries no streams")),
        }
    }

    pub async fn post(&self, post: Post<'_>) -> Result<Answer, NoAnswer> {
        match self {
            Self::Http(client) => post_over_http(client, post).await.map_err(|error| NoAnswer {
                was_never_sent: error.is_connect(),
                cause: why_no_answer(error),
            }),
            Self::StandIn(network) => Box::pin(post_over(*network, post)).await,
        }
    }
}

fn with_request_id(request: reqwest::RequestBuilder) -> reqwest::RequestBuilder {
    match CURRENT.try_with(|id| id.to_header()) {
        Ok(id) => request.header(REQUEST_ID, id),
        Err(_) => request,
    }
}

async fn post_over_http(client: &reqwest::Client, post: Post<'_>) -> reqwest::Result<Answer> {
    let request = with_request_id(client.post(post.url)).timeout(post.deadline);
    let response = request.bearer_auth(post.secret.expose()).body(post.body).send().await?;
    Ok(Answer { status: response.status(), body: response.bytes().await? })
}

async fn post_over(network: &dyn Network, post: Post<'_>) -> Result<Answer, NoAnswer> {
    let request = Request::post(post.url)
        .header(AUTHORIZATION, format!("Bearer {}", post.secret.expose()))
        .body(Bytes::from(post.body))
        .map_err(|error| NoAnswer { cause: error.to_string(), was_never_sent: true })?;
    let response = tokio::time::timeout(post.deadline, network.exchange(request))
        .await
        .map_err(|error| NoAnswer { cause: error.to_string(), was_never_sent: false })??;
    Ok(Answer { status: response.status(), body: response.into_body() })
}
