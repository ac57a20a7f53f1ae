//! Which other sites' scripts may call the API.

use axum::response::{IntoResponse, Response};
use http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS, ACCESS_CONTROL_ALLOW_ORIGIN,
    ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE, ACCESS_CONTROL_REQUEST_HEADERS,
    ACCESS_CONTROL_REQUEST_METHOD, ORIGIN, VARY,
};
use http::{HeaderMap, HeaderValue, Method, Request, StatusCode};

const ANY: HeaderValue = HeaderValue::from_static("*");

pub enum Cors {
    Off,
    Any,
    Listed(Vec<String>),
}

impl Cors {
    pub fn new(origins: &[String]) -> Self {
        match origins {
            [] => Self::Off,
            _ if origins.iter().any(|origin| origin == "*") => Self::Any,
            _ => Self::Listed(origins.to_vec()),
        }
    }

    pub fn allowed_origin(&self, request: &HeaderMap) -> Option<HeaderValue> {
        match self {
            Self::Off => None,
            Self::Any => Some(ANY),
            Self::Listed(origins) => {
                request.get(ORIGIN).filter(|&asker| origins.iter().any(|it| it == asker)).cloned()
            }
        }
    }

    /// With a list, every answer varies by origin, one to no origin too, or a cache would serve
    /// one site's answer to another.
    pub fn mark(&self, response: &mut HeaderMap, allowed_origin: Option<HeaderValue>) {
        if let Self::Listed(_) = self {
            response.append(VARY, HeaderValue::from_static("Origin"));
        }
        if let Some(origin) = allowed_origin {
            response.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin);
            response.insert(ACCESS_CONTROL_EXPOSE_HEADERS, ANY);
        }
    }
}

pub fn preflight<B>(request: &Request<B>) -> Option<Response> {
    let headers = request.headers();
    headers.get(ACCESS_CONTROL_REQUEST_METHOD).filter(|_| request.method() == Method::OPTIONS)?;
    let allowed = [
        (
            ACCESS_CONTROL_ALLOW_METHODS,
            HeaderValue::from_static("GET, HEAD, PUT, POST, PATCH, DELETE"),
        ),
        (
            ACCESS_CONTROL_ALLOW_HEADERS,
            headers.get(ACCESS_CONTROL_REQUEST_HEADERS).cloned().unwrap_or(ANY),
        ),
        (ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("7200")),
    ];
    Some((StatusCode::NO_CONTENT, allowed).into_response())
}
