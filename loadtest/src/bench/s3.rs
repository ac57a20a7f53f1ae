//! What must not grow with its size in S3: a large object's memory, and the time of a listing or a read.

use std::time::Instant;

use anyhow::{Context, Result};
use bytes::Bytes;
use futures_util::StreamExt;
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::api::NewS3Key;
use hayloft_common::protocol::s3_signer::S3Signer;
use md5::{Digest, Md5};
use reqwest::{Method, RequestBuilder};

use super::hayloft::{self, for_each, send};
use super::server::{Server, free_address, memory_bytes};
use super::{Compare, median, object};

const MIB: usize = 1 << 20;
const PART_MEBIBYTES: usize = 8;
const PARTS_AT_ONCE: usize = 10;
const FOLDERS: usize = 1000;
const SAMPLES: usize = 51;

struct Endpoint {
    server: Server,
    host: String,
    signer: S3Signer,
}

impl Endpoint {
    async fn start(compare: &Compare, data: &std::path::Path) -> Result<Self> {
        let host = free_address()?.to_string();
        let (server, admin) =
            hayloft::serve(compare, data, &["--cache-size=0", "--s3-listen", &host]).await?;
        let key: NewS3Key = serde_json::from_slice(
            &send(
                hayloft::request(Method::POST, admin + "/admin/s3/keys")
                    .body(r#"{"user": "bench"}"#),
            )
            .await?,
        )?;
        Ok(Self {
            server,
            host,
            signer: S3Signer {
                access_key: key.info.access_key,
                secret_key: key.secret_key,
                region: "us-east-1".into(),
            },
        })
    }

    fn request(&self, method: Method, target: &str) -> RequestBuilder {
        let headers = self.signer.sign(method.as_str(), &self.host, target, &[], Timestamp::now());
        headers.into_iter().fold(
            hayloft::CLIENT.request(method, format!("http://{}{target}", self.host)),
            |request, (name, value)| request.header(name, value),
        )
    }

    async fn put(&self, target: &str) -> Result<()> {
        send(self.request(Method::PUT, target)).await.map(drop)
    }

    /// Takes the two in turn, and prints the median time of each.
    async fn time(&self, title: &str, targets: [&str; 2]) -> Result<()> {
        let mut times = [const { Vec::new() }; 2];
        for turn in 0..2 * SAMPLES {
            let began = Instant::now();
            send(self.request(Method::GET, targets[turn % 2])).await?;
            times[turn % 2].push(began.elapsed().as_secs_f64() * 1000.0);
        }
        let [large, small] = times.map(median);
        say!("  {title:40}{large:8.3} ms against {small:.3} ms {:6.2}×", large / small);
        Ok(())
    }
}

pub async fn large_object(compare: &Compare) -> Result<()> {
    let folder = compare.folder()?;
    let mebibytes = compare.scaled(5 << 10);
    let piece = Bytes::from(object(0, MIB));
    let s3 = Endpoint::start(compare, folder.path()).await?;
    s3.put("/bench").await?;
    let body = |mebibytes| {
        reqwest::Body::wrap_stream(
            futures_util::stream::repeat(piece.clone())
                .take(mebibytes)
                .map(Ok::<_, std::io::Error>),
        )
    };
    let report = |how: &str, mebibytes: usize, began: Instant| {
        let rate = mebibytes as f64 / began.elapsed().as_secs_f64();
        let peak = memory_bytes(s3.server.id(), "VmHWM")? / MIB as f64;
        say!("  {how:40}{rate:8.0} MiB/s, the server's memory at most {peak:.0} MiB");
        anyhow::Ok(())
    };
    say!("An S3 object of {mebibytes} MiB");
    let began = Instant::now();
    std::hint::black_box(
        (0..mebibytes / 8).fold(Md5::new(), |md5, _| md5.chain_update(&piece)).finalize(),
    );
    report("MD5 alone", mebibytes / 8, began)?;
    let began = Instant::now();
    send(s3.request(Method::PUT, "/bench/whole").body(body(mebibytes))).await?;
    report("in one PUT", mebibytes, began)?;

    let began = Instant::now();
    let begun = send(s3.request(Method::POST, "/bench/parts?uploads")).await?;
    let upload = format!(
        "/bench/parts?uploadId={}",
        str::from_utf8(&begun)?
            .split("UploadId>")
            .nth(1)
            .context("no upload began")?
            .trim_end_matches("</")
    );
    let part = async |number: usize| {
        let reply = s3
            .request(Method::PUT, &format!("{upload}&partNumber={number}"))
            .body(body(PART_MEBIBYTES))
            .send()
            .await?
            .error_for_status()?;
        anyhow::Ok(format!(
            "<Part><PartNumber>{number}</PartNumber><ETag>{}</ETag></Part>",
            reply.headers()["etag"].to_str()?
        ))
    };
    let parts: Vec<_> = futures_util::stream::iter(1..=mebibytes / PART_MEBIBYTES)
        .map(part)
        .buffered(PARTS_AT_ONCE)
        .collect()
        .await;
    let list = parts.into_iter().collect::<Result<String>>()?;
    send(
        s3.request(Method::POST, &upload)
            .body(format!("<CompleteMultipartUpload>{list}</CompleteMultipartUpload>")),
    )
    .await?;
    report("in parts of 8 MiB, ten at a time", mebibytes, began)
}

pub async fn large_buckets(compare: &Compare) -> Result<()> {
    let folder = compare.folder()?;
    let keys = compare.scaled(1_000_000);
    let versions = compare.scaled(100_000);
    let s3 = Endpoint::start(compare, folder.path()).await?;
    for bucket in ["/large", "/small", "/deep", "/flat"] {
        s3.put(bucket).await?;
    }
    send(
        s3.request(Method::PUT, "/deep?versioning")
            .body("<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>"),
    )
    .await?;
    let fill = async {
        for (bucket, count) in [("large", keys), ("small", keys / 10)] {
            for_each(count, async |at| {
                s3.put(&format!("/{bucket}/{:03}/{at}", at % FOLDERS)).await
            })
            .await?;
        }
        s3.put("/flat/key").await
    };
    // The versions of one key can only be written one after another.
    let deepen = async {
        for _ in 0..versions {
            s3.put("/deep/key").await?;
        }
        Ok(())
    };
    tokio::try_join!(fill, deepen)?;
    say!("A bucket of {keys} keys against one of {}", keys / 10);
    s3.time(
        "a page of keys",
        ["/large?list-type=2&start-after=5", "/small?list-type=2&start-after=5"],
    )
    .await?;
    s3.time(
        "a page of folders",
        ["/large?list-type=2&delimiter=%2F", "/small?list-type=2&delimiter=%2F"],
    )
    .await?;
    say!("A key with {versions} versions against one with one");
    s3.time("a GET", ["/deep/key", "/flat/key"]).await?;
    s3.time("its bucket's listing", ["/deep?list-type=2", "/flat?list-type=2"]).await
}
