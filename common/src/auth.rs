//! The cluster's secret, and the check that guards every route but reads and health.

use std::fmt;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::middleware::{self, Next};
use axum::response::Response;
use http::HeaderMap;
use http::header::AUTHORIZATION;
use subtle::ConstantTimeEq;

use crate::fault::{Code, Fault};
use crate::ids::random_u64;

const SECRET_CHARACTERS_MIN: usize = 16;

#[derive(Clone)]
pub struct Secret(Arc<str>);

impl Secret {
    /// Drops what editors put around a line: a byte-order mark and white space.
    pub fn new(text: &str) -> Result<Self, Fault> {
        let text = text.trim_start_matches('\u{feff}').trim();
        if !text.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
            return Err(Fault::bad_request("the secret must be one line of printable ASCII"));
        }
        if text.len() < SECRET_CHARACTERS_MIN {
            let detail = format!("the secret must have {SECRET_CHARACTERS_MIN} characters or more");
            return Err(Fault::bad_request(detail));
        }
        Ok(Self(text.into()))
    }

    pub fn random() -> Self {
        Self((0..3).map(|_| format!("{:016x}", random_u64())).collect::<String>().into())
    }

    pub fn expose(&self) -> &str {
        &self.0
    }

    pub fn check(&self, headers: &HeaderMap) -> Result<(), Fault> {
        let presented = headers
            .get(AUTHORIZATION)
            .and_then(|value| value.to_str().ok()?.split_once(' '))
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
        let detail = match presented {
            Some((_, token)) if token.trim().as_bytes().ct_eq(self.0.as_bytes()).into() => {
                return Ok(());
            }
            Some(_) => "the token is not valid; use the cluster's secret",
            None => "this request needs a token; send Authorization: Bearer TOKEN",
        };
        Err(Fault::new(Code::Unauthorized, detail))
    }

    /// Puts every route of `router` behind the token.
    pub fn guard<S: Clone + Send + Sync + 'static>(&self, router: Router<S>) -> Router<S> {
        async fn require(
            State(secret): State<Secret>,
            request: Request,
            next: Next,
        ) -> Result<Response, Fault> {
            secret.check(request.headers())?;
            Ok(next.run(request).await)
        }
        router.route_layer(middleware::from_fn_with_state(self.clone(), require))
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Secret(..)")
    }
}
