//! One request to the native API, the admin API or S3.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::s3_signer::S3Signer;
use http::{HeaderMap, Request};
use serde_json::Value;

use crate::site::{ROOT_KEY, S3_PORT, Site};
use crate::world::{events, network};

const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct Call {
    pub method: &'static str,
    /// A path and a query.
    pub target: String,
    pub headers: Vec<(String, String)>,
    pub body: Bytes,
}

#[derive(Default)]
pub struct Reply {
    pub status: Status,
    headers: HeaderMap,
    pub body: Bytes,
    /// The call and the status, for the trace.
    pub route: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Status {
    Code(u16),
    NeverSent,
    #[default]
    NoAnswer,
}

impl Call {
    pub fn new(method: &'static str, target: impl Into<String>) -> Self {
        Self { method, target: target.into(), headers: Vec::new(), body: Bytes::new() }
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.to_owned(), value.to_owned()));
        self
    }

    pub fn body(self, body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), ..self }
    }

    pub fn json(self, value: &Value) -> Self {
        self.header("content-type", "application/json").body(value.to_string())
    }

    async fn send(self, server: SocketAddr) -> Reply {
        let Self { method, target, headers, body } = self;
        let mut request = Request::builder().method(method).uri(format!("http://{server}{target}"));
        for (name, value) in headers {
            request = request.header(name, value);
        }
        let request = request.body(body).expect("the clients make sound requests");
        let mut reply = Reply::default();
        match events::within(PATIENCE, network::exchange(&request)).await {
            Some(Ok(response)) => {
                let (head, body) = response.into_parts();
                reply.status = Status::Code(head.status.as_u16());
                reply.headers = head.headers;
                reply.body = body;
            }
            Some(Err(silence)) if silence.was_never_sent => reply.status = Status::NeverSent,
            _ => {}
        }
        reply.route = format!("{method} {server}{target}: {:?}{}", reply.status, reply.complaint());
        reply
    }

    pub async fn with_token(self, server: SocketAddr, token: &str) -> Reply {
        self.header("authorization", &format!("Bearer {token}")).send(server).await
    }

    pub async fn send_as_owner(self, site: &Site, server: SocketAddr) -> Reply {
        let secret = site.secret.borrow().clone();
        self.with_token(server, &secret).await
    }

    pub async fn with_s3_key(mut self, site: &Site, access_key: &str, secret_key: &str) -> Reply {
        let signer = S3Signer {
            access_key: access_key.to_owned(),
            secret_key: secret_key.to_owned(),
            region: "us-east-1".to_owned(),
        };
        let server = site.front(S3_PORT);
        let own: Vec<_> = self.headers.iter().map(|(name, value)| (&**name, &**value)).collect();
        let host = server.to_string();
        self.headers = signer.sign(self.method, &host, &self.target, &own, Timestamp::now());
        self.send(server).await
    }

    pub async fn send_as_s3_root(self, site: &Site) -> Reply {
        let [(_, access_key), (_, secret_key)] = ROOT_KEY;
        self.with_s3_key(site, access_key, secret_key).await
    }
}

/// The text of each element of that name.
pub fn elements<'a>(xml: &'a str, name: &str) -> Vec<&'a str> {
    let close = format!("</{name}>");
    let open = format!("<{name}>");
    xml.split(&open).skip(1).filter_map(|rest| Some(rest.split_once(&close)?.0)).collect()
}

impl Reply {
    pub fn is_success(&self) -> bool {
        matches!(self.status, Status::Code(200..=299))
    }

    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        assert_eq!(self.status, Status::Code(status), "{}", self.route);
        self
    }

    pub fn header(&self, name: &str) -> String {
        let value = self.headers.get(name).and_then(|value| value.to_str().ok());
        value.unwrap_or_default().to_owned()
    }

    pub fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap_or_default()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }

    pub fn field(&self, name: &str) -> String {
        match &self.json()[name] {
            Value::String(text) => text.clone(),
            other => other.to_string(),
        }
    }

    fn complaint(&self) -> String {
        if !matches!(self.status, Status::Code(400..)) {
            return String::new();
        }
        match elements(self.text(), "Message")[..] {
            [message] => format!(" {message}"),
            _ => format!(" {}", self.field("detail")),
        }
    }
}
