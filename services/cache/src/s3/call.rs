//! One request on one bucket: what each operation is handed, and how it asks for leave.

use super::access::policy::{Effect, Policy};
use bytes::Bytes;
use hayloft_common::model::s3::{Bucket, ObjectInfo, ObjectKey, ROOT, UploadRow, VersionId};
use hayloft_common::model::units::{KIB, Timestamp};
use hayloft_common::protocol::buckets::Listed;
use http::HeaderMap;

use super::access::{self, Action, Question};
use super::auth::{Caller, Manner};
use super::body::{Body, Claims};
use super::error::{Code, Error, Result};
use super::request::Request;
use super::service::{Known, Service};
use super::text::iso_date;
use super::xml::Element;
use crate::objects::Objects;
use crate::objects::buckets::Target;
use crate::web::headers::header_value;

pub const SETTINGS_BYTES_MAX: u64 = 256 * KIB;

#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub service: &'a Service,
    pub request: &'a Request,
    pub caller: &'a Caller,
    pub known: &'a Known,
    pub key: Option<&'a ObjectKey>,
    pub version: Option<VersionId>,
    /// What the request would make of an object, for a policy's conditions on tags and locks.
    pub proposed: Option<&'a ObjectInfo>,
    /// The multipart upload that is acted on. A policy's conditions see the headers that began it.
    pub upload: Option<&'a UploadRow>,
    pub comes_with_write: bool,
    /// The key that is missing, when the question is whether the caller could learn that by listing.
    pub missing_key: Option<&'a ObjectKey>,
}

pub fn denial(action: Action) -> Error {
    Code::AccessDenied.because(format!(
        "Access Denied: nothing allows s3:{} here, or something denies it",
        action.0
    ))
}

