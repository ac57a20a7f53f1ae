//! What a request names: its bucket, key and parameters, and where it comes from.

use std::net::IpAddr;
use std::str::FromStr;
use std::sync::Arc;

use hayloft_common::model::s3::{ObjectKey, VersionId};
use http::header::HOST;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri};
use percent_encoding::percent_decode_str;

use super::error::{Code, Result};
use super::keep_alive::Interim;
use crate::config::S3Config;

const PARAMETERS_MAX: usize = 256;

/// The parameters that choose an operation.
pub const SUBRESOURCES: [&str; 18] = [
    "acl",
    "attributes",
    "cors",
    "delete",
    "legal-hold",
    "lifecycle",
    "location",
    "object-lock",
    "ownershipControls",
    "policy",
    "policyStatus",
    "publicAccessBlock",
    "retention",
    "tagging",
    "uploadId",
    "uploads",
    "versioning",
    "versions",
];

/// The headers whose lines make one list, besides grants and metadata.
const LISTS: [&str; 8] = [
    "access-control-request-headers",
    "cache-control",
    "content-encoding",
    "content-language",
    "if-match",
    "if-none-match",
    "user-agent",
    "x-amz-object-attributes",
];
/// Those of HTTP's that have one value, besides those of content and conditions.
const SINGLES: [&str; 7] =
    ["authorization", "date", "expires", "host", "origin", "range", "referer"];

pub struct Request {
    pub method: Method,
    pub uri: Uri,
    pub headers: HeaderMap,
    pub query: Vec<(String, String)>,
    pub bucket: Option<String>,
    pub is_bucket_in_host: bool,
    pub key: Option<ObjectKey>,
    pub source: Source,
    /// Its `x-amz-content-sha256` was added to a presigned URL by whoever used it.
    pub has_unsigned_hash: bool,
    /// Present if its answer may begin before its work has ended.
    pub interim: Option<Arc<Interim>>,
}

/// What `x-amz-copy-source` names.
pub struct CopySourceName {
    pub bucket: String,
    pub key: ObjectKey,
    pub version: Option<VersionId>,
}

/// The client, as far as a trusted proxy or the connection itself shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Source {
    pub ip: Option<IpAddr>,
    pub is_secure: bool,
}

impl Source {
    fn of(config: &S3Config, peer: Option<IpAddr>, headers: &HeaderMap) -> Self {
        let is_trusted = |ip: Option<IpAddr>| {
            ip.is_some_and(|ip| config.trusted_proxies.iter().any(|it| it.contains(&ip)))
        };
        if !is_trusted(peer) {
            return Self { ip: peer, is_secure: config.has_tls };
        }
        // Each proxy appends, so only the end of the list is not the client's own word.
        let hops = |name| {
            headers
                .get_all(name)
                .iter()
                .rev()
                .flat_map(|it| it.to_str().unwrap_or_default().rsplit(','))
                .map(str::trim)
        };
        let mut ip = peer;
        for hop in hops("x-forwarded-for") {
            if !is_trusted(ip) {
                break;
            }
            ip = hop.parse().ok().map(|it: IpAddr| it.to_canonical());
        }
        Self {
            ip,
            is_secure: hops("x-forwarded-proto")
                .next()
                .map_or(config.has_tls, |it| it.eq_ignore_ascii_case("https")),
        }
    }
}

fn decode(text: &str) -> Result<String> {
    if !text.contains('%') {
        return Ok(text.to_owned());
    }
    Ok(percent_decode_str(text)
        .decode_utf8()
        .map_err(|_| Code::InvalidURI.because("a name or a parameter is not UTF-8"))?
        .into_owned())
}

/// As a form encodes it, where `+` is a space.
fn decode_in_form(text: &str) -> Result<String> {
    if text.contains('+') { decode(&text.replace('+', " ")) } else { decode(text) }
}

pub fn decode_pairs(text: &str) -> Result<Vec<(String, String)>> {
    let pairs = text
        .split('&')
        .filter(|pair| !pair.is_empty())
        .map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    Code::InvalidArgument.unless(
        pairs.clone().nth(PARAMETERS_MAX).is_none(),
        "there are over 256 parameters or tags",
    )?;
    pairs.map(|(name, value)| Ok((decode_in_form(name)?, decode_in_form(value)?))).collect()
}

pub fn object_key(text: String) -> Result<ObjectKey> {
    let code = if text.is_empty() { Code::InvalidArgument } else { Code::KeyTooLongError };
    ObjectKey::new(text).map_err(|fault| code.because(fault.detail))
}

pub fn version_id(text: &str) -> Result<VersionId> {
    text.parse()
        .map_err(|_| Code::InvalidArgument.because("that is no version id of this server's"))
}

fn bucket_in_host(host: &str, domain: &str) -> Option<String> {
    let host = host.split(':').next()?.to_ascii_lowercase();
    Some(host.strip_suffix(domain)?.strip_suffix('.')?.to_owned())
}

/// Leaves each header that S3 reads with one value, so that no check sees one line and no operation
/// another. A list is joined as a signature joins it.
fn join_repeated_lines(headers: &mut HeaderMap) -> Result<()> {
    if headers.len() == headers.keys_len() {
        return Ok(());
    }
    let is_repeated = |name: &&HeaderName| headers.get_all(*name).iter().nth(1).is_some();
    let repeated: Vec<HeaderName> = headers.keys().filter(is_repeated).cloned().collect();
    for header in repeated {
        let name = header.as_str();
        let lines: Vec<&[u8]> =
            headers.get_all(&header).iter().map(|it| it.as_bytes().trim_ascii()).collect();
        let is_list = name.starts_with("x-amz-grant-")
            || name.starts_with("x-amz-meta-")
            || LISTS.contains(&name);
        let is_single =
            ["x-amz-", "x-minio-", "content-", "if-"].iter().any(|it| name.starts_with(it))
                || SINGLES.contains(&name);
        if is_list {
            let joined = HeaderValue::from_bytes(&lines.join(&b','));
            headers.insert(&header, joined.expect("values and commas make a value"));
        } else if is_single && lines.iter().any(|it| *it != lines[0]) {
            return Code::InvalidArgument.fail(format!("the header {name} has two values"));
        }
    }
    Ok(())
}

