//! Copying another server's S3 buckets. What has been copied is told from the two servers alone.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::StreamExt;
use hayloft_common::model::units::{ByteSize, MIB};
use reqwest::header::{CONTENT_LENGTH, ETAG, HeaderMap, IF_MATCH, IF_NONE_MATCH, RANGE};
use reqwest::{Body, Method, Response};
use serde::{Deserialize, Serialize};

use super::bucket_extras;
use super::conflicts::OnConflict;
use super::not_kept::NotKept;
use super::options::Import;
use crate::commands::s3_server::{Object, S3Server, in_query, parse, status_of};
use crate::output::{printable, spinner};

const PART_BYTES_MIN: u64 = 64 * MIB;
const PARTS_MAX: u64 = 10_000;
const TRIES_MAX: u32 = 4;
const FAILURES_IN_A_ROW_MAX: u32 = 50;
/// Holds the source's ETag where the copy has another, as after an upload in parts.
const ORIGIN: &str = "x-amz-meta-imported-etag";
const KEPT_HEADERS: [&str; 6] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
];

#[derive(Default, Serialize)]
struct Totals {
    imported: u64,
    bytes: u64,
    unchanged: u64,
    skipped: u64,
    failed: u64,
    #[serde(skip_serializing_if = "NotKept::is_empty")]
    not_kept: NotKept,
}

enum Outcome {
    Imported,
    Unchanged,
    Kept,
}

struct Transfer<'a> {
    options: &'a Import,
    source: &'a S3Server,
    hayloft: &'a S3Server,
    from: &'a str,
    to: &'a str,
}

impl Import {
    /// `place` is what follows `s3://`.
    pub(super) async fn import_buckets(&self, place: &str) -> Result<()> {
        ensure!(
            self.sizes.is_empty(),
            "--sizes does not go with S3, whose sizes are rendered on request"
        );
        ensure!(!self.follow_links, "--follow-links does not go with S3, which has no links");
        let source = S3Server::elsewhere(self.from.as_deref(), &self.front)?;
        let hayloft = S3Server::hayloft(&self.front)?;
        let (bucket, prefix) = place.split_once('/').unwrap_or((place, ""));
        ensure!(
            !bucket.is_empty() || self.bucket.is_none(),
            "--bucket needs one bucket as the source"
        );
        self.front.client()?.bucket_names().await?;
        let buckets = if bucket.is_empty() {
            source.buckets().await.context("cannot list the other server's buckets")?
        } else {
            vec![bucket.into()]
        };
        let mut totals = Totals::default();
        for from in &buckets {
            let transfer = Transfer {
                options: self,
                source: &source,
                hayloft: &hayloft,
                from,
                to: self.bucket.as_deref().unwrap_or(from),
            };
            transfer
                .copy_bucket(prefix, &mut totals)
                .await
                .with_context(|| format!("cannot import the bucket {from:?}"))?;
        }
        totals.not_kept.report(bucket_extras::ALWAYS);
        self.format.show(&totals, |Totals { imported, bytes, unchanged, skipped, .. }| {
            let did = if self.dry_run { "Would import" } else { "Imported" };
            format!("{did} {imported} object(s) of {}; {unchanged} were there already, and {skipped} skipped", ByteSize(*bytes))
        })?;
        ensure!(
            totals.failed == 0,
            "{} object(s) failed; run this again to try those",
            totals.failed
        );
        ensure!(
            totals.skipped == 0 || self.on_conflict.is_some(),
            "{} key(s) hold a different object that seems newer; give --on-conflict skip or replace",
            totals.skipped
        );
        Ok(())
    }
}

/// Only the ETag of a plain upload is one.
fn md5_in(etag: &str) -> Option<[u8; 16]> {
    let digits = Some(etag.trim_matches('"')).filter(|it| it.len() == 32)?;
    Some(u128::from_str_radix(digits, 16).ok()?.to_be_bytes())
}

