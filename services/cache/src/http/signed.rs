//! URLs that work for a while with no token. What they allow is sealed inside them, so they
//! reveal no cookie and no Cache need remember them.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{Address, Cookie};
use hayloft_common::model::key::Key;
use hayloft_common::model::needle::has_passed;
use hayloft_common::model::units::{ByteSize, MIB, Timestamp};
use hayloft_common::protocol::api::SignedUrl;
use hayloft_common::protocol::auth::Grant;
use hayloft_common::runtime::web::Query;
use http::request::Parts;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::api::UPLOADS;
use super::reply::{Links, NO_STORE};
use super::request::{address_after, grant, key_after, without_extension};
use super::tus;
use super::upload::{Options, lifetime};
use super::write::Put;
use super::{Api, SHARED};
use crate::objects::{self, Conditions, Destination, Tags};

const USUAL_LIFETIME: Duration = Duration::from_secs(3600);
const USUAL_BYTES_MAX: ByteSize = ByteSize(32 * MIB);

/// URLs outlive upgrades, so a new field needs a new prefix.
#[derive(Serialize, Deserialize)]
struct Permit {
    key: Key,
    cookie: Option<Cookie>,
    bytes_max: u64,
    time_to_live: Option<Duration>,
    sizes: Vec<String>,
}

fn sign(api: &Api, head: &Parts, prefix: &str, claim: impl Serialize) -> Result<Response, Fault> {
    let lifetime = Query::of(&head.uri).parse("expires", lifetime)?.unwrap_or(USUAL_LIFETIME);
    let (url, expires) = api.gate.delegate(prefix, &grant(head), lifetime, claim)?;
    let link = format!("{}{url}", Links::of(api, head).own_base);
    Ok((NO_STORE, Json(SignedUrl { url, link, expires: expires.to_string() })).into_response())
}

async fn claim_of<T: DeserializeOwned>(
    api: &Api,
    prefix: &str,
    ticket: &str,
) -> Result<(Timestamp, Grant, T), Fault> {
    match api.gate.redeem(prefix, ticket).await? {
        Some((expires, ..)) if has_passed(Some(expires)) => Err(Fault::new(
            Code::Forbidden,
            format!("this URL expired at {expires}; ask for a new one"),
        )),
        Some(redeemed) => Ok(redeemed),
        None => Err(Fault::new(
            Code::Forbidden,
            "this URL was not copied whole, or the token that signed it has been revoked",
        )),
    }
}

pub async fn sign_upload(State(api): State<Arc<Api>>, head: Parts) -> Result<Response, Fault> {
    let key = key_after("/sign/uploads/", &head.uri)?;
    let query = Query::of(&head.uri);
    grant(&head).permit(Some(&key))?;
    let Options { time_to_live, sizes, .. } = Options::of(&api, query)?;
    let bytes_max = query.parse("max_size", str::parse)?.unwrap_or(USUAL_BYTES_MAX).0;
    let cookie = query.parse("cookie", str::parse)?;
    let sizes = sizes.into_iter().map(|size| size.name).collect();
    sign(&api, &head, UPLOADS, Permit { key, cookie, bytes_max, time_to_live, sizes })
}

pub async fn upload(State(api): State<Arc<Api>>, request: Request) -> Result<Response, Fault> {
    let (head, body) = request.into_parts();
    let config = &api.config;
    let ticket = head.uri.path().strip_prefix(UPLOADS).unwrap_or_default();
    let (expires, grant, Permit { key, cookie, bytes_max, time_to_live, sizes }) =
        claim_of(&api, UPLOADS, ticket).await?;
    if head.headers.contains_key(tus::RESUMABLE) {
        let destination =
            Destination { key: Some(key), cookie, must_be_free: true, time_to_live, sizes };
        let signed_url = Some(objects::SignedUrl { ticket: ticket.to_owned(), expires });
        let terms = tus::Terms { grant, destination, bytes_max, signed_url };
        return tus::create_signed(api, &head, body, terms).await;
    }
    let sizes = sizes.iter().filter_map(|name| config.sizes.get(name)).cloned().collect();
    let options =
        Options { time_to_live, sizes, bytes_max: bytes_max.min(config.upload_bytes_max) };
    let conditions = Conditions { if_none_match: Some(Tags::Any), ..Conditions::default() };
    Put { key, cookie, conditions, options }.run(api, &head, body).await
}

/// The URL is for the photo that the key has now, and reveals none that it is given later.
pub async fn sign_read(State(api): State<Arc<Api>>, head: Parts) -> Result<Response, Fault> {
    let address = if head.uri.path().starts_with("/sign/blobs/") {
        address_after("/sign/blobs/", &head.uri)?
    } else {
        let cookie: Option<Cookie> = Query::of(&head.uri).parse("cookie", str::parse)?;
        let key = key_after("/sign/photos/", &head.uri)?;
        grant(&head).permit(Some(&key))?;
        let row = api.objects.catalog.row(&key).await?;
        row.filter(|row| cookie.is_none_or(|cookie| cookie == row.cookie))
            .ok_or_else(Fault::no_such_photo)?
            .address
    };
    api.permit(&grant(&head), address).await?;
    let (standing, _) = api.objects.needles.inspect(address).await?;
    standing.is_live().then_some(()).ok_or_else(Fault::no_such_photo)?;
    sign(&api, &head, SHARED, address)
}

/// Parses `ticket[/size][.extension]`.
pub async fn shared_address<'a>(
    api: &Api,
    segments: &'a str,
) -> Result<(Address, Option<&'a str>), Fault> {
    let mut parts = without_extension(segments).splitn(2, '/');
    Ok((claim_of(api, SHARED, parts.next().unwrap_or_default()).await?.2, parts.next()))
}
