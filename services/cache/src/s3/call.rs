//! One request on one bucket: what each operation is handed, and how it asks for leave.

use bytes::Bytes;
use hayloft_common::model::s3::{
    Bucket, Grant, ObjectInfo, ObjectKey, UploadRow, VersionId, Versioning,
};
use hayloft_common::model::units::KIB;
use hayloft_common::protocol::buckets::Listed;
use http::HeaderMap;

use super::access::policy::{Effect, Policy};
use super::access::{self, Action, Facts, Question};
use super::auth::Caller;
use super::body::{Body, Claims};
use super::cors;
use super::error::{Code, Error, Result};
use super::request::Request;
use super::route::Operation;
use super::service::{Known, Service};
use super::xml::{Element, Schema};
use crate::objects::Objects;
use crate::objects::buckets::Target;
use crate::web::headers::header_value;

pub const SETTINGS_BYTES_MAX: u64 = 256 * KIB;

#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub service: &'a Service,
    pub request: &'a Request,
    pub caller: &'a Caller,
    pub operation: Operation,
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
    /// The ETag that a DeleteObjects gives for this key.
    pub listed_etag: Option<&'a str>,
    /// Only for [`Self::check_grants`].
    pub grants: &'a [Grant],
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
        // Without versioning, `versionId=null` is only another name for the object.
        let is_denied_by_other_name = self.version.is_some()
            && self.bucket().identity.versioning == Versioning::Off
            && self.is_denied(&action.replace("ObjectVersion", "Object"), object);
        !is_denied_by_other_name && self.ask(self.known.policy.as_deref(), action, object)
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
            context: &|name| self.facts(object).values(name),
        })
    }

    /// Whether the policy denies it outright. For what comes along with another action.
    pub fn is_denied(self, action: &str, object: Option<&ObjectInfo>) -> bool {
        let effect = |policy: &Policy| {
            let key = self.key.map(ObjectKey::as_str);
            policy
                .evaluate(self.caller.user(), action, key, &|name| self.facts(object).values(name))
        };
        !self.caller.key.as_deref().is_some_and(access::is_above_policies)
            && self.known.policy.as_deref().and_then(effect) == Some(Effect::Deny)
    }

    /// A denial of a grant holds however that is spelt, in a list of others, and in a body's XML.
    pub fn check_grants(
        self,
        action: &'static str,
        object: Option<&ObjectInfo>,
        acl: &[Grant],
        owner: &str,
    ) -> Result<()> {
        // A canned ACL has a condition key of its own.
        if self.request.header("x-amz-acl").is_some_and(|it| !it.is_empty()) {
            return Ok(());
        }
        let usual = access::acl::full_control(owner);
        let grants = Vec::from_iter(acl.iter().filter(|it| **it != usual).cloned());
        if (Call { grants: &grants, ..self }).is_denied(action, object) {
            return Err(denial(Action(action)));
        }
        Ok(())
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

    pub async fn xml(self, body: &mut Body, schema: Schema) -> Result<Element> {
        let document = self.document(body, SETTINGS_BYTES_MAX).await?;
        body.tree(self.objects(), document, schema).await
    }

    /// Lets the answer begin with these headers, should the work that is left take long.
    pub fn offer_interim(self, mut headers: HeaderMap) {
        if let Some(interim) = &self.request.interim {
            cors::mark(&mut headers, self.bucket(), self.request);
            interim.offer(headers);
        }
    }

    fn facts<'b>(self, existing: Option<&'b ObjectInfo>) -> Facts<'b>
    where
        'a: 'b,
    {
        Facts {
            request: self.request,
            caller: self.caller,
            operation: self.operation,
            version: self.version,
            existing,
            proposed: self.proposed,
            upload: self.upload,
            missing_key: self.missing_key,
            listed_etag: self.listed_etag,
            grants: self.grants,
        }
    }
}

pub fn no_such_key() -> Error {
    Code::NoSuchKey.because("the bucket has no such key")
}
