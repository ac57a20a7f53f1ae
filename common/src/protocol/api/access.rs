//! Tokens and S3 keys.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::ids::TokenId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub enum TokenRole {
    /// Reads `/metrics`.
    Metrics,
    /// Uploads, lists, deletes, restores and signs.
    Write,
    /// Does all that, and uses the admin API.
    Admin,
    /// Reads, lists, and signs URLs that read.
    Read,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct TokenRequest {
    pub role: TokenRole,
    #[serde(default)]
    pub name: String,
    /// Only keys that start with this. For the roles `read` and `write`.
    pub prefix: Option<String>,
    /// Requests a second, at each process.
    pub rate: Option<u32>,
    /// Such as `30d`.
    pub lifetime: Option<String>,
}

impl TokenRequest {
    /// With no name and no limits.
    pub fn new(role: TokenRole) -> Self {
        Self { role, name: String::new(), prefix: None, rate: None, lifetime: None }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct TokenInfo {
    pub id: TokenId,
    pub name: String,
    pub role: TokenRole,
    pub prefix: Option<String>,
    pub rate: Option<u32>,
    pub created: String,
    pub expires: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct NewToken {
    /// It is shown only this once.
    pub token: String,
    #[serde(flatten)]
    pub info: TokenInfo,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct Tokens {
    pub tokens: Vec<TokenInfo>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct S3KeyRequest {
    /// It is made if it is new.
    pub user: String,
    /// Made at random if left out.
    pub access_key: Option<String>,
    /// Likewise.
    pub secret_key: Option<String>,
    /// The only bucket that the key reaches.
    pub bucket: Option<String>,
    #[serde(default)]
    pub read_only: bool,
}

impl S3KeyRequest {
    /// With random halves and no limits.
    pub fn new(user: impl Into<String>) -> Self {
        Self { user: user.into(), ..Self::default() }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct S3KeyInfo {
    pub user: String,
    pub access_key: String,
    pub bucket: Option<String>,
    pub read_only: bool,
    /// After a rebuild, it does not work until it is confirmed.
    pub suspended: bool,
    pub created: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct NewS3Key {
    /// It is shown only this once.
    pub secret_key: String,
    #[serde(flatten)]
    pub info: S3KeyInfo,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(not(feature = "internals"), non_exhaustive)]
pub struct S3Keys {
    pub keys: Vec<S3KeyInfo>,
}
