//! Carries out one operation against a Hayloft, and judges the answer.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use hayloft_common::model::key::RESERVED_IN_PATH;
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::api::Photo;
use hayloft_common::protocol::auth::Secret;
use hayloft_common::protocol::rpc::why_no_answer;
use hayloft_common::protocol::rpc::{http_client, parse_base_url};
use hayloft_common::protocol::s3_signer::S3Signer;
use hayloft_common::runtime::tls::Trust;
use percent_encoding::utf8_percent_encode;
use reqwest::header::{CONTENT_TYPE, VIA};
use reqwest::{Method, RequestBuilder, StatusCode};

use super::photos::{Acknowledged, Content, Life, Photos};
use super::workload::{Operation, PhotoId, SIZES};

const PATIENCE: Duration = Duration::from_secs(30);
const BOUNDARY: &str = "hayloft-loadtest-boundary";

#[derive(clap::Args)]
pub struct Target {
    /// The public API
    #[arg(long, env = "HAYLOFT_URL", default_value = "http://127.0.0.1:8080", value_parser = parse_base_url)]
    pub url: String,
    /// A file with a token, if HAYLOFT_TOKEN and HAYLOFT_SECRET are not set
    #[arg(long, value_name = "FILE", env = "HAYLOFT_SECRET_FILE", default_value = "./data/secret")]
    secret_file: PathBuf,
    /// Trust only these authorities, in a PEM file, for an https URL
    #[arg(long, value_name = "FILE", env = "HAYLOFT_TLS_CA")]
    tls_ca: Option<PathBuf>,
    /// Speak S3 to --url, in this bucket, with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY
    #[arg(long, value_name = "NAME")]
    s3_bucket: Option<String>,
    /// The region to sign for
    #[arg(long, value_name = "NAME", default_value = "us-east-1")]
    s3_region: String,
}

impl Target {
    fn signer(&self) -> Result<S3Signer> {
        let variable =
            |name| std::env::var(name).with_context(|| format!("--s3-bucket needs {name}"));
        Ok(S3Signer {
            access_key: variable("AWS_ACCESS_KEY_ID")?,
            secret_key: variable("AWS_SECRET_ACCESS_KEY")?,
            region: self.s3_region.clone(),
        })
    }

    pub fn token(&self) -> Result<String> {
        if self.s3_bucket.is_some() {
            return Ok(String::new());
        }
        let given = ["HAYLOFT_TOKEN", "HAYLOFT_SECRET"]
            .into_iter()
            .find_map(|name| std::env::var(name).ok());
        let text = given.map_or_else(|| std::fs::read_to_string(&self.secret_file), Ok);
        Ok(Secret::new(&text.context("uploads need a token; set HAYLOFT_TOKEN")?)?
            .expose()
            .to_string())
    }
}

pub enum Trouble {
    /// No answer, or an error: a store may do that.
    Failed(String),
    /// Wrong bytes, a lost photo or a revived one: a store may not.
    Wrong(String),
}

pub struct Driver {
    client: reqwest::Client,
    url: String,
    token: String,
    /// Uploads go under keys that start with this, or else by address.
    key_prefix: Option<String>,
    /// The bucket, where the target speaks S3.
    s3: Option<(String, S3Signer)>,
    pub photos: Photos,
}

impl Driver {
    pub fn new(target: &Target, token: String, key_prefix: Option<String>) -> Result<Self> {
        let trust = target.tls_ca.as_deref().map(Trust::from_file).transpose()?.unwrap_or_default();
        let client = http_client(&trust, |builder| builder.no_proxy().timeout(PATIENCE))?;
        let s3 = target
            .s3_bucket
            .clone()
            .map(|bucket| target.signer().map(|signer| (bucket, signer)))
            .transpose()?;
        Ok(Self {
            s3,
            client,
            url: target.url.clone(),
            token,
            key_prefix,
            photos: Photos::default(),
        })
    }

