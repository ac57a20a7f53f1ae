//! The cluster's secret, and the check that guards every route but reads and health.

use std::fmt;
use std::sync::Arc;

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::hmac;
use axum::Router;
use axum::extract::{Request, State};
use axum::middleware::{self, Next};
use axum::response::Response;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use http::HeaderMap;
use http::header::AUTHORIZATION;
use serde::Serialize;
use serde::de::DeserializeOwned;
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

    fn sealing_key(&self) -> Option<LessSafeKey> {
        let key = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, self.0.as_bytes()), b"sealing");
        UnboundKey::new(&AES_256_GCM_SIV, key.as_ref()).ok().map(LessSafeKey::new)
    }

    /// Text for a URL that only this cluster can read or make, and only for that purpose.
    pub fn seal(&self, purpose: &str, claim: &impl Serialize) -> Result<String, Fault> {
        let seal = || {
            let nonce: [u8; NONCE_LEN] = std::array::from_fn(|_| random_u64() as u8);
            let mut sealed = postcard::to_stdvec(claim).ok()?;
            let (key, unique) = (self.sealing_key()?, Nonce::assume_unique_for_key(nonce));
            key.seal_in_place_append_tag(unique, Aad::from(purpose), &mut sealed).ok()?;
            Some(BASE64_URL_SAFE_NO_PAD.encode([&nonce[..], &sealed].concat()))
        };
        seal().ok_or_else(|| Fault::new(Code::Internal, "cannot seal a claim"))
    }

    pub fn unseal<T: DeserializeOwned>(&self, purpose: &str, text: &str) -> Option<T> {
        let mut bytes = BASE64_URL_SAFE_NO_PAD.decode(text).ok()?;
        let (nonce, sealed) = bytes.split_first_chunk_mut()?;
        let nonce = Nonce::assume_unique_for_key(*nonce);
        postcard::from_bytes(
            self.sealing_key()?.open_in_place(nonce, Aad::from(purpose), sealed).ok()?,
        )
        .ok()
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
