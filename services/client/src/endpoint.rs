//! One base URL and its token, and what can go wrong with a request to it.

use std::time::Duration;

use bytes::Bytes;
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::protocol::rpc::is_loopback;
use hayloft_common::protocol::rpc::why_no_answer;
use hayloft_common::protocol::rpc::{http_client, parse_base_url};
use hayloft_common::runtime::tls::Trust;
use reqwest::{Method, RequestBuilder, Response};
use serde::de::DeserializeOwned;

use crate::progress::Progress;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long nothing may be sent or received. A request that moves may take any time.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(15 * 60);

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
    pub url: String,
    silence_timeout: Duration,
    pub token: Option<String>,
}

impl Endpoint {
    pub fn new(url: &str, trust: &Trust) -> Result<Self, Error> {
        let url = parse_base_url(url).map_err(Error::Setup)?;
        let http = http_client(trust, |builder| {
            let builder = if is_loopback(&url) { builder.no_proxy() } else { builder };
            builder.connect_timeout(CONNECT_TIMEOUT)
        });
        Ok(Self {
            http: http.map_err(Error::Setup)?,
            url,
            silence_timeout: SILENCE_TIMEOUT,
            token: None,
        })
    }

    pub fn trusting(self, trust: &Trust) -> Result<Self, Error> {
        Ok(Self { token: self.token, ..Self::new(&self.url, trust)? })
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let request = self.http.request(method, format!("{}{path}", self.url));
        self.token.iter().fold(request, RequestBuilder::bearer_auth)
    }

    pub async fn send(&self, request: RequestBuilder) -> Result<Response, Error> {
        let mut request = request.build().map_err(|error| self.no_answer(error))?;
        let progress = Progress::new();
        *request.body_mut() = request.body_mut().take().map(|body| progress.watch(body));
        let response = tokio::select! {
            response = self.http.execute(request) => response.map_err(|error| self.no_answer(error))?,
            () = progress.silence(self.silence_timeout) => return Err(self.timed_out()),
        };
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
        let body = self.bytes(response).await?;
        serde_json::from_slice(&body)
            .map_err(|_| Error::NotHayloft { url: self.url.clone(), status })
    }

    pub async fn chunk(&self, response: &mut Response) -> Result<Option<Bytes>, Error> {
        let chunk = tokio::time::timeout(self.silence_timeout, response.chunk()).await;
        chunk.map_err(|_| self.timed_out())?.map_err(|error| self.no_answer(error))
    }

    pub async fn bytes(&self, mut response: Response) -> Result<Bytes, Error> {
        let mut chunks = Vec::new();
        while let Some(chunk) = self.chunk(&mut response).await? {
            chunks.push(chunk);
        }
        Ok(if chunks.len() == 1 { chunks.remove(0) } else { chunks.concat().into() })
    }

    fn timed_out(&self) -> Error {
        let cause = format!("nothing was sent or received for {:?}", self.silence_timeout);
        Error::NoAnswer { url: self.url.clone(), cause }
    }

    fn no_answer(&self, error: reqwest::Error) -> Error {
        Error::NoAnswer { url: self.url.clone(), cause: why_no_answer(error) }
    }
}

/// Text as one segment of a path.
pub(crate) fn segment(text: &str) -> impl std::fmt::Display {
    percent_encoding::utf8_percent_encode(text, hayloft_common::model::key::RESERVED)
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpSocket;

    use super::*;

    const SILENCE: Duration = Duration::from_secs(1);
    const STEPS: usize = 24;
    const STEP_BYTES: usize = 2 << 20;

    /// The server takes several times the limit over each body, and hangs after `steps_max` steps.
    async fn exchange(steps_max: usize) -> Result<Bytes, Error> {
        // Left to grow, the socket's buffer can take more than the server reads within the limit.
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_recv_buffer_size(256 << 10).unwrap();
        socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let listener = socket.listen(1).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        tokio::spawn(async move {
            let mut stream = listener.accept().await?.0;
            let mut piece = vec![0; STEP_BYTES];
            for step in 0..steps_max {
                tokio::time::sleep(SILENCE / 10).await;
                if step < STEPS {
                    stream.read_exact(&mut piece).await?;
                    continue;
                } else if step == STEPS {
                    let head = format!("HTTP/1.1 200 OK\r\nContent-Length: {STEPS}\r\n\r\n");
                    stream.write_all(head.as_bytes()).await?;
                }
                stream.write_all(b"x").await?;
            }
            std::future::pending::<std::io::Result<()>>().await
        });
        let endpoint =
            Endpoint { silence_timeout: SILENCE, ..Endpoint::new(&url, &Trust::default())? };
        let request = endpoint.request(Method::PUT, "/").body(vec![0; STEPS * STEP_BYTES]);
        endpoint.bytes(endpoint.send(request).await?).await
    }

    #[tokio::test]
    async fn only_silence_ends_a_request() {
        let (steady, sending, receiving) =
            tokio::join!(exchange(2 * STEPS), exchange(1), exchange(STEPS + 1));
        assert_eq!(steady.unwrap().len(), STEPS);
        for hung in [sending, receiving] {
            assert!(hung.unwrap_err().to_string().contains("nothing was sent or received"));
        }
    }
}
