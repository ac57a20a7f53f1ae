//! A token is `hl_ID_RANDOM`. Only a hash of it is kept.

use aws_lc_rs::digest::{SHA256, digest};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;

use super::Secret;
use crate::model::ids::{TokenId, random_u64};
use crate::model::units::Timestamp;
use crate::protocol::api::{TokenInfo, TokenRole};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TokenRecord {
    pub id: TokenId,
    /// It is as long and as random as a key, so a slow hash would add nothing.
    hash: String,
    pub name: String,
    role: TokenRole,
    pub prefix: Option<String>,
    /// Requests a second, at each process.
    pub rate: Option<u32>,
    pub created: Timestamp,
    pub expires: Option<Timestamp>,
    /// Such a token is stored and sent as one for metrics, with this set.
    #[serde(default)]
    is_reader: bool,
    /// It stands for a session of the dashboard, which lasts no longer than this record.
    #[serde(default)]
    pub is_session: bool,
    /// The token that such a session acts as. Missing for the secret.
    #[serde(default)]
    pub opened_with: Option<TokenId>,
}

fn hash(token: &str) -> String {
    BASE64_STANDARD.encode(digest(&SHA256, token.as_bytes()))
}

pub(super) fn id_of(token: &str) -> Option<TokenId> {
    token.strip_prefix("hl_")?.split_once('_')?.0.parse().ok()
}

impl TokenRecord {
    /// With no limits yet. Also returns the token itself.
    pub fn new(name: String, role: TokenRole) -> (Self, String) {
        let id = TokenId(random_u64());
        let token = format!("hl_{id}_{}", Secret::random().expose());
        let hash = hash(&token);
        let created = Timestamp::now();
        let is_reader = role == TokenRole::Read;
        let role = if is_reader { TokenRole::Metrics } else { role };
        (
            Self {
                is_reader,
                id,
                hash,
                name,
                role,
                prefix: None,
                rate: None,
                created,
                expires: None,
                is_session: false,
                opened_with: None,
            },
            token,
        )
    }

    pub fn role(&self) -> TokenRole {
        if self.is_reader { TokenRole::Read } else { self.role }
    }

    pub(super) fn is(&self, token: &str) -> bool {
        hash(token).as_bytes().ct_eq(self.hash.as_bytes()).into()
    }

    pub fn describe(&self) -> TokenInfo {
        let Self { id, name, prefix, rate, created, expires, .. } = self.clone();
        TokenInfo {
            id,
            name,
            role: self.role(),
            prefix,
            rate,
            created: created.to_string(),
            expires: expires.map(|it| it.to_string()),
        }
    }
}
