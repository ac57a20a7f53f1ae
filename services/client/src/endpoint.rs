//! One base URL and its token, and what can go wrong with a request to it.

use std::time::Duration;

use hayloft_common::fault::{Code, Fault, with_causes};
use hayloft_common::rpc::{http_client, parse_base_url};
use hayloft_common::tls::Trust;
use reqwest::{Method, RequestBuilder, Response};
use serde::de::DeserializeOwned;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Long, since it also covers sending an upload's body.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(6 * 3600);

/// No error holds a cookie or a token.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Hayloft's own answer. After a 4xx nothing has changed.
    #[error("{fault}")]
    Refused { status: u16, fault: Fault },
    /// A write may or may not have happened.
    #[error("no answer from {url}: {cause}")]
    NoAnswer { url: String, cause: String },
    #[error("{url} answered {status}, and not as Hayloft does; check the URL")]
    NotHayloft { url: String, status: u16 },
    #[error("{0}")]
    Setup(Fault),
}

impl Error {
    /// The stable code of a refusal.
    pub fn code(&self) -> Option<Code> {
        match self {
            Self::Refused { fault, .. } => Some(fault.code),
            _ => None,
        }
    }
}

#[derive(Clone)]
pub(crate) struct Endpoint {
    http: reqwest::Client,
    url: String,
    pub token: Option<String>,
}

impl Endpoint {
    pub fn new(url: &str, trust: &Trust) -> Result<Self, Error> {
        let url = parse_base_url(url).map_err(Error::Setup)?;
        let http = http_client(trust, |builder| {
            let builder = if is_loopback(&url) { builder.no_proxy() } else { builder };
            builder.connect_timeout(CONNECT_TIMEOUT).read_timeout(SILENCE_TIMEOUT)
        });
        Ok(Self { http: http.map_err(Error::Setup)?, url, token: None })
    }

    pub fn trusting(self, trust: &Trust) -> Result<Self, Error> {
        Ok(Self { token: self.token, ..Self::new(&self.url, trust)? })
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let request = self.http.request(method, format!("{}{path}", self.url));
        self.token.iter().fold(request, RequestBuilder::bearer_auth)
    }

    pub async fn send(&self, request: RequestBuilder) -> Result<Response, Error> {
        let response = request.send().await.map_err(|error| self.no_answer(error))?;
        let status = response.status().as_u16();
        if response.status().is_success() {
            return Ok(response);
        }
        Err(Error::Refused { status, fault: self.parse(response).await? })
    }

    pub async fn json<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T, Error> {
        self.parse(self.send(request).await?).await
    }

    async fn parse<T: DeserializeOwned>(&self, response: Response) -> Result<T, Error> {
        let status = response.status().as_u16();
        let body = response.bytes().await.map_err(|error| self.no_answer(error))?;
        serde_json::from_slice(&body)
            .map_err(|_| Error::NotHayloft { url: self.url.clone(), status })
    }

    pub fn no_answer(&self, error: reqwest::Error) -> Error {
        Error::NoAnswer { url: self.url.clone(), cause: with_causes(&error.without_url()) }
    }
}

/// A proxy could not reach it, and would see the token.
fn is_loopback(url: &str) -> bool {
    let url = reqwest::Url::parse(url).ok();
    let host = url.as_ref().and_then(|url| url.host_str()).unwrap_or_default();
    host == "localhost"
        || host.trim_matches(['[', ']']).parse().is_ok_and(|ip: std::net::IpAddr| ip.is_loopback())
}
