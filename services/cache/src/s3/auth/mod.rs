//! Who a request is from. It reads what the request claims, and checks that against a key's secret.

mod checks;
mod v2;
mod v4;

use std::sync::Arc;

use hayloft_common::model::s3::ANONYMOUS;
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::buckets::AccessKey;

pub use self::checks::{CARRIED_HEADERS, Manner, is_header_parameter, is_signature_parameter};
pub use self::v4::ChunkSigner;
use super::error::{Code, Result};
use super::request::Request;

#[derive(Clone, Default)]
pub struct Caller {
    /// Missing if the request is not signed.
    pub key: Option<Arc<AccessKey>>,
    pub manner: Option<Manner>,
    pub is_v2: bool,
}

impl Caller {
    pub fn user(&self) -> Option<&str> {
        self.key.as_ref().map(|key| &*key.user)
    }

    /// Whether an admin's token stands in for a signature.
    pub fn is_vouched_for(&self) -> bool {
        self.key.is_some() && self.manner.is_none()
    }

    /// Who owns what it writes.
    pub fn name(&self) -> &str {
        self.user().unwrap_or(ANONYMOUS)
    }
}

/// A signature that has not been checked yet.
pub enum Claim {
    V2(v2::Claim),
    V4(v4::Claim),
}

impl Claim {
    /// `None` for an anonymous request.
    pub fn of(request: &Request) -> Result<Option<Self>> {
        let is_v4 =
            request.parameter("X-Amz-Algorithm").or(request.parameter("X-Amz-Signature")).is_some();
        let is_v2 = request.parameter("AWSAccessKeyId").is_some();
        match (request.header("authorization"), is_v4, is_v2) {
            (None | Some(""), false, false) => Ok(None),
            (None, true, false) => v4::Claim::in_query(request).map(Self::V4).map(Some),
            (None, false, true) => v2::Claim::in_query(request).map(Self::V2).map(Some),
            (Some(header), false, false) => match header.split_once(' ') {
                Some((v4::ALGORITHM, fields)) => {
                    v4::Claim::in_header(request, fields).map(Self::V4).map(Some)
                }
                Some(("AWS", fields)) => {
                    v2::Claim::in_header(request, fields).map(Self::V2).map(Some)
                }
                _ => Code::InvalidArgument
                    .fail("the Authorization header must start with AWS4-HMAC-SHA256"),
            },
            _ => Code::InvalidArgument.fail(
                "a request is signed in its Authorization header or in its query, and only once",
            ),
        }
    }

    /// `field` gives a form's field by its name in lower case.
    pub fn in_form<'a>(field: impl Fn(&str) -> Option<&'a str>) -> Result<Option<Self>> {
        if field("x-amz-algorithm")
            .or(field("x-amz-credential"))
            .or(field("x-amz-signature"))
            .is_some()
        {
            v4::Claim::in_form(field).map(Self::V4).map(Some)
        } else if field("awsaccesskeyid").or(field("signature")).is_some() {
            v2::Claim::in_form(field).map(Self::V2).map(Some)
        } else {
            Ok(None)
        }
    }

    pub fn key_id(&self) -> &str {
        match self {
            Self::V2(claim) => &claim.key_id,
            Self::V4(claim) => &claim.key_id,
        }
    }

    /// Also gives what checks the chunks of its body.
    pub fn verify(
        self,
        request: &mut Request,
        key: Arc<AccessKey>,
        now: Timestamp,
    ) -> Result<(Caller, Option<ChunkSigner>)> {
        let (manner, is_v2, signer) = match self {
            Self::V2(claim) => {
                (claim.manner, true, claim.verify(request, &key.secret, now).map(|()| None)?)
            }
            Self::V4(claim) => (claim.manner, false, claim.verify(request, &key.secret, now)?),
        };
        Ok((Caller { key: Some(key), manner: Some(manner), is_v2 }, signer))
    }

    /// A form signs only its policy.
    pub fn verify_policy(self, policy: &str, key: Arc<AccessKey>) -> Result<Caller> {
        let is_right = match &self {
            Self::V2(claim) => claim.signs(&key.secret, policy.as_bytes()),
            Self::V4(claim) => claim.signs(&key.secret, policy),
        };
        Code::SignatureDoesNotMatch.unless(is_right, "the access key is known, so either the secret key is wrong or the policy is not the one that was signed")?;
        Ok(Caller {
            key: Some(key),
            manner: Some(Manner::Form),
            is_v2: matches!(self, Self::V2(_)),
        })
    }
}
