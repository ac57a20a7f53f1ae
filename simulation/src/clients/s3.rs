//! Requests to S3.

use super::answers::{Answer, Errand};
use super::http::{Call, Reply, Status, elements};
use crate::oracle::history::{Condition, Outcome, Request, Version};
use crate::oracle::ledger::{Kind, Receipt};
use crate::oracle::photos::{PART_BYTES, Photo};
use crate::world::{chance, clock, trace};

const LOCKED_UNTIL: &str = "2099-01-01T00:00:00Z";
const VERSIONING_ON: &str =
    "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>";

fn bucket(kind: Kind) -> &'static str {
    match kind {
        Kind::Object => "plain",
        Kind::VersionedObject => "versioned",
        Kind::LockedObject => "locked",
        _ => "photos",
    }
}

/// What makes the buckets. Each can be repeated.
pub fn preparations(kinds: &[Kind]) -> Vec<Call> {
    let make = |kind| Call::new("PUT", format!("/{}", bucket(kind)));
    let keep_versions =
        |kind| Call::new("PUT", format!("/{}?versioning", bucket(kind))).body(VERSIONING_ON);
    let mut calls = vec![
        make(Kind::Object),
        make(Kind::VersionedObject),
        keep_versions(Kind::VersionedObject),
        make(Kind::LockedObject).header("x-amz-bucket-object-lock-enabled", "true"),
    ];
    if kinds.contains(&Kind::VersionedKey) {
        calls.push(keep_versions(Kind::VersionedKey));
    }
    calls
}

fn url(errand: Errand<'_>) -> String {
    format!("/{}/{}", bucket(errand.kind), errand.key())
}

fn with_lock(errand: Errand<'_>, call: Call) -> Call {
    if errand.kind != Kind::LockedObject {
        return call;
    }
    call.header("x-amz-object-lock-mode", "COMPLIANCE")
        .header("x-amz-object-lock-retain-until-date", LOCKED_UNTIL)
}

/// Fails with the reply to a step that cannot have changed the key.
async fn put_in_parts(
    errand: Errand<'_>,
    body: bytes::Bytes,
    condition: Condition,
) -> Result<Reply, Reply> {
    let begin = with_lock(errand, Call::new("POST", format!("{}?uploads", url(errand))));
    let begun = begin.send_as_s3_root(errand.site).await;
    let [id] = elements(begun.text(), "UploadId")[..] else { return Err(begun) };
    let target = format!("{}?uploadId={id}", url(errand));
    let mut list = String::new();
    for (number, part) in (1..).zip(body.chunks(PART_BYTES)) {
        let call = Call::new("PUT", format!("{target}&partNumber={number}"));
        let stored = call.body(body.slice_ref(part)).send_as_s3_root(errand.site).await;
        if !stored.is_success() {
            return Err(stored);
        }
        let etag = stored.header("etag");
        list += &format!("<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>");
    }
    let list = format!("<CompleteMultipartUpload>{list}</CompleteMultipartUpload>");
    let complete = errand.conditional(Call::new("POST", target), condition);
    let mut reply = complete.body(list).send_as_s3_root(errand.site).await;
    // A slow completion sends its status before it knows the outcome.
    if reply.is_success() && elements(reply.text(), "ETag").is_empty() {
        reply.status = Status::NoAnswer;
    }
    Ok(reply)
}

fn keep_receipt(errand: Errand<'_>, version: Version, reply: &Reply) {
    let id = reply.header("x-amz-version-id");
    if !reply.is_success() || errand.kind.keeps_versions() && id.is_empty() {
        return;
    }
    if errand.kind.keeps_versions() {
        errand.ledger.borrow_mut().note_issued(format!("{}?versionId={id}", url(errand)), version);
    }
    let in_body = elements(reply.text(), "ETag").pop().map(|etag| etag.replace("&quot;", "\""));
    errand.keep(version, Receipt { id, proof: in_body.unwrap_or_else(|| reply.header("etag")) });
}

async fn put(errand: Errand<'_>, photo: Photo, condition: Condition) -> Answer {
    let body = errand.ledger.borrow().body(photo);
    let reply = if chance::percent(if body.len() > PART_BYTES { 70 } else { 12 }) {
        match put_in_parts(errand, body, condition).await {
            Ok(reply) if reply.is_success() => {
                trace::count("an upload in parts is completed");
                reply
            }
            Ok(reply) => reply,
            Err(reply) => return Answer { outcome: Outcome::Refused, route: reply.route },
        }
    } else {
        let call = with_lock(errand, errand.conditional(Call::new("PUT", url(errand)), condition));
        call.body(body).send_as_s3_root(errand.site).await
    };
    keep_receipt(errand, Version::Photo(photo), &reply);
    errand.answer_to_write(reply)
}

fn photo_with(errand: Errand<'_>, etag: &str) -> Option<Photo> {
    let ledger = errand.ledger.borrow();
    let has_it = |&photo: &Photo| ledger.has_etag(photo, etag);
    let Some(photo) = ledger.name(errand.name).photos().find(has_it) else {
        trace::fail(format_args!("{} lists {etag}, which nobody stored", url(errand)));
        return None;
    };
    Some(photo)
}

async fn list(errand: Errand<'_>) -> Answer {
    let began = clock::now();
    let target = format!("/{}?versions&prefix={}", bucket(errand.kind), errand.key());
    let reply = Call::new("GET", target).send_as_s3_root(errand.site).await;
    if !reply.is_success() {
        return Answer { outcome: Outcome::Refused, route: reply.route };
    }
    let xml = reply.text().replace("DeleteMarker>", "Version>");
    let mut versions = elements(&xml, "Version");
    versions.retain(|version| elements(version, "Key") == [errand.key()]);
    let photo_of = |version: &&str| photo_with(errand, elements(version, "ETag").first()?);
    let shown = versions.iter().rev().map(photo_of).collect();
    let unfinished = errand.ledger.borrow().name(errand.name).versions_unfinished(began);
    Answer { outcome: Outcome::Listed { shown, unfinished }, route: reply.route }
}

async fn remove(errand: Errand<'_>, version: Version) -> Answer {
    let target = format!("{}?versionId={}", url(errand), errand.receipt(version).id);
    let reply = Call::new("DELETE", target).send_as_s3_root(errand.site).await;
    if errand.kind != Kind::LockedObject || matches!(version, Version::Marker(_)) {
        return errand.answer_to_write(reply);
    }
    if reply.is_success() {
        trace::fail(format_args!("a version under a lock was deleted: {}", reply.route));
    } else if reply.status == Status::Code(403) {
        trace::count("a lock keeps a version");
    }
    Answer { outcome: Outcome::Refused, route: reply.route }
}

pub async fn carry_out(errand: Errand<'_>) -> Answer {
    match errand.request {
        Request::Put(photo, condition) => put(errand, photo, condition).await,
        Request::Read => {
            errand.answer_to_read(Call::new("GET", url(errand)).send_as_s3_root(errand.site).await)
        }
        Request::List => list(errand).await,
        Request::Delete { marker, condition } => {
            let call = errand.conditional(Call::new("DELETE", url(errand)), condition);
            let reply = call.send_as_s3_root(errand.site).await;
            if errand.kind.keeps_versions() {
                keep_receipt(errand, Version::Marker(marker), &reply);
            }
            errand.answer_to_write(reply)
        }
        Request::Remove { version, .. } => remove(errand, version).await,
        other => unreachable!("S3 has no {other:?}"),
    }
}