impl<'a> Call<'a> {
    pub fn bucket(self) -> &'a Bucket {
        &self.known.bucket
    }

    pub fn objects(self) -> &'a Objects {
        &self.service.objects
    }

    pub fn target(self) -> Result<Target<'a>> {
        Ok(Target {
            bucket: self.bucket(),
            key: self
                .key
                .ok_or_else(|| Code::InvalidRequest.because("this operation needs a key"))?,
        })
    }

    pub fn may(self, action: &'static str, object: Option<&ObjectInfo>) -> bool {
        self.ask(self.known.policy.as_ref(), action, object)
    }

    /// For leave that depends on the body: refuses a caller whom nothing could allow, before that is read.
    pub fn authorize_reading_body(self, actions: &[&'static str]) -> Result<()> {
        let could = |action: &&'static str| {
            self.ask(None, action, None)
                || self
                    .known
                    .policy
                    .as_ref()
                    .is_some_and(|it| it.could_allow(self.caller.user(), action))
        };
        if actions.iter().any(could) { Ok(()) } else { Err(denial(Action(actions[0]))) }
    }

    fn ask(
        self,
        policy: Option<&Policy>,
        action: &'static str,
        object: Option<&ObjectInfo>,
    ) -> bool {
        access::is_allowed(&Question {
            key: self.caller.key.as_deref(),
            action: Action(action),
            bucket: self.bucket(),
            policy,
            object_key: self.key.map(ObjectKey::as_str),
            object,
            is_initiator: self.upload.is_some_and(|it| self.caller.user() == Some(&it.initiator)),
            comes_with_write: self.comes_with_write,
            context: &|name| self.condition_values(name, object),
        })
    }

    /// Whether the policy denies it outright. For what comes along with another action.
    pub fn is_denied(self, action: &'static str) -> bool {
        let effect = |policy: &Policy| {
            policy.evaluate(self.caller.user(), action, self.key.map(ObjectKey::as_str), &|name| {
                self.condition_values(name, None)
            })
        };
        self.caller.user() != Some(ROOT)
            && self.known.policy.as_ref().and_then(effect) == Some(Effect::Deny)
    }

    pub fn bypasses_governance(self) -> bool {
        self.request.is_true("x-amz-bypass-governance-retention")
            && self.may("BypassGovernanceRetention", None)
    }

    pub fn authorize(self, action: &'static str, object: Option<&ObjectInfo>) -> Result<()> {
        if self.may(action, object) { Ok(()) } else { Err(denial(Action(action))) }
    }

    /// The first of two actions, or the second if the request names a version.
    pub fn by_version(self, actions: [&'static str; 2]) -> &'static str {
        actions[usize::from(self.version.is_some())]
    }

    /// The version that the request names, if the caller may do `action` to it. Only a caller who may
    /// list the bucket learns that there is none.
    pub async fn find(self, action: &'static str) -> Result<Listed> {
        let found = match self.objects().versions.find(self.target()?, self.version).await? {
            Some(found) if !found.row.info.is_delete_marker => {
                return self.authorize(action, Some(&found.row.info)).map(|()| found);
            }
            other => other,
        };
        if !(Self { key: None, missing_key: self.key, ..self }).may("ListBucket", None) {
            return Err(denial(Action(action)));
        }
        let mut headers = HeaderMap::new();
        if let Some(marker) = &found {
            headers.insert("x-amz-delete-marker", header_value("true".into()));
            headers
                .insert("x-amz-version-id", header_value(marker.row.info.version_id().to_string()));
        }
        let error = match (self.version, found) {
            (None, _) => no_such_key(),
            (Some(_), None) => Code::NoSuchVersion.because("the key has no such version"),
            (Some(_), Some(_)) => Code::MethodNotAllowed.because("that version is a delete marker"),
        };
        Err(error.with_headers(headers))
    }

    pub fn claims(self) -> Result<Claims> {
        Claims::of(self.request, self.caller.manner)
    }

    pub async fn document(self, body: &mut Body, bytes_max: u64) -> Result<Bytes> {
        body.document(self.objects(), self.claims()?, bytes_max).await
    }

    pub async fn xml(self, body: &mut Body, root: &str) -> Result<Element> {
        Ok(Element::parse(&self.document(body, SETTINGS_BYTES_MAX).await?, &[root])?)
    }

    fn condition_values(self, name: &str, object: Option<&ObjectInfo>) -> Vec<String> {
        let (request, user, retention) =
            (self.request, self.caller.user(), self.proposed.and_then(|it| it.retention));
        let tag = |info: Option<&ObjectInfo>, wanted: &str| {
            info?.tags.iter().find(|tag| tag.0 == wanted).map(|tag| tag.1.clone())
        };
        let first =
            |name| self.upload?.headers.iter().find(|it| it.0 == name).map(|it| it.1.clone());
        let header = |name| first(name).or_else(|| request.header(name).map(str::to_owned));
        let value = match name.split_once('/').unwrap_or((name, "")) {
            ("s3:requestobjecttagkeys", _) => {
                return self
                    .proposed
                    .iter()
                    .flat_map(|it| &it.tags)
                    .map(|tag| tag.0.clone())
                    .collect();
            }
            ("s3:existingobjecttag", name) => tag(object, name),
            ("s3:requestobjecttag", name) => tag(self.proposed, name),
            ("aws:currenttime", _) => Some(iso_date(Timestamp::now()).to_string()),
            ("aws:epochtime", _) => Some((Timestamp::now().0 / 1000).to_string()),
            ("aws:principalaccount" | "aws:userid", _) => Some(user.unwrap_or("anonymous").into()),
            ("aws:username", _) => user.map(Into::into),
            ("aws:principalarn", _) => user.map(|user| format!("arn:aws:iam:::user/{user}")),
            ("aws:referer", _) => header("referer"),
            ("aws:useragent", _) => header("user-agent"),
            ("aws:securetransport", _) => Some(request.source.is_secure.to_string()),
            ("aws:sourceip", _) => request.source.ip.map(|ip| ip.to_string()),
            ("s3:authtype", _) => self.caller.manner.map(|it| {
                match it {
                    Manner::Header => "REST-HEADER",
                    Manner::Query => "REST-QUERY-STRING",
                    Manner::Form => "POST",
                }
                .into()
            }),
            ("s3:signatureversion", _) => {
                user.map(|_| if self.caller.is_v2 { "AWS" } else { "AWS4-HMAC-SHA256" }.into())
            }
            ("s3:versionid", _) => self.version.map(|it| it.to_string()),
            ("s3:prefix", _) if self.missing_key.is_some() => {
                self.missing_key.map(|key| key.as_str().into())
            }
            // These count only where they take effect, which is in a listing.
            ("s3:prefix" | "s3:delimiter" | "s3:max-keys", _) => {
                request.parameter(&name[3..]).filter(|_| request.key.is_none()).map(Into::into)
            }
            ("s3:object-lock-legal-hold", _) => {
                self.proposed.map(|it| if it.has_legal_hold { "ON" } else { "OFF" }.into())
            }
            ("s3:object-lock-mode", _) => {
                retention.map(|it| format!("{:?}", it.mode).to_uppercase())
            }
            ("s3:object-lock-retain-until-date", _) => {
                retention.map(|it| iso_date(it.until).to_string())
            }
            ("s3:object-lock-remaining-retention-days", _) => retention
                .map(|it| it.until.since(Timestamp::now()).as_secs().div_ceil(86_400).to_string()),
            // In one spelling, so that no other slips past a denial.
            ("s3:x-amz-copy-source", _) => request
                .header("x-amz-copy-source")
                .and_then(|it| super::request::decode(it).ok())
                .map(|it| it.trim_start_matches('/').into()),
            _ => name.strip_prefix("s3:").and_then(header),
        };
        value.into_iter().collect()
    }
}

pub fn no_such_key() -> Error {
    Code::NoSuchKey.because("the bucket has no such key")
}
