//! Signature Version 2, which boto3 still uses for presigned URLs and forms.

use aws_lc_rs::hmac;
use base64::prelude::{BASE64_STANDARD, Engine};
use hayloft_common::model::units::Timestamp;

use super::checks::{
    Manner, V2_PARAMETERS, check_skew, check_unexpired, is_header_parameter, is_same, mismatch,
    no_date,
};
use crate::s3::error::{Code, Result};
use crate::s3::request::{Request, SUBRESOURCES};
use crate::s3::text::parse_http_date;

/// Every parameter that chooses an operation is signed, so that none can be added to a URL.
fn is_signed(name: &str) -> bool {
    SUBRESOURCES.contains(&name)
        || ["partNumber", "size", "versionId"].contains(&name)
        || name.starts_with("response-")
}

pub struct Claim {
    pub key_id: String,
    pub manner: Manner,
    signature: String,
    /// When it was signed or, in a query, when it expires.
    time: Timestamp,
}

impl Claim {
    fn new(key_id: &str, signature: &str, manner: Manner, time: Timestamp) -> Self {
        Self { key_id: key_id.into(), signature: signature.into(), manner, time }
    }

    pub fn in_header(request: &Request, fields: &str) -> Result<Self> {
        let (key_id, signature) = fields.rsplit_once(':').ok_or_else(|| {
            Code::InvalidArgument.because("the Authorization header must be AWS KEY:SIGNATURE")
        })?;
        let time = request
            .header("x-amz-date")
            .or(request.header("date"))
            .and_then(parse_http_date)
            .ok_or_else(no_date)?;
        Ok(Self::new(key_id, signature, Manner::Header, time))
    }

    pub fn in_query(request: &Request) -> Result<Self> {
        let [Some(key_id), Some(signature), Some(expires)] =
            V2_PARAMETERS.map(|name| request.parameter(name))
        else {
            return Code::AccessDenied
                .fail("a presigned URL needs AWSAccessKeyId, Signature and Expires");
        };
        let seconds: u64 = expires
            .parse()
            .map_err(|_| Code::AccessDenied.because("Expires must be seconds since 1970"))?;
        Ok(Self::new(key_id, signature, Manner::Query, Timestamp(seconds.saturating_mul(1000))))
    }

    pub fn in_form<'a>(field: impl Fn(&str) -> Option<&'a str>) -> Result<Self> {
        let [Some(key_id), Some(signature)] = ["awsaccesskeyid", "signature"].map(field) else {
            return Code::InvalidArgument
                .fail("a signed form needs both AWSAccessKeyId and signature");
        };
        Ok(Self::new(key_id, signature, Manner::Form, Timestamp::default()))
    }

    pub fn signs(&self, secret: &str, text: &[u8]) -> bool {
        let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, secret.as_bytes());
        is_same(&BASE64_STANDARD.encode(hmac::sign(&key, text)), &self.signature)
    }

    pub fn verify(&self, request: &mut Request, secret: &str, now: Timestamp) -> Result<()> {
        if self.manner == Manner::Query {
            check_unexpired(self.time, now)?;
            request.take_headers_from_query(is_header_parameter)?;
        } else {
            check_skew(self.time, now)?;
        }
        let path = request.uri.path();
        let resource = match &request.bucket {
            Some(bucket) if request.is_bucket_in_host => format!("/{bucket}{path}"),
            _ => path.to_owned(),
        };
        let text = self.text_to_sign(request, &resource);
        // Signers differ on whether a bucket's own path ends in a slash.
        let is_right = self.signs(secret, &text)
            || request.key.is_none()
                && !resource.ends_with('/')
                && self.signs(secret, &self.text_to_sign(request, &format!("{resource}/")));
        if is_right { Ok(()) } else { Err(mismatch(&text)) }
    }

    fn text_to_sign(&self, request: &Request, resource: &str) -> Vec<u8> {
        let header = |name| request.header(name).unwrap_or_default();
        let date = match self.manner {
            Manner::Query => request.parameter("Expires").unwrap_or_default(),
            _ if request.headers.contains_key("x-amz-date") => "",
            _ => header("date"),
        };
        let mut text = format!(
            "{}\n{}\n{}\n{date}\n",
            request.method,
            header("content-md5"),
            header("content-type")
        )
        .into_bytes();
        let mut names: Vec<&str> = request
            .headers
            .keys()
            .map(|it| it.as_str())
            .filter(|it| it.starts_with("x-amz-"))
            .collect();
        names.sort_unstable();
        for name in names {
            let values: Vec<&[u8]> =
                request.headers.get_all(name).iter().map(|it| it.as_bytes().trim_ascii()).collect();
            text.extend([name.as_bytes(), b":", &values.join(&b','), b"\n"].concat());
        }
        text.extend(resource.as_bytes());
        let mut signed: Vec<_> = request.query.iter().filter(|(name, _)| is_signed(name)).collect();
        signed.sort_by_key(|(name, _)| name);
        for (at, (name, value)) in signed.into_iter().enumerate() {
            text.extend(
                [
                    if at == 0 { "?" } else { "&" },
                    name,
                    if value.is_empty() { "" } else { "=" },
                    value,
                ]
                .concat()
                .as_bytes(),
            );
        }
        text
    }
}
