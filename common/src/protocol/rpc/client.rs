//! The calling side: failing over between servers.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::transport::{Answer, Post, Transport};
use super::wire::{decode, encode, path_of};
use crate::model::fault::{Code, Fault};
use crate::protocol::auth::Secret;
use crate::runtime::network::NoAnswer;
use crate::runtime::tls::Trust;

/// A proxy could not reach it, and would see the token.
pub fn is_loopback(url: &str) -> bool {
    let url = reqwest::Url::parse(url).ok();
    let host = url.as_ref().and_then(|url| url.host_str()).unwrap_or_default();
    host == "localhost"
        || host.trim_matches(['[', ']']).parse().is_ok_and(|ip: std::net::IpAddr| ip.is_loopback())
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
    transport: Transport,
    secret: Secret,
}

impl Dialer {
    pub fn new(secret: Secret, trust: &Trust) -> Result<Self, Fault> {
        Ok(Self { transport: Transport::new(trust)?, secret })
    }

    /// With the id of the request being served, and no token.
    pub fn request(
        &self,
        method: http::Method,
        url: String,
    ) -> Result<reqwest::RequestBuilder, Fault> {
        self.transport.request(method, url)
    }

    /// A service that any of `urls` can answer for.
    pub fn remote(&self, role: &'static str, urls: Vec<String>) -> Remote {
        Remote { dialer: self.clone(), role, urls, preferred: AtomicUsize::new(0) }
    }
}

pub struct Remote {
    dialer: Dialer,
    role: &'static str,
    urls: Vec<String>,
    preferred: AtomicUsize,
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
        for turn in first..first + self.urls.len() {
            let url = &self.urls[turn % self.urls.len()];
            let post = Post {
                url: format!("{url}{}", path_of(path)),
                secret: &self.dialer.secret,
                body: encode(request)?,
                deadline,
            };
            let mut never_sent = false;
            fault = match self.dialer.transport.post(post).await {
                Ok(Answer { status, body }) if status.is_success() => return decode(&body),
                Ok(Answer { status, body }) => self.refusal(url, status, &body),
                Err(NoAnswer { cause, was_never_sent }) => {
                    never_sent = was_never_sent;
                    self.unavailable(url, &format!("does not answer: {cause}"))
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
