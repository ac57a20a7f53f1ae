//! Making, using and revoking tokens and S3 keys.

use serde_json::json;

use super::answers::{Answer, Errand};
use super::http::{Call, Status};
use crate::oracle::history::{Outcome, Request, Version};
use crate::oracle::ledger::{Kind, Receipt};
use crate::oracle::photos::Photo;
use crate::site::NATIVE_PORT;

fn route(kind: Kind) -> &'static str {
    if kind == Kind::Token { "/admin/tokens" } else { "/admin/s3/keys" }
}

async fn make(errand: Errand<'_>, photo: Photo) -> Answer {
    let (request, id, proof) = match errand.kind {
        Kind::Token => (json!({"role": "read"}), "id", "token"),
        _ => (json!({"user": "guest"}), "access_key", "secret_key"),
    };
    let call = Call::new("POST", route(errand.kind)).json(&request);
    let reply = call.send_as_owner(errand.site, errand.site.admin()).await;
    if reply.is_success() {
        let receipt = Receipt { id: reply.field(id), proof: reply.field(proof) };
        errand.keep(Version::Photo(photo), receipt);
    }
    errand.answer_to_write(reply)
}

async fn try_out(errand: Errand<'_>) -> Answer {
    let (Version::Photo(photo) | Version::Marker(photo), Receipt { id, proof }) =
        errand.only_receipt();
    let reply = match errand.kind {
        Kind::Token => {
            let call = Call::new("GET", "/photos?prefix=none");
            call.with_token(errand.site.front(NATIVE_PORT), &proof).await
        }
        _ => Call::new("GET", "/").with_s3_key(errand.site, &id, &proof).await,
    };
    let outcome = match reply.status {
        Status::Code(200) => Outcome::Saw(Some(photo)),
        Status::Code(401) => Outcome::Saw(None),
        Status::Code(403) if reply.text().contains("InvalidAccessKeyId") => Outcome::Saw(None),
        _ => Outcome::Refused,
    };
    Answer { outcome, route: reply.route }
}

pub async fn carry_out(errand: Errand<'_>) -> Answer {
    match errand.request {
        Request::Put(photo, _) => make(errand, photo).await,
        Request::Read => try_out(errand).await,
        Request::Remove { version, .. } => {
            let target = format!("{}/{}", route(errand.kind), errand.receipt(version).id);
            let call = Call::new("DELETE", target);
            errand.answer_to_write(call.send_as_owner(errand.site, errand.site.admin()).await)
        }
        other => unreachable!("a credential has no {other:?}"),
    }
}