impl Request {
    pub fn parse(
        config: &S3Config,
        peer: Option<IpAddr>,
        Parts { method, uri, mut headers, .. }: Parts,
    ) -> Result<Self> {
        // HTTP/2 has the host only there, and it is signed as a header all the same.
        if let Some(host) = uri.authority().and_then(|it| HeaderValue::from_str(it.as_str()).ok()) {
            headers.insert(HOST, host);
        }
        join_repeated_lines(&mut headers)?;
        let hosted = config
            .domain
            .as_ref()
            .and_then(|domain| bucket_in_host(headers.get(HOST)?.to_str().ok()?, domain));
        let path = uri.path().strip_prefix('/').unwrap_or_default();
        let is_bucket_in_host = hosted.is_some();
        let (first, rest) = path.split_once('/').unwrap_or((path, ""));
        let (bucket, key) = match hosted {
            Some(bucket) => (Some(bucket), path),
            None if path.is_empty() => (None, ""),
            None => (Some(decode(first)?), rest),
        };
        let key = (!key.is_empty()).then(|| object_key(decode(key)?)).transpose()?;
        let query = decode_pairs(uri.query().unwrap_or_default())?;
        let source = Source::of(config, peer, &headers);
        Ok(Self {
            method,
            uri,
            headers,
            query,
            bucket,
            is_bucket_in_host,
            key,
            source,
            has_unsigned_hash: false,
            interim: None,
        })
    }

    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.query.iter().find(|it| it.0 == name).map(|it| &*it.1)
    }

    pub fn number<T: FromStr>(&self, name: &str) -> Result<Option<T>> {
        let malformed = |_| {
            Code::InvalidArgument.because(format!("{name} must be a whole number, and in range"))
        };
        let given = self.parameter(name).filter(|it| !it.is_empty());
        given.map(|text| text.parse().map_err(malformed)).transpose()
    }

    pub fn version(&self) -> Result<Option<VersionId>> {
        self.parameter("versionId").map(version_id).transpose()
    }

    pub fn copy_source(&self) -> Result<CopySourceName> {
        let malformed = || {
            Code::InvalidArgument
                .because("x-amz-copy-source must be BUCKET/KEY, and any ?versionId=")
        };
        let text = self.header("x-amz-copy-source").ok_or_else(malformed)?;
        let (path, version) = match text.split_once("?versionId=") {
            Some((path, version)) => (path, Some(version_id(version)?)),
            None => (text, None),
        };
        let path = decode_in_form(path)?;
        let (bucket, key) =
            path.strip_prefix('/').unwrap_or(&path).split_once('/').ok_or_else(malformed)?;
        Ok(CopySourceName { bucket: bucket.into(), key: object_key(key.into())?, version })
    }

    /// A value that is not UTF-8 reads as a replacement character, so it is never taken for missing.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| str::from_utf8(value.as_bytes()).unwrap_or("\u{fffd}"))
    }

    /// `header` names whom the client takes for a bucket's owner.
    pub fn check_owner(&self, header: &str, owner: &str) -> Result<()> {
        match self.header(header) {
            Some(expected) if expected != owner => {
                Code::AccessDenied.fail(format!("the bucket's owner is not the one in {header}"))
            }
            _ => Ok(()),
        }
    }

    pub fn is_true(&self, header: &str) -> bool {
        self.header(header).is_some_and(|it| it.eq_ignore_ascii_case("true"))
    }

    /// A presigned URL carries in its query what would otherwise be headers.
    pub fn take_headers_from_query(&mut self, is_wanted: impl Fn(&str) -> bool) -> Result<()> {
        for (name, value) in self.query.iter().filter(|(name, _)| is_wanted(name)) {
            let header =
                HeaderName::try_from(name).ok().zip(HeaderValue::from_bytes(value.as_bytes()).ok());
            let (name, value) = header.ok_or_else(|| {
                Code::InvalidArgument.because(format!("the parameter {name} cannot be a header"))
            })?;
            let too_many = |_| Code::InvalidArgument.because("there are too many parameters");
            self.headers.try_entry(name).map_err(too_many)?.or_insert(value);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_named_proxy_is_believed_and_only_for_its_own_hop() {
        let trusted_proxies = vec!["10.0.0.0/8".parse().unwrap()];
        let config = S3Config {
            domain: None,
            region: String::new(),
            root_key: None,
            trusted_proxies,
            has_tls: false,
            is_directory_local: true,
        };
        let mut headers = HeaderMap::new();
        headers.insert("x-forwarded-for", "192.0.2.1, 192.0.2.2, 10.0.0.2".parse().unwrap());
        headers.insert("x-forwarded-proto", "https".parse().unwrap());
        let source = |peer: &str| Source::of(&config, peer.parse().ok(), &headers);
        assert_eq!(source("10.0.0.1"), Source { ip: "192.0.2.2".parse().ok(), is_secure: true });
        assert_eq!(source("192.0.2.9"), Source { ip: "192.0.2.9".parse().ok(), is_secure: false });
    }
}
