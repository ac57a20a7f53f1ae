//! Signature Version 4: in a header, a query or a form, and on each chunk of a body.

use std::cell::RefCell;
use std::rc::Rc;

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::hmac;
use hayloft_common::model::key::{RESERVED, RESERVED_IN_PATH};
use hayloft_common::model::units::Timestamp;
use percent_encoding::{percent_decode_str, percent_encode, utf8_percent_encode};

use super::checks::{
    Manner, V4_PARAMETERS, check_skew, check_unexpired, is_header_parameter, is_same, mismatch,
    no_date,
};
use crate::s3::error::{Code, Result};
use crate::s3::request::Request;
use crate::s3::text::{hex, iso_date, parse_compact_date, parse_http_date};

pub const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const EMPTY_SHA256: &str = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";
const LIFETIME_SECONDS_MAX: i64 = 7 * 86_400;
const SIGNED_HEADERS_MAX: usize = 128;
const SIGNED_HEADERS_BYTES_MAX: usize = 16 << 10;
const HASH: &str = "x-amz-content-sha256";

pub struct Claim {
    pub key_id: String,
    pub manner: Manner,
    /// `date/region/s3/aws4_request`.
    scope: String,
    date: String,
    time: Timestamp,
    lifetime_seconds: i64,
    signed_headers: String,
    signature: String,
}

/// The key for one secret on one day. Making it takes four rounds, so each thread keeps its last.
fn signing_key(secret: &str, scope: &str) -> Rc<hmac::Key> {
    thread_local!(static LAST: RefCell<Option<(String, String, Rc<hmac::Key>)>> = const { RefCell::new(None) });
    LAST.with_borrow_mut(|last| match last {
        Some((known, of, key)) if of == scope && is_same(known, secret) => key.clone(),
        _ => {
            let key = |bytes: &[u8]| hmac::Key::new(hmac::HMAC_SHA256, bytes);
            let derived =
                scope.split('/').fold(key(format!("AWS4{secret}").as_bytes()), |it, part| {
                    key(hmac::sign(&it, part.as_bytes()).as_ref())
                });
            last.insert((secret.into(), scope.into(), derived.into())).2.clone()
        }
    })
}

fn sign(key: &hmac::Key, text: &str) -> String {
    hex(hmac::sign(key, text.as_bytes()).as_ref())
}

impl Claim {
    fn new(
        manner: Manner,
        code: Code,
        [credential, date, signed_headers, signature]: [&str; 4],
    ) -> Result<Self> {
        let (key_id, scope) = credential.split_once('/').unwrap_or_default();
        let is_for_s3 = scope.ends_with("/s3/aws4_request") && scope.split('/').count() == 4;
        code.unless(is_for_s3, "the credential must be KEY/DATE/REGION/s3/aws4_request")?;
        let is_repeated = |(at, name)| signed_headers.split(';').take(at).any(|it| it == name);
        code.unless(
            signed_headers.len() <= SIGNED_HEADERS_BYTES_MAX
                && signed_headers.split(';').count() <= SIGNED_HEADERS_MAX
                && !signed_headers.split(';').enumerate().any(is_repeated),
            "SignedHeaders names each header once",
        )?;
        let time = parse_compact_date(date)
            .ok_or_else(|| code.because("the date must be like 20130524T000000Z"))?;
        code.unless(
            scope.split('/').next() == date.get(..8),
            "the credential's date is not the day of the request's",
        )?;
        let [key_id, scope, date, signed_headers, signature] =
            [key_id, scope, date, signed_headers, signature].map(str::to_owned);
        Ok(Self {
            key_id,
            manner,
            scope,
            date,
            time,
            lifetime_seconds: 0,
            signed_headers,
            signature,
        })
    }

    pub fn in_header(request: &Request, fields: &str) -> Result<Self> {
        let field = |name| fields.split(',').find_map(|field| field.trim().strip_prefix(name));
        let [Some(credential), Some(signed_headers), Some(signature)] =
            ["Credential=", "SignedHeaders=", "Signature="].map(field)
        else {
            return Code::AuthorizationHeaderMalformed
                .fail("the Authorization header needs Credential, SignedHeaders and Signature");
        };
        let date = match request.header("x-amz-date") {
            Some(date) => parse_compact_date(date).map(|_| date.to_owned()),
            None => request
                .header("date")
                .and_then(parse_http_date)
                .map(|at| iso_date(at).to_string().replace(['-', ':'], "").replace(".000", "")),
        };
        Self::new(
            Manner::Header,
            Code::AuthorizationHeaderMalformed,
            [credential, &date.ok_or_else(no_date)?, signed_headers, signature],
        )
    }

