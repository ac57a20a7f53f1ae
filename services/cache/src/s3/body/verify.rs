//! Hashing a body as it arrives, and holding it to all that its request says of it.

use aws_lc_rs::digest::{Context, SHA256};
use base64::prelude::{BASE64_STANDARD, Engine};
use hayloft_common::model::s3::{Algorithm, Digests, ObjectChecksum};
use md5::{Digest, Md5};

use super::checksum::{Hasher, algorithm_named, names};
use crate::s3::auth::Manner;
use crate::s3::error::{Code, Result};
use crate::s3::request::Request;
use crate::s3::text::{hex, unhex};

const PREFIX: &str = "x-amz-checksum-";

/// What a request says of its body.
#[derive(Default)]
pub struct Claims {
    md5: Option<Vec<u8>>,
    sha256: Option<Vec<u8>>,
    pub bytes: Option<u64>,
    pub algorithm: Option<Algorithm>,
    pub checksum: Option<String>,
    is_checksum_trailing: bool,
}

/// The checksum that is in a header, if any.
pub fn given_checksum(request: &Request) -> Result<Option<ObjectChecksum>> {
    let given = request
        .headers
        .keys()
        .filter_map(|name| Some((name.as_str().strip_prefix(PREFIX)?, name.as_str())));
    let mut given = given.filter(|(name, _)| !["algorithm", "mode", "type"].contains(name));
    let Some((name, header)) = given.next() else { return Ok(None) };
    Code::InvalidRequest
        .unless(given.next().is_none(), "a request has one x-amz-checksum- header at most")?;
    Ok(Some(ObjectChecksum {
        algorithm: algorithm_named(name)?,
        value: request.header(header).unwrap_or_default().into(),
    }))
}

impl Claims {
    /// For bytes that come from inside the cluster.
    pub fn computing(algorithm: Option<Algorithm>) -> Self {
        Self { algorithm, ..Self::default() }
    }

    pub fn without_checksum(self) -> Self {
        if self.is_checksum_trailing {
            self
        } else {
            Self { algorithm: None, checksum: None, ..self }
        }
    }

    pub fn of(request: &Request, manner: Option<Manner>) -> Result<Self> {
        let md5 = |text| {
            BASE64_STANDARD.decode(text).ok().filter(|it| it.len() == 16).ok_or_else(|| {
                Code::InvalidDigest.because("Content-MD5 must be 16 bytes in base64")
            })
        };
        let sha256 = |text| {
            unhex(text).filter(|it| it.len() == 32).ok_or_else(|| Code::InvalidArgument.because("x-amz-content-sha256 must be a SHA-256 in hex, UNSIGNED-PAYLOAD or a STREAMING- form"))
        };
        let length = |text: &str| {
            text.parse().map_err(|_| {
                Code::InvalidArgument.because("x-amz-decoded-content-length must be a number")
            })
        };
        let payload = request
            .header("x-amz-content-sha256")
            .filter(|it| *it != "UNSIGNED-PAYLOAD" && !it.starts_with("STREAMING-"));
        let trailing = request
            .header("x-amz-trailer")
            .map(|name| algorithm_named(name.to_ascii_lowercase().trim_start_matches(PREFIX)))
            .transpose()?;
        let named = request
            .header("x-amz-sdk-checksum-algorithm")
            .or(request.header("x-amz-checksum-algorithm"))
            .map(algorithm_named)
            .transpose()?;
        let given = given_checksum(request)?;
        Code::InvalidRequest.unless(
            given.is_none() || trailing.is_none(),
            "a checksum is in a header or in a trailer, and not in both",
        )?;
        let algorithm = given.as_ref().map(|it| it.algorithm).or(trailing).or(named);
        // The JavaScript SDK presigns with the checksum of a body that it has not been given yet.
        let is_placeholder = |it: &ObjectChecksum| {
            manner == Some(Manner::Query)
                && request.parameter(names(it.algorithm).header).is_some()
                && *it == Hasher::new(it.algorithm).finish()
        };
        Ok(Self {
            md5: request.header("content-md5").map(md5).transpose()?,
            sha256: payload.map(sha256).transpose()?,
            bytes: request.header("x-amz-decoded-content-length").map(length).transpose()?,
            algorithm,
            checksum: given.filter(|it| !is_placeholder(it)).map(|it| it.value),
            is_checksum_trailing: trailing.is_some(),
        })
    }
}

pub struct Verifier {
    claims: Claims,
    md5: Md5,
    sha256: Option<Context>,
    checksum: Option<Hasher>,
    pub bytes: u64,
}

impl Verifier {
    pub fn new(claims: Claims) -> Self {
        let sha256 = claims.sha256.as_ref().map(|_| Context::new(&SHA256));
        let checksum = claims.algorithm.map(Hasher::new);
        Self { claims, md5: Md5::new(), sha256, checksum, bytes: 0 }
    }

    pub fn update(&mut self, data: &[u8]) {
        self.bytes += data.len() as u64;
        self.md5.update(data);
        if let Some(it) = &mut self.sha256 {
            it.update(data);
        }
        if let Some(it) = &mut self.checksum {
            it.update(data);
        }
    }

    pub fn finish(self, trailers: &[(String, String)]) -> Result<Digests> {
        let Self { claims, md5, sha256, checksum, bytes } = self;
        let md5 = md5.finalize();
        let checksum = checksum.map(Hasher::finish);
        Code::IncompleteBody.unless(
            claims.bytes.is_none_or(|it| it == bytes),
            "the body is not as long as x-amz-decoded-content-length says",
        )?;
        Code::XAmzContentSHA256Mismatch.unless(
            sha256.map(|it| it.finish().as_ref().to_vec()) == claims.sha256,
            "the body's SHA-256 is not the one in x-amz-content-sha256",
        )?;
        Code::BadDigest.unless(
            claims.md5.is_none_or(|it| it == md5[..]),
            "the body's MD5 is not the one in Content-MD5",
        )?;
        let announced =
            claims.algorithm.filter(|_| claims.is_checksum_trailing).map(|it| names(it).header);
        let claimed = match trailers {
            [] if announced.is_none() => claims.checksum.as_ref(),
            [(name, value)] if announced == Some(name) => Some(value),
            _ => {
                return Code::MalformedTrailerError
                    .fail("the body's trailer is not the one that x-amz-trailer names");
            }
        };
        if let Some((claimed, found)) = claimed.zip(checksum.as_ref())
            && *claimed != found.value
        {
            return Code::BadDigest.fail(format!(
                "the body's {} is {}, and not the one that was sent",
                names(found.algorithm).plain,
                found.value
            ));
        }
        Ok(Digests { etag: hex(&md5), checksum, parts: 0 })
    }
}