impl Transfer<'_> {
    async fn copy_bucket(&self, prefix: &str, totals: &mut Totals) -> Result<()> {
        let mut page = self.source.list(self.from, prefix, None, 1000).await?;
        let progress = spinner("importing");
        let mut failures_in_a_row = 0;
        let has_any = !page.contents.is_empty() || page.next_continuation_token.is_some();
        ensure!(has_any || prefix.is_empty(), "no key starts with {prefix:?}");
        let is_wanted = |key: &str| !self.options.excludes(key);
        bucket_extras::of_bucket(self.source, self.from, prefix, is_wanted, &mut totals.not_kept)
            .await;
        let bucket = format!("/{}", in_query(self.to));
        if !self.options.dry_run
            && self.hayloft.send(Method::HEAD, &bucket, HeaderMap::new(), None).await.is_err()
        {
            self.hayloft.send(Method::PUT, &bucket, HeaderMap::new(), None).await?;
        }
        loop {
            let wanted = page.contents.into_iter().filter(|object| is_wanted(&object.key));
            let copy = async |object: Object| {
                let extras = bucket_extras::of_object(self.source, self.from, &object);
                let (outcome, extras) = tokio::join!(self.copy_patiently(&object), extras);
                (outcome, extras, object)
            };
            let mut copies = futures_util::stream::iter(wanted)
                .map(copy)
                .buffer_unordered(self.options.jobs.into());
            while let Some((outcome, extras, Object { key, size, .. })) = copies.next().await {
                for kind in extras {
                    totals.not_kept.add(&kind, format!("s3://{}/{key}", self.from));
                }
                failures_in_a_row = if outcome.is_err() { failures_in_a_row + 1 } else { 0 };
                match outcome {
                    Ok(Outcome::Imported) => {
                        (totals.imported, totals.bytes) = (totals.imported + 1, totals.bytes + size)
                    }
                    Ok(Outcome::Unchanged) => totals.unchanged += 1,
                    Ok(Outcome::Kept) if self.options.on_conflict == Some(OnConflict::Fail) => {
                        bail!("the key {key:?} holds a different object")
                    }
                    Ok(Outcome::Kept) => {
                        totals.skipped += 1;
                        progress.suspend(|| {
                            eprintln!("keeping the different object that {key:?} holds here")
                        });
                    }
                    Err(error) => {
                        totals.failed += 1;
                        progress.suspend(|| {
                            eprintln!("cannot import {key:?}: {}", printable(&format!("{error:#}")))
                        });
                        ensure!(
                            failures_in_a_row < FAILURES_IN_A_ROW_MAX,
                            "giving up; run this again to go on"
                        );
                    }
                }
                progress.set_message(format!(
                    "{} objects imported, {}",
                    totals.imported,
                    ByteSize(totals.bytes)
                ));
            }
            let Some(token) = page.next_continuation_token else { return Ok(()) };
            page = self.source.list(self.from, prefix, Some(&token), 1000).await?;
        }
    }

    async fn copy_patiently(&self, object: &Object) -> Result<Outcome> {
        let key = format!("{}{}", self.options.prefix, object.key);
        let from = S3Server::path(self.from, &object.key)?;
        let to = S3Server::path(self.to, &key)?;
        for _ in 1..TRIES_MAX {
            match self.copy(object, &key, &from, &to).await {
                Err(error)
                    if status_of(&error).is_none_or(|status| status == 429 || status >= 500) =>
                {
                    tokio::time::sleep(Duration::from_secs(1)).await
                }
                outcome => return outcome,
            }
        }
        self.copy(object, &key, &from, &to).await
    }

    /// By default only an older object is replaced, so that what an application has written here since is kept.
    async fn copy(&self, object: &Object, key: &str, from: &str, to: &str) -> Result<Outcome> {
        let held = match self.hayloft.list(self.to, key, None, 1).await {
            Err(error) if status_of(&error) == Some(404) && self.options.dry_run => None,
            listing => listing?.contents.pop().filter(|held| held.key == key),
        };
        let mut condition = HeaderMap::from_iter([(IF_NONE_MATCH, "*".parse()?)]);
        if let Some(held) = held {
            let is_older = humantime::parse_rfc3339(&held.last_modified)?
                < humantime::parse_rfc3339(&object.last_modified)?;
            if held.size == object.size
                && (held.etag == object.etag
                    || self.origin_of(to).await? == object.etag.trim_matches('"'))
            {
                return Ok(Outcome::Unchanged);
            } else if !self.options.on_conflict.map_or(is_older, |it| it == OnConflict::Replace) {
                return Ok(Outcome::Kept);
            }
            condition = HeaderMap::from_iter([(IF_MATCH, held.etag.parse()?)]);
        }
        if !self.options.dry_run {
            self.send(object, from, to, condition).await?;
        }
        Ok(Outcome::Imported)
    }

    async fn origin_of(&self, path: &str) -> Result<String> {
        let response = self.hayloft.send(Method::HEAD, path, HeaderMap::new(), None).await?;
        Ok(response
            .headers()
            .get(ORIGIN)
            .and_then(|it| it.to_str().ok())
            .unwrap_or_default()
            .into())
    }

    async fn read(&self, object: &Object, path: &str, bytes: &Range<u64>) -> Result<Response> {
        let mut headers = HeaderMap::from_iter([(IF_MATCH, object.etag.parse()?)]);
        if bytes.end - bytes.start < object.size {
            headers.insert(RANGE, format!("bytes={}-{}", bytes.start, bytes.end - 1).parse()?);
        }
        let response = self.source.send(Method::GET, path, headers, None).await?;
        ensure!(
            response.content_length() == Some(bytes.end - bytes.start),
            "the other server sends another length than it lists"
        );
        Ok(response)
    }

    async fn write(
        &self,
        target: &str,
        mut headers: HeaderMap,
        source: Response,
    ) -> Result<Response> {
        headers.insert(CONTENT_LENGTH, source.content_length().unwrap_or_default().into());
        self.hayloft
            .send(Method::PUT, target, headers, Some(Body::wrap_stream(source.bytes_stream())))
            .await
    }

    async fn send(
        &self,
        object: &Object,
        from: &str,
        to: &str,
        condition: HeaderMap,
    ) -> Result<()> {
        let part_bytes = PART_BYTES_MIN.max(object.size.div_ceil(PARTS_MAX));
        let first = self.read(object, from, &(0..object.size.min(part_bytes))).await?;
        let mut headers = self.metadata(from, first.headers()).await?;
        let is_plain = object.size <= part_bytes && !self.source.hides_md5(first.headers());
        match md5_in(&object.etag).filter(|_| is_plain) {
            Some(md5) => headers.insert("content-md5", BASE64_STANDARD.encode(md5).parse()?),
            None => headers.insert(ORIGIN, object.etag.trim_matches('"').parse()?),
        };
        if object.size <= part_bytes {
            headers.extend(condition);
            return self.write(to, headers, first).await.map(drop);
        }
        #[derive(Deserialize)]
        #[serde(rename_all = "PascalCase")]
        struct Begun {
            upload_id: String,
        }
        let begun: Begun =
            parse(self.hayloft.send(Method::POST, &format!("{to}?uploads"), headers, None).await?)
                .await?;
        let upload = format!("{to}?uploadId={}", in_query(&begun.upload_id));
        let mut first = Some(first);
        let send_parts = async {
            let mut parts = String::new();
            for (start, number) in (0..object.size).step_by(part_bytes as usize).zip(1..) {
                let source = match first.take() {
                    Some(first) => first,
                    None => {
                        self.read(object, from, &(start..object.size.min(start + part_bytes)))
                            .await?
                    }
                };
                let stored = self
                    .write(&format!("{upload}&partNumber={number}"), HeaderMap::new(), source)
                    .await?;
                let etag = stored.headers().get(ETAG).context("a part has no ETag")?.to_str()?;
                parts +=
                    &format!("<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>");
            }
            let list = format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>");
            self.hayloft.send(Method::POST, &upload, condition, Some(list.into())).await.map(drop)
        };
        let outcome = send_parts.await;
        if outcome.is_err() {
            let _ = self.hayloft.send(Method::DELETE, &upload, HeaderMap::new(), None).await;
        }
        outcome
    }

    async fn metadata(&self, path: &str, theirs: &HeaderMap) -> Result<HeaderMap> {
        let kept = theirs.iter().filter(|(name, _)| {
            name.as_str().starts_with("x-amz-meta-") || KEPT_HEADERS.contains(&name.as_str())
        });
        let mut headers =
            HeaderMap::from_iter(kept.map(|(name, value)| (name.clone(), value.clone())));
        if theirs.get("x-amz-tagging-count").is_some_and(|count| count != "0") {
            #[derive(Deserialize)]
            #[serde(rename_all = "PascalCase")]
            struct Tagging {
                tag_set: TagSet,
            }
            #[derive(Deserialize)]
            struct TagSet {
                #[serde(rename = "Tag", default)]
                tags: Vec<Tag>,
            }
            #[derive(Deserialize)]
            #[serde(rename_all = "PascalCase")]
            struct Tag {
                key: String,
                value: String,
            }
            let tagging: Tagging =
                parse(self.source.get(&format!("{path}?tagging")).await?).await?;
            let pairs = Vec::from_iter(
                tagging
                    .tag_set
                    .tags
                    .iter()
                    .map(|tag| format!("{}={}", in_query(&tag.key), in_query(&tag.value))),
            );
            headers.insert("x-amz-tagging", pairs.join("&").parse()?);
        }
        Ok(headers)
    }
}
