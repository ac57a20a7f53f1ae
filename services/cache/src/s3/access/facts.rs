//! The values that a request gives to the keys of a policy's conditions.
//!
//! Each is what the operation will act on, in one spelling, so that no other slips past a denial.

use hayloft_common::model::key::RESERVED_IN_PATH;
use hayloft_common::model::s3::{Grant, ObjectInfo, ObjectKey, UploadRow, VersionId};
use hayloft_common::model::units::Timestamp;
use percent_encoding::utf8_percent_encode;

use super::{acl, arn};
use crate::s3::auth::{Caller, Manner};
use crate::s3::request::Request;
use crate::s3::route::{Operation, Property};
use crate::s3::text::iso_date;

const UNSIGNED: &str = "UNSIGNED-PAYLOAD";

pub struct Facts<'a> {
    pub request: &'a Request,
    pub caller: &'a Caller,
    pub operation: Operation,
    pub version: Option<VersionId>,
    pub existing: Option<&'a ObjectInfo>,
    pub proposed: Option<&'a ObjectInfo>,
    pub upload: Option<&'a UploadRow>,
    pub missing_key: Option<&'a ObjectKey>,
    pub listed_etag: Option<&'a str>,
    pub grants: &'a [Grant],
}

/// A tag's name is part of the condition key, and so its case does not count.
fn tags(info: Option<&ObjectInfo>, wanted: &str) -> Vec<String> {
    let named = info.iter().flat_map(|it| &it.tags).filter(|tag| tag.0.to_lowercase() == wanted);
    named.map(|tag| tag.1.clone()).collect()
}

impl Facts<'_> {
    /// `key` is in lower case.
    pub fn values(&self, key: &str) -> Vec<String> {
        match key.split_once('/') {
            Some(("s3:existingobjecttag", name)) => return tags(self.existing, name),
            Some(("s3:requestobjecttag", name)) => return tags(self.proposed, name),
            _ => {}
        }
        match key {
            "s3:requestobjecttagkeys" => {
                self.proposed.iter().flat_map(|it| &it.tags).map(|tag| tag.0.clone()).collect()
            }
            "s3:x-amz-content-sha256" => self.payload(),
            "s3:x-amz-copy-source" => self.copy_source(),
            _ if key.starts_with("s3:x-amz-grant-") => {
                let mut values = acl::spellings(self.grants, &key["s3:".len()..]);
                values.extend(self.value(key));
                values
            }
            _ => Vec::from_iter(self.value(key)),
        }
    }

    fn value(&self, key: &str) -> Option<String> {
        let user = self.caller.user();
        let retention = self.proposed.and_then(|it| it.retention);
        match key {
            "aws:currenttime" => Some(iso_date(Timestamp::now()).to_string()),
            "aws:epochtime" => Some((Timestamp::now().0 / 1000).to_string()),
            "aws:principalaccount" | "aws:userid" => Some(user.unwrap_or("anonymous").into()),
            "aws:username" => user.map(Into::into),
            "aws:principalarn" => user.map(arn::of_user),
            "aws:referer" => self.header("referer"),
            "aws:useragent" => self.header("user-agent"),
            "aws:securetransport" => Some(self.request.source.is_secure.to_string()),
            "aws:sourceip" => self.request.source.ip.map(|ip| ip.to_string()),
            "s3:authtype" => Some(
                match self.caller.manner? {
                    Manner::Header => "REST-HEADER",
                    Manner::Query => "REST-QUERY-STRING",
                    Manner::Form => "POST",
                }
                .into(),
            ),
            "s3:signatureversion" => {
                user.map(|_| if self.caller.is_v2 { "AWS" } else { "AWS4-HMAC-SHA256" }.into())
            }
            "s3:versionid" => self.version.map(|it| it.to_string()),
            "s3:prefix" if self.missing_key.is_some() => {
                self.missing_key.map(|key| key.as_str().into())
            }
            "s3:prefix" | "s3:delimiter" | "s3:max-keys" if !self.operation.is_listing() => None,
            "s3:prefix" => self.request.parameter("prefix").map(Into::into),
            "s3:delimiter" => self.request.parameter("delimiter").map(Into::into),
            "s3:max-keys" if self.operation == Operation::ListUploads => None,
            "s3:max-keys" => Some(self.request.number::<usize>("max-keys").ok()??.to_string()),
            "s3:if-match" | "s3:if-none-match" if self.request.method.is_safe() => None,
            "s3:if-match" => self.if_match(),
            // Any other value lets an object be overwritten, which is what policies use the key against.
            "s3:if-none-match" => self.header("if-none-match").filter(|it| it == "*"),
            "s3:object-lock-legal-hold" => self.legal_hold(),
            "s3:object-lock-mode" => retention.map(|it| format!("{:?}", it.mode).to_uppercase()),
            "s3:object-lock-retain-until-date" => {
                retention.map(|it| iso_date(it.until).to_string())
            }
            "s3:object-lock-remaining-retention-days" => retention
                .map(|it| it.until.since(Timestamp::now()).as_secs().div_ceil(86_400).to_string()),
            _ => self.header(key.strip_prefix("s3:")?),
        }
    }

    /// What began an upload counts for all its requests. An empty header asks for nothing.
    fn header(&self, name: &str) -> Option<String> {
        let first = self.upload.and_then(|row| row.headers.iter().find(|it| it.0 == name));
        let value = first.map(|it| &*it.1).or_else(|| self.request.header(name));
        value.filter(|it| !it.is_empty()).map(Into::into)
    }

    /// With `*`, a write would replace whatever is there. AWS takes it only in a delete.
    fn if_match(&self) -> Option<String> {
        match self.operation {
            Operation::DeleteObjects => self.listed_etag.map(Into::into),
            Operation::DeleteObject => self.header("if-match"),
            _ => self.header("if-match").filter(|it| !it.contains('*')),
        }
    }

    fn legal_hold(&self) -> Option<String> {
        if self.proposed?.has_legal_hold {
            Some("ON".into())
        } else if self.operation == Operation::PutProperty(Property::LegalHold) {
            Some("OFF".into())
        } else {
            self.header("x-amz-object-lock-legal-hold")
        }
    }

    /// Each way to sign a request and not its body counts as `UNSIGNED-PAYLOAD`.
    fn payload(&self) -> Vec<String> {
        let given = self.header("x-amz-content-sha256");
        match (given, self.caller.manner) {
            (given, None) => Vec::from_iter(given),
            (None, _) | (_, Some(Manner::Form)) => vec![UNSIGNED.into()],
            _ if self.request.has_unsigned_hash => vec![UNSIGNED.into()],
            (Some(given), _) if given.starts_with("STREAMING-UNSIGNED") => {
                vec![given, UNSIGNED.into()]
            }
            (Some(given), _) => vec![given],
        }
    }

    /// A version of an object is that object too. A policy may spell it as the header does.
    fn copy_source(&self) -> Vec<String> {
        let Ok(source) = self.request.copy_source() else { return Vec::new() };
        let path = format!("{}/{}", source.bucket, source.key.as_str());
        let versioned = source.version.map(|version| format!("{path}?versionId={version}"));
        let encoded = utf8_percent_encode(&path, RESERVED_IN_PATH).to_string();
        let spellings = [path, encoded].into_iter().chain(versioned);
        spellings.flat_map(|it| [format!("/{it}"), it]).collect()
    }
}
