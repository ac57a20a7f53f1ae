//! The little of an S3 client that the commands need.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use hayloft_common::model::key::{RESERVED, RESERVED_IN_PATH};
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::rpc::http_client;
use hayloft_common::protocol::rpc::is_loopback;
use hayloft_common::protocol::rpc::parse_base_url;
use hayloft_common::protocol::rpc::why_no_answer;
use hayloft_common::protocol::s3_signer::S3Signer;
use percent_encoding::{percent_decode_str, utf8_percent_encode};
use reqwest::header::{HeaderMap, HeaderValue};
use reqwest::{Body, Method, Response, Url};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::commands::front::Front;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// For one listing, or one part of an object.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(3600);

enum Proof {
    /// With any session token.
    Key(S3Signer, Option<String>),
    Token(String),
}

pub struct S3Server {
    http: reqwest::Client,
    url: String,
    proof: Proof,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Object {
    pub key: String,
    pub size: u64,
    #[serde(rename = "ETag")]
    pub etag: String,
    pub last_modified: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Listing {
    #[serde(default)]
    pub contents: Vec<Object>,
    pub next_continuation_token: Option<String>,
    is_truncated: bool,
    #[serde(default)]
    encoding_type: String,
}

#[derive(Debug, Default, Deserialize)]
#[serde(rename_all = "PascalCase", default)]
pub struct Refusal {
    #[serde(skip)]
    pub status: u16,
    code: String,
    message: String,
}

impl std::fmt::Display for Refusal {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{} {}: {}", self.status, self.code, self.message)
    }
}

impl std::error::Error for Refusal {}

pub fn status_of(error: &anyhow::Error) -> Option<u16> {
    error.downcast_ref::<Refusal>().map(|it| it.status)
}

pub fn in_query(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

pub fn from_query(text: &str) -> Result<String> {
    Ok(percent_decode_str(&text.replace('+', " ")).decode_utf8()?.into_owned())
}

pub async fn parse<T: DeserializeOwned>(response: Response) -> Result<T> {
    quick_xml::de::from_str(&response.text().await?).context("the answer is not S3's")
}

impl S3Server {
    fn new(url: &str, path: &str, proof: Proof, front: &Front) -> Result<Self> {
        let url = parse_base_url(url)?;
        let http = http_client(&front.secret.trust()?, |builder| {
            let builder = if is_loopback(&url) { builder.no_proxy() } else { builder };
            builder
                .connect_timeout(CONNECT_TIMEOUT)
                .timeout(REQUEST_TIMEOUT)
                .redirect(reqwest::redirect::Policy::none())
        })?;
        Ok(Self { http, url: url + path, proof })
    }

    pub fn elsewhere(url: Option<&str>, front: &Front) -> Result<Self> {
        let variable = |name: &str| std::env::var(name).ok().filter(|it| !it.is_empty());
        let needed = |name: &str| {
            variable(name).with_context(|| format!("set {name} to the other server's key"))
        };
        let url = url
            .map(str::to_owned)
            .or(variable("AWS_ENDPOINT_URL"))
            .context("give the other server's URL with --from")?;
        let region =
            variable("AWS_REGION").or(variable("AWS_DEFAULT_REGION")).unwrap_or("us-east-1".into());
        let signer = S3Signer {
            access_key: needed("AWS_ACCESS_KEY_ID")?,
            secret_key: needed("AWS_SECRET_ACCESS_KEY")?,
            region,
        };
        Self::new(&url, "", Proof::Key(signer, variable("AWS_SESSION_TOKEN")), front)
            .context("cannot use --from")
    }

    pub fn hayloft(front: &Front) -> Result<Self> {
        Self::new(
            &front.url,
            "/internal/s3",
            Proof::Token(front.secret.token()?.expose().to_string()),
            front,
        )
    }

    /// With its own keys, AWS encrypts an object and leaves its ETag an MD5. Others may not.
    pub fn hides_md5(&self, headers: &HeaderMap) -> bool {
        let is_aws = self.url.ends_with(".amazonaws.com");
        headers.get("x-amz-server-side-encryption").is_some_and(|how| !is_aws || how != "AES256")
    }

    /// URL libraries resolve `.` and `..`, which would name another object.
    pub fn path(bucket: &str, key: &str) -> Result<String> {
        ensure!(
            !key.split('/').any(|it| it == "." || it == ".."),
            "its key has a segment that is . or .."
        );
        Ok(format!("/{}/{}", in_query(bucket), utf8_percent_encode(key, RESERVED_IN_PATH)))
    }

    /// For Hayloft itself, which takes an escaped slash for a slash. So nearly any key has a path.
    pub async fn delete(
        &self,
        bucket: &str,
        key: &str,
        query: &str,
        conditions: HeaderMap,
    ) -> Result<()> {
        ensure!(key != "." && key != "..", "no URL can name a key that is only dots");
        let target = format!("/{}/{}{query}", in_query(bucket), in_query(key));
        self.send(Method::DELETE, &target, conditions, None).await.map(drop)
    }

    pub async fn send(
        &self,
        method: Method,
        target: &str,
        mut headers: HeaderMap,
        body: Option<Body>,
    ) -> Result<Response> {
        let url = Url::parse(&format!("{}{target}", self.url))?;
        let proof = match &self.proof {
            Proof::Token(token) => vec![("authorization".into(), format!("Bearer {token}"))],
            Proof::Key(signer, session) => {
                let session =
                    Vec::from_iter(session.as_deref().map(|it| ("x-amz-security-token", it)));
                let target = format!("{}?{}", url.path(), url.query().unwrap_or_default());
                signer.sign(method.as_str(), url.authority(), &target, &session, Timestamp::now())
            }
        };
        for (name, value) in proof {
            headers.insert(
                name.parse::<reqwest::header::HeaderName>()?,
                HeaderValue::try_from(value)?,
            );
        }
        let request = body
            .into_iter()
            .fold(self.http.request(method, url).headers(headers), reqwest::RequestBuilder::body);
        let response = match request.send().await {
            Ok(response) if response.status().is_success() => return Ok(response),
            Ok(response) => response,
            Err(error) => bail!("no answer from {}: {}", self.url, why_no_answer(error)),
        };
        let status = response.status().as_u16();
        let body = response.text().await.unwrap_or_default();
        let problem = || Refusal {
            message: serde_json::from_str::<hayloft_client::Fault>(&body)
                .map(|it| it.detail)
                .unwrap_or_default(),
            ..Refusal::default()
        };
        Err(Refusal { status, ..quick_xml::de::from_str(&body).unwrap_or_else(|_| problem()) }
            .into())
    }

    pub async fn get(&self, target: &str) -> Result<Response> {
        self.send(Method::GET, target, HeaderMap::new(), None).await
    }

    pub async fn buckets(&self) -> Result<Vec<String>> {
        #[derive(Deserialize)]
        #[serde(rename_all = "PascalCase")]
        struct Answer {
            buckets: Buckets,
        }
        #[derive(Deserialize)]
        struct Buckets {
            #[serde(rename = "Bucket", default)]
            all: Vec<Bucket>,
        }
        #[derive(Deserialize)]
        #[serde(rename_all = "PascalCase")]
        struct Bucket {
            name: String,
        }
        Ok(parse::<Answer>(self.get("/").await?)
            .await?
            .buckets
            .all
            .into_iter()
            .map(|it| it.name)
            .collect())
    }

    pub async fn list(
        &self,
        bucket: &str,
        prefix: &str,
        token: Option<&str>,
        limit: usize,
    ) -> Result<Listing> {
        let token =
            token.map(|it| format!("&continuation-token={}", in_query(it))).unwrap_or_default();
        let target = format!(
            "/{}?list-type=2&encoding-type=url&max-keys={limit}&prefix={}{token}",
            in_query(bucket),
            in_query(prefix)
        );
        let mut listing: Listing = parse(self.get(&target).await?).await?;
        listing.next_continuation_token.take_if(|_| !listing.is_truncated);
        ensure!(
            listing.is_truncated == listing.next_continuation_token.is_some(),
            "the listing is cut short, and does not say how to go on"
        );
        for object in listing.contents.iter_mut().filter(|_| listing.encoding_type == "url") {
            object.key = from_query(&object.key)?;
        }
        Ok(listing)
    }
}