    pub fn in_query(request: &Request) -> Result<Self> {
        let code = Code::AuthorizationQueryParametersError;
        let [
            Some(ALGORITHM),
            Some(credential),
            Some(date),
            Some(expires),
            Some(signed_headers),
            Some(signature),
        ] = V4_PARAMETERS.map(|name| request.parameter(name))
        else {
            return code.fail(format!(
                "a presigned URL needs {}, and the algorithm is {ALGORITHM}",
                V4_PARAMETERS.join(", ")
            ));
        };
        let lifetime_seconds =
            expires.parse().ok().filter(|seconds| (0..=LIFETIME_SECONDS_MAX).contains(seconds));
        let lifetime_seconds = lifetime_seconds.ok_or_else(|| {
            code.because("X-Amz-Expires is from 0 to 604800 seconds, which is a week")
        })?;
        Ok(Self {
            lifetime_seconds,
            ..Self::new(Manner::Query, code, [credential, date, signed_headers, signature])?
        })
    }

    pub fn in_form<'a>(field: impl Fn(&str) -> Option<&'a str>) -> Result<Self> {
        let [Some(ALGORITHM), Some(credential), Some(date), Some(signature)] =
            ["x-amz-algorithm", "x-amz-credential", "x-amz-date", "x-amz-signature"].map(field)
        else {
            return Code::InvalidArgument.fail("a signed form needs x-amz-algorithm, x-amz-credential, x-amz-date and x-amz-signature");
        };
        Self::new(Manner::Form, Code::InvalidArgument, [credential, date, "", signature])
    }

    pub fn signs(&self, secret: &str, text: &str) -> bool {
        is_same(&sign(&signing_key(secret, &self.scope), text), &self.signature)
    }

    pub fn verify(
        self,
        request: &mut Request,
        secret: &str,
        now: Timestamp,
    ) -> Result<Option<ChunkSigner>> {
        let is_presigned = self.manner == Manner::Query;
        if !is_presigned || self.time > now {
            check_skew(self.time, now)?;
        }
        if is_presigned {
            check_unexpired(Timestamp(self.time.0 + self.lifetime_seconds as u64 * 1000), now)?;
        }
        let names = request
            .headers
            .keys()
            .map(|it| it.as_str())
            .filter(|it| it.starts_with("x-amz-"))
            .chain(["host"]);
        // The hash is the last line of the canonical request, or else it only adds a check.
        if let Some(name) = { names }.find(|name| !self.is_signed(name) && *name != HASH) {
            return Code::AccessDenied
                .fail(format!("the header {name} is in the request and is not signed"));
        }
        let payload = match request.header("x-amz-content-sha256") {
            _ if is_presigned => {
                request.parameter("X-Amz-Content-Sha256").unwrap_or("UNSIGNED-PAYLOAD")
            }
            Some(payload) => payload,
            None => {
                return Code::InvalidRequest
                    .fail("a request that is signed in its header needs x-amz-content-sha256");
            }
        };
        let is_right = |canonical: &[u8]| {
            self.signs(
                secret,
                &[ALGORITHM, &self.date, &self.scope, &hex(digest(&SHA256, canonical).as_ref())]
                    .join("\n"),
            )
        };
        let sent = request.uri.path();
        let canonical = self.canonical_request(request, sent, payload);
        let mut signed_payload = payload;
        if !is_right(&canonical) {
            // A client or a proxy may escape a path otherwise than the signer did.
            let normal =
                percent_encode(&percent_decode_str(sent).collect::<Vec<u8>>(), RESERVED_IN_PATH)
                    .to_string();
            let others = [(&*normal, payload), (sent, request.header(HASH).unwrap_or(payload))];
            let right = others
                .into_iter()
                .find(|(path, payload)| is_right(&self.canonical_request(request, path, payload)));
            signed_payload = right.ok_or_else(|| mismatch(&canonical))?.1;
        }
        let is_streamed = payload.starts_with("STREAMING-AWS4-HMAC-SHA256-PAYLOAD");

        if is_presigned {
            let added_hash =
                request.header(HASH).filter(|it| !self.is_signed(HASH) && *it != signed_payload);
            let only_checks = |hash: &str| {
                signed_payload == "UNSIGNED-PAYLOAD" && !hash.starts_with("STREAMING-")
            };
            if added_hash.is_some_and(|hash| !only_checks(hash)) {
                return Code::AccessDenied.fail(format!("{HASH} is not the one that was signed"));
            }
            request.has_unsigned_hash = added_hash.is_some();
            self.check_conditions_stand(request)?;
            request.take_headers_from_query(is_header_parameter)?;
        }
        let signer = || ChunkSigner {
            key: (*signing_key(secret, &self.scope)).clone().into(),
            context: format!("{}\n{}", self.date, self.scope),
            previous: self.signature.clone(),
        };
        Ok(is_streamed.then(signer))
    }

    fn is_signed(&self, header: &str) -> bool {
        self.signed_headers.split(';').any(|it| it == header)
    }

    /// Whoever holds a URL cannot put a header of their own in place of a condition in its query.
    fn check_conditions_stand(&self, request: &Request) -> Result<()> {
        for header in ["content-md5", "if-match", "if-none-match"] {
            let Some(sent) = request.header(header) else { continue };
            let differs = |(name, value): &(String, String)| {
                name.eq_ignore_ascii_case(header) && value != sent
            };
            if request.query.iter().any(differs) {
                return Code::AccessDenied.fail(format!("{header} is not the one that was signed"));
            }
        }
        Ok(())
    }

    fn canonical_request(&self, request: &Request, path: &str, payload: &str) -> Vec<u8> {
        let encode = |text| std::borrow::Cow::from(utf8_percent_encode(text, RESERVED));
        let signed = request.query.iter().filter(|(name, _)| name != "X-Amz-Signature");
        let mut pairs: Vec<_> = signed.map(|(name, value)| (encode(name), encode(value))).collect();
        pairs.sort_unstable();
        let mut text = Vec::with_capacity(512);
        let mut add =
            |pieces: &[&[u8]]| pieces.iter().for_each(|piece| text.extend_from_slice(piece));
        add(&[request.method.as_str().as_bytes(), b"\n", path.as_bytes(), b"\n"]);
        for (at, (name, value)) in pairs.iter().enumerate() {
            add(&[if at == 0 { b"" } else { b"&" }, name.as_bytes(), b"=", value.as_bytes()]);
        }
        for name in self.signed_headers.split(';') {
            add(&[b"\n", name.as_bytes(), b":"]);
            for (at, value) in request.headers.get_all(name).iter().enumerate() {
                add(&[if at == 0 { b"" } else { b"," }]);
                let words =
                    value.as_bytes().split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
                for (at, word) in words.enumerate() {
                    add(&[if at == 0 { b"" } else { b" " }, word]);
                }
            }
        }
        add(&[b"\n\n", self.signed_headers.as_bytes(), b"\n", payload.as_bytes()]);
        text
    }
}

/// Each chunk's signature covers the one before it, back to the request's own.
pub struct ChunkSigner {
    key: Box<hmac::Key>,
    context: String,
    previous: String,
}

impl ChunkSigner {
    pub fn check_chunk(&mut self, sha256: &[u8], signature: &str) -> Result<()> {
        self.check("PAYLOAD", &format!("{EMPTY_SHA256}\n{}", hex(sha256)), signature)
    }

    pub fn check_trailers(&mut self, trailers: &str, signature: &str) -> Result<()> {
        self.check("TRAILER", &hex(digest(&SHA256, trailers.as_bytes()).as_ref()), signature)
    }

    fn check(&mut self, kind: &str, hashes: &str, signature: &str) -> Result<()> {
        self.previous = sign(
            &self.key,
            &format!("{ALGORITHM}-{kind}\n{}\n{}\n{hashes}", self.context, self.previous),
        );
        Code::SignatureDoesNotMatch.unless(is_same(&self.previous, signature), "the request's own signature is right and a chunk's is not, so the body was changed on its way")
    }
}
