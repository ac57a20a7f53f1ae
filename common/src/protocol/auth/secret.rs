//! The cluster's secret. While it is being changed there are several: the first is used, and any
//! is accepted.

use std::fmt;
use std::sync::Arc;

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::hmac;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use parking_lot::RwLock;
use serde::Serialize;
use serde::de::DeserializeOwned;
use subtle::ConstantTimeEq;

use crate::model::fault::{Code, Fault};
use crate::model::ids::random_u64;

const CHARACTERS_MIN: usize = 16;
const SECRETS_MAX: usize = 4;

/// Clones share one value.
#[derive(Clone)]
pub struct Secret(Arc<RwLock<Vec<Arc<str>>>>);

fn sealing_key(secret: &str) -> Option<LessSafeKey> {
    let key = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), b"sealing");
    UnboundKey::new(&AES_256_GCM_SIV, key.as_ref()).ok().map(LessSafeKey::new)
}

impl Secret {
    /// One on each line. Drops what editors put around them: a byte-order mark and white space.
    pub fn new(text: &str) -> Result<Self, Fault> {
        let lines = text.trim_start_matches('\u{feff}').split(['\r', '\n']).map(str::trim);
        let secrets: Vec<Arc<str>> = lines.filter(|line| !line.is_empty()).map(Arc::from).collect();
        let problem = if !secrets.concat().bytes().all(|byte| matches!(byte, b' '..=b'~')) {
            "the secret must be printable ASCII, and its file not UTF-16".to_owned()
        } else if secrets.iter().map(|secret| secret.len()).min() < Some(CHARACTERS_MIN) {
            format!("the secret must have {CHARACTERS_MIN} characters or more")
        } else if secrets.len() > SECRETS_MAX || secrets.iter().any(|line| line.starts_with('#')) {
            format!(
                "each line is a secret, so there can be no comment, and {SECRETS_MAX} lines at most"
            )
        } else {
            return Ok(Self(Arc::new(secrets.into())));
        };
        Err(Fault::bad_request(problem))
    }

    pub fn random() -> Self {
        let text: String = (0..3).map(|_| format!("{:016x}", random_u64())).collect();
        Self(Arc::new(vec![text.into()].into()))
    }

    pub fn expose(&self) -> Arc<str> {
        self.0.read()[0].clone()
    }

    /// Takes on another's value, and says whether that differs.
    pub fn replace(&self, other: &Self) -> bool {
        let secrets = other.0.read().clone();
        std::mem::replace(&mut *self.0.write(), secrets.clone()) != secrets
    }

    pub(super) fn is(&self, presented: &str) -> bool {
        self.0.read().iter().any(|secret| secret.as_bytes().ct_eq(presented.as_bytes()).into())
    }

    /// Text for a URL that only this cluster can read or make, and only for that purpose.
    pub fn seal(&self, purpose: &str, claim: &impl Serialize) -> Result<String, Fault> {
        let seal = || {
            let nonce: [u8; NONCE_LEN] = std::array::from_fn(|_| random_u64() as u8);
            let mut sealed = postcard::to_stdvec(claim).ok()?;
            let key = sealing_key(&self.expose())?;
            let unique = Nonce::assume_unique_for_key(nonce);
            key.seal_in_place_append_tag(unique, Aad::from(purpose), &mut sealed).ok()?;
            Some(BASE64_URL_SAFE_NO_PAD.encode([&nonce[..], &sealed].concat()))
        };
        seal().ok_or_else(|| Fault::new(Code::Internal, "cannot seal a claim"))
    }

    pub fn unseal<T: DeserializeOwned>(&self, purpose: &str, text: &str) -> Option<T> {
        self.0.read().iter().find_map(|secret| {
            let mut bytes = BASE64_URL_SAFE_NO_PAD.decode(text).ok()?;
            let (nonce, sealed) = bytes.split_first_chunk_mut()?;
            let nonce = Nonce::assume_unique_for_key(*nonce);
            postcard::from_bytes(
                sealing_key(secret)?.open_in_place(nonce, Aad::from(purpose), sealed).ok()?,
            )
            .ok()
        })
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Secret(..)")
    }
}