    /// Returns the bytes of photos that it moved.
    pub async fn perform(&self, operation: Operation) -> Result<usize, Trouble> {
        match operation {
            Operation::Write { first, count, bytes, sizes } => match &self.s3 {
                Some((bucket, _)) => self.write_objects(bucket, first, count, bytes).await,
                None => self.write(first, count, bytes, sizes).await,
            },
            Operation::Read { photo, size, via_cdn } => self.read(photo, size, via_cdn).await,
            Operation::Delete { photo } => self.delete(photo).await,
        }
    }

    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let host = self.url.split('/').nth(2).unwrap_or_default();
        let signed = self.s3.iter().flat_map(|(_, signer)| {
            signer.sign(method.as_str(), host, path, &[], Timestamp::now())
        });
        signed.fold(
            self.client.request(method.clone(), format!("{}{path}", self.url)),
            |request, (name, value)| request.header(name, value),
        )
    }

    /// S3 has no batches and no stored sizes, so each photo is one PUT of its original.
    async fn write_objects(
        &self,
        bucket: &str,
        first: PhotoId,
        count: u64,
        bytes: usize,
    ) -> Result<usize, Trouble> {
        let mut outcome = Ok(count as usize * bytes);
        for id in (first.0..first.0 + count).map(PhotoId) {
            let key = format!("{}{}", self.key_prefix.as_deref().unwrap_or_default(), id.0);
            let url = format!("/{bucket}/{}", utf8_percent_encode(&key, RESERVED_IN_PATH));
            let sent =
                send(self.request(Method::PUT, &url).body(Content::of(id, 0, bytes).to_vec()))
                    .await;
            let stored = sent.and_then(|(status, reply)| {
                if status == StatusCode::OK { Ok(()) } else { Err(refusal(status, &reply)) }
            });
            self.photos.settle(
                id,
                stored.is_ok().then_some(Acknowledged {
                    id,
                    url,
                    bytes,
                    sizes: 1,
                    life: Life::Stored,
                }),
            );
            outcome = stored.and(outcome);
        }
        outcome
    }

    async fn acknowledged(&self, id: PhotoId) -> Result<Acknowledged, Trouble> {
        let photo = tokio::time::timeout(PATIENCE, self.photos.get(id)).await.ok().flatten();
        photo.ok_or_else(|| Trouble::Failed("the photo's upload had failed".into()))
    }

    async fn write(
        &self,
        first: PhotoId,
        count: u64,
        bytes: usize,
        sizes: usize,
    ) -> Result<usize, Trouble> {
        let ids = (first.0..first.0 + count).map(PhotoId);
        let sizes = sizes.clamp(1, SIZES.len());
        let key = |id: PhotoId| self.key_prefix.as_ref().map(|prefix| format!("{prefix}{}", id.0));
        let is_single = count == 1 && sizes == 1;
        let request = match key(first) {
            _ if !is_single => self
                .request(Method::POST, "/batch")
                .header(CONTENT_TYPE, format!("multipart/form-data; boundary={BOUNDARY}"))
                .body(form(ids.clone().map(|id| (id, key(id))), bytes, sizes)),
            Some(key) => self
                .request(Method::PUT, &format!("/photos/{key}"))
                .body(Content::of(first, 0, bytes).to_vec()),
            None => {
                self.request(Method::POST, "/blobs").body(Content::of(first, 0, bytes).to_vec())
            }
        };
        let stored = send(request.bearer_auth(&self.token)).await.and_then(|(status, reply)| {
            let parsed = if is_single {
                serde_json::from_slice(&reply).map(|one| vec![one])
            } else {
                serde_json::from_slice(&reply)
            };
            parsed.map_err(|_| refusal(status, &reply))
        });
        for (at, id) in ids.enumerate() {
            let photo: Option<&Photo> =
                stored.as_ref().ok().and_then(|all: &Vec<Photo>| all.get(at));
            self.photos.settle(
                id,
                photo.map(|it| Acknowledged {
                    id,
                    url: it.url.clone(),
                    bytes,
                    sizes,
                    life: Life::Stored,
                }),
            );
        }
        stored.map(|_| {
            count as usize * SIZES[..sizes].iter().map(|size| bytes / size.1).sum::<usize>()
        })
    }

    async fn read(&self, id: PhotoId, size: usize, via_cdn: bool) -> Result<usize, Trouble> {
        let Acknowledged { url, bytes, sizes, life, .. } = self.acknowledged(id).await?;
        let size = size.min(sizes.clamp(1, SIZES.len()) - 1);
        let joint = if size == 0 {
            ""
        } else if url.contains('?') {
            "&size="
        } else {
            "/"
        };
        let request = self.request(Method::GET, &format!("{url}{joint}{}", SIZES[size].0));
        let (status, data) =
            send(if via_cdn { request.header(VIA, "1.1 loadtest") } else { request }).await?;
        let wrong = |what: &str| Err(Trouble::Wrong(format!("photo {} {what}", id.0)));
        match status {
            StatusCode::OK if life == Life::Deleted => wrong("was deleted, and is back"),
            StatusCode::OK if Content::of(id, size, bytes).is(&data) => Ok(data.len()),
            StatusCode::OK => wrong("has the wrong bytes"),
            StatusCode::NOT_FOUND if self.acknowledged(id).await?.life == Life::Stored => {
                wrong("is lost")
            }
            StatusCode::NOT_FOUND => Ok(0),
            _ => Err(refusal(status, &data)),
        }
    }

    /// Says whether it is gone.
    pub async fn purge(&self, Acknowledged { url, .. }: Acknowledged) -> bool {
        let request = match self.s3 {
            Some(_) => self.request(Method::DELETE, &url),
            None => self
                .request(Method::DELETE, &url)
                .query(&[("purge", true)])
                .bearer_auth(&self.token),
        };
        matches!(send(request).await, Ok((StatusCode::NO_CONTENT | StatusCode::NOT_FOUND, _)))
    }

    async fn delete(&self, id: PhotoId) -> Result<usize, Trouble> {
        let photo = self.acknowledged(id).await?;
        self.photos.settle(id, Some(Acknowledged { life: Life::MaybeDeleted, ..photo.clone() }));
        let request = self.request(Method::DELETE, &photo.url);
        match send(if self.s3.is_some() { request } else { request.bearer_auth(&self.token) })
            .await?
        {
            (StatusCode::NO_CONTENT, _) => {
                self.photos.settle(id, Some(Acknowledged { life: Life::Deleted, ..photo }))
            }
            (status, reply) => return Err(refusal(status, &reply)),
        }
        Ok(0)
    }
}

