//! Requests to the native API.

use super::answers::{Answer, Errand};
use super::http::{Call, Reply};
use crate::oracle::history::{Condition, Request, Version};
use crate::oracle::ledger::{Kind, Receipt};
use crate::oracle::photos::Photo;
use crate::site::NATIVE_PORT;

const COOKIE: &str = "c0ffee";

fn url(errand: Errand<'_>) -> String {
    match errand.kind {
        Kind::Blob => errand.only_receipt().1.id,
        // S3 has given it a cookie, and the owner's token stands in for that.
        Kind::KeyThroughS3 => format!("/photos/{}", errand.key()),
        _ => format!("/photos/{}?cookie={COOKIE}", errand.key()),
    }
}

async fn send(errand: Errand<'_>, call: Call) -> Reply {
    call.send_as_owner(errand.site, errand.site.front(NATIVE_PORT)).await
}

async fn put(errand: Errand<'_>, photo: Photo, condition: Condition) -> Reply {
    let call = match errand.kind {
        Kind::Blob => Call::new("POST", "/blobs"),
        _ => errand.conditional(Call::new("PUT", url(errand)), condition),
    };
    let body = errand.ledger.borrow().body(photo);
    let reply = send(errand, call.body(body)).await;
    if reply.is_success() {
        let address = reply.field("address");
        let (needle, _cookie) = address.rsplit_once('/').unwrap_or_default();
        errand.ledger.borrow_mut().note_issued(needle.to_owned(), Version::Photo(photo));
        errand.keep(Version::Photo(photo), Receipt { id: address, proof: reply.header("etag") });
    }
    reply
}

pub async fn carry_out(errand: Errand<'_>) -> Answer {
    let call = match errand.request {
        Request::Put(photo, condition) => {
            return errand.answer_to_write(put(errand, photo, condition).await);
        }
        Request::Read => {
            return errand.answer_to_read(send(errand, Call::new("GET", url(errand))).await);
        }
        Request::Delete { condition, .. } => {
            errand.conditional(Call::new("DELETE", url(errand)), condition)
        }
        Request::Remove { version, is_purge } => {
            Call::new("DELETE", format!("{}?purge={is_purge}", errand.receipt(version).id))
        }
        Request::Restore(photo) => {
            let address = errand.receipt(Version::Photo(photo)).id;
            Call::new("POST", address.replace("/blobs/", "/trash/"))
        }
        Request::EmptyTrash => Call::new("DELETE", format!("/trash?prefix={}", errand.key())),
        other => unreachable!("the native API has no {other:?}"),
    };
    errand.answer_to_write(send(errand, call).await)
}
