//! The JSON that describes a photo.

use std::sync::Arc;

use axum::Json;
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use hayloft_common::model::ids::Address;
use hayloft_common::protocol::api::{PAGE_HOST, Photo};
use http::StatusCode;
use http::header::{CACHE_CONTROL, ETAG, HOST, LOCATION};
use http::request::Parts;
use http::uri::Authority;

use super::Api;
use crate::cluster::links::base_of;
use crate::cluster::map::Snapshot;
use crate::config::Config;
use crate::images::Look;
use crate::objects::Stored;
use crate::web::headers::header_value;

/// Replies carry cookies, so no cache may keep them.
pub const NO_STORE: [(http::HeaderName, &str); 1] = [(CACHE_CONTROL, "no-store")];

/// Makes the links in the reply to one request.
pub struct Links {
    map: Arc<Snapshot>,
    pub own_base: String,
}

/// `url` is that of a listener on every address, and so has the right scheme and port.
fn base_as_reached(url: &str, request: &Parts) -> Option<String> {
    let in_header = |name: &str| Authority::try_from(request.headers.get(name)?.as_bytes()).ok();
    let (scheme, own) = url.split_once("://")?;
    // The dashboard is on this machine, and on another port.
    if let Some(page) = in_header(PAGE_HOST) {
        return Some(format!("{scheme}://{}:{}", page.host(), own.rsplit_once(':')?.1));
    }
    let host = request.uri.authority().cloned().or_else(|| in_header(HOST.as_str()))?;
    Some(format!("{scheme}://{host}"))
}

impl Links {
    pub fn of(api: &Api, request: &Parts) -> Self {
        let Config { url, links_follow_host, .. } = &api.config;
        let followed = links_follow_host.then(|| base_as_reached(url, request)).flatten();
        let own_base = followed.unwrap_or_else(|| url.clone());
        Self { map: api.map.current(), own_base }
    }

    pub fn to(&self, address: Address) -> String {
        base_of(&self.map.links, address).unwrap_or(&self.own_base).to_owned() + &address.path()
    }

    pub fn describe(&self, Stored { key, row }: Stored) -> Photo {
        let address = row.address.path();
        Photo {
            url: key.as_ref().map_or_else(|| address.clone(), |key| key.url(row.cookie)),
            link: self.to(row.address),
            sizes: row
                .sizes
                .iter()
                .map(|name| (name.clone(), format!("{address}/{name}")))
                .collect(),
            key,
            cookie: row.cookie,
            address,
            volume: row.address.volume,
            size: row.data_bytes,
            etag: row.etag(),
            content_type: row.content_type,
            created: row.created.to_string(),
            expires: row.expires.map(|expires| expires.to_string()),
            object: None,
            width: None,
            height: None,
            thumbhash: None,
        }
    }

    pub fn describe_with(&self, stored: Stored, look: Option<Look>) -> Photo {
        let (width, height) = look.as_ref().map(|it| (it.width, it.height)).unzip();
        Photo {
            width,
            height,
            thumbhash: look.map(|it| BASE64_STANDARD.encode(it.thumbhash)),
            ..self.describe(stored)
        }
    }

    pub fn reply(&self, status: StatusCode, stored: Stored, look: Option<Look>) -> Response {
        let photo = self.describe_with(stored, look);
        let headers =
            [(LOCATION, header_value(photo.url.clone())), (ETAG, header_value(photo.etag.clone()))];
        (status, NO_STORE, headers, Json(photo)).into_response()
    }
}