async fn send(request: RequestBuilder) -> Result<(StatusCode, bytes::Bytes), Trouble> {
    let exchange = async {
        let response = request.send().await?;
        Ok((response.status(), response.bytes().await?))
    };
    exchange.await.map_err(|error: reqwest::Error| Trouble::Failed(why_no_answer(error)))
}

fn refusal(status: StatusCode, reply: &[u8]) -> Trouble {
    let detail = serde_json::from_slice::<hayloft_common::model::fault::Fault>(reply)
        .map(|fault| fault.detail);
    Trouble::Failed(format!(
        "{status}: {}",
        detail.unwrap_or_else(|_| String::from_utf8_lossy(&reply[..reply.len().min(300)])
            .escape_debug()
            .to_string())
    ))
}

fn form(
    photos: impl Iterator<Item = (PhotoId, Option<String>)>,
    bytes: usize,
    sizes: usize,
) -> Vec<u8> {
    let mut body = Vec::new();
    let mut part = |name: &str, content: &[u8]| {
        let file = if name == "key" { "" } else { "; filename=\"\"" };
        let start = format!(
            "--{BOUNDARY}\r\nContent-Disposition: form-data; name=\"{name}\"{file}\r\n\r\n"
        );
        for piece in &[start.as_bytes(), content, b"\r\n"] {
            body.extend_from_slice(piece);
        }
    };
    for (id, key) in photos {
        if let Some(key) = key {
            part("key", key.as_bytes());
        }
        for (at, (size, ..)) in SIZES[..sizes].iter().enumerate() {
            part(
                &if at == 0 { "photo".to_owned() } else { format!("size.{size}") },
                &Content::of(id, at, bytes).to_vec(),
            );
        }
    }
    body.extend(format!("--{BOUNDARY}--\r\n").bytes());
    body
}
