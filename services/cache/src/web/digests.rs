//! Verifying a body against the digests in its headers and trailers.

use aws_lc_rs::digest::{Context, SHA256, SHA512};
use base64::prelude::{BASE64_STANDARD, Engine};
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::units::MIB;
use http::HeaderMap;
use http::header::TRAILER;
use md5::{Digest, Md5};
use tokio::sync::{Semaphore, SemaphorePermit};

/// Hashing every body in case a trailer comes unannounced would slow all. A short one is held.
const HELD_BYTES_MAX: usize = MIB as usize;
/// The bodies that may be held at once. Any other is hashed in every way instead, while it is short.
static HOLDERS: Semaphore = Semaphore::const_new(16);
const ALGORITHMS: [Algorithm; 4] =
    [Algorithm::Md5, Algorithm::Sha1, Algorithm::Sha256, Algorithm::Sha512];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Algorithm {
    Md5,
    Sha1,
    Sha256,
    Sha512,
}

#[derive(Clone)]
enum Hasher {
    Md5(Md5),
    Sha(Context),
}

impl Hasher {
    fn new(algorithm: Algorithm) -> Self {
        match algorithm {
            Algorithm::Md5 => Self::Md5(Md5::new()),
            Algorithm::Sha1 => {
                Self::Sha(Context::new(&aws_lc_rs::digest::SHA1_FOR_LEGACY_USE_ONLY))
            }
            Algorithm::Sha256 => Self::Sha(Context::new(&SHA256)),
            Algorithm::Sha512 => Self::Sha(Context::new(&SHA512)),
        }
    }

    fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Md5(hasher) => hasher.update(bytes),
            Self::Sha(hasher) => hasher.update(bytes),
        }
    }

    fn gives(&self, digest: &[u8]) -> bool {
        match self {
            Self::Md5(hasher) => hasher.clone().finalize()[..] == *digest,
            Self::Sha(hasher) => hasher.clone().finish().as_ref() == digest,
        }
    }
}

struct Claim {
    field: &'static str,
    algorithm: Algorithm,
    digest: Vec<u8>,
}

/// Algorithms that it does not know are passed over, as RFC 9530 allows.
fn claims(fields: &HeaderMap) -> Result<Vec<Claim>, Fault> {
    let mut claims = Vec::new();
    let mut add = |field: &'static str, algorithm: Algorithm, encoded: Option<&str>| {
        let digest = encoded.and_then(|encoded| BASE64_STANDARD.decode(encoded).ok());
        let digest = digest.ok_or_else(|| {
            Fault::bad_request(format!("{field} is malformed; a digest is in base64"))
        })?;
        claims.push(Claim { field, algorithm, digest });
        Ok::<_, Fault>(())
    };
    for value in fields.get_all("content-md5") {
        add("Content-MD5", Algorithm::Md5, value.to_str().ok())?;
    }
    for value in fields.get_all("upload-checksum") {
        let (name, digest) = value.to_str().unwrap_or_default().split_once(' ').unwrap_or_default();
        let known = [
            ("md5", Algorithm::Md5),
            ("sha1", Algorithm::Sha1),
            ("sha256", Algorithm::Sha256),
            ("sha512", Algorithm::Sha512),
        ];
        let algorithm = known.into_iter().find(|it| it.0 == name).ok_or_else(|| {
            Fault::bad_request("an Upload-Checksum is of sha1, md5, sha256 or sha512")
        })?;
        add("Upload-Checksum", algorithm.1, Some(digest))?;
    }
    for value in fields.get_all("content-digest") {
        for member in String::from_utf8_lossy(value.as_bytes()).split(',') {
            let (name, digest) = member.trim().split_once('=').unwrap_or((member.trim(), ""));
            let algorithm = match &*name.to_ascii_lowercase() {
                "sha-256" => Algorithm::Sha256,
                "sha-512" => Algorithm::Sha512,
                "md5" => Algorithm::Md5,
                _ => continue,
            };
            let encoded = digest.strip_prefix(':').and_then(|it| Some(it.split_once(':')?.0));
            add("Content-Digest", algorithm, encoded)?;
        }
    }
    Ok(claims)
}

/// What lets a short body be checked against a trailer that comes unannounced.
enum Precaution {
    /// A copy, since each piece that arrived would keep the connection's whole buffer.
    Held {
        body: Vec<u8>,
        _place: SemaphorePermit<'static>,
    },
    Hashed {
        hashers: Vec<(Algorithm, Hasher)>,
        bytes: usize,
    },
}

impl Precaution {
    fn new() -> Self {
        match HOLDERS.try_acquire() {
            Ok(place) => Self::Held { body: Vec::new(), _place: place },
            Err(_) => Self::Hashed {
                hashers: ALGORITHMS.map(|it| (it, Hasher::new(it))).into(),
                bytes: 0,
            },
        }
    }

    fn bytes(&self) -> usize {
        match self {
            Self::Held { body, .. } => body.len(),
            Self::Hashed { bytes, .. } => *bytes,
        }
    }

    fn update(&mut self, chunk: &[u8]) {
        match self {
            Self::Held { body, .. } => body.extend_from_slice(chunk),
            Self::Hashed { hashers, bytes } => {
                for (_, hasher) in hashers.iter_mut() {
                    hasher.update(chunk);
                }
                *bytes += chunk.len();
            }
        }
    }

    fn hasher(&self, algorithm: Algorithm) -> Option<Hasher> {
        match self {
            Self::Held { body, .. } => {
                let mut hasher = Hasher::new(algorithm);
                hasher.update(body);
                Some(hasher)
            }
            Self::Hashed { hashers, .. } => {
                hashers.iter().find(|(of, _)| *of == algorithm).map(|(_, hasher)| hasher.clone())
            }
        }
    }
}

pub struct Digests {
    claims: Vec<Claim>,
    hashers: Vec<(Algorithm, Hasher)>,
    /// Present while a chunked body is short.
    precaution: Option<Precaution>,
}

impl Digests {
    pub fn new(headers: &HeaderMap, is_chunked: bool) -> Result<Self, Fault> {
        let claims = claims(headers)?;
        let announces = |field: &str| {
            let lists = headers.get_all(TRAILER).into_iter().filter_map(|it| it.to_str().ok());
            lists.flat_map(|list| list.split(',')).any(|it| it.trim().eq_ignore_ascii_case(field))
        };
        // A trailer does not say beforehand which algorithm it will use.
        let is_needed = |algorithm: &Algorithm| {
            claims.iter().any(|claim| claim.algorithm == *algorithm)
                || *algorithm != Algorithm::Sha1 && announces("content-digest")
                || *algorithm == Algorithm::Md5 && announces("content-md5")
        };
        let hashers =
            ALGORITHMS.into_iter().filter(is_needed).map(|it| (it, Hasher::new(it))).collect();
        Ok(Self { claims, hashers, precaution: is_chunked.then(Precaution::new) })
    }

    pub fn update(&mut self, chunk: &[u8]) {
        for (_, hasher) in &mut self.hashers {
            hasher.update(chunk);
        }
        self.precaution.take_if(|it| it.bytes() + chunk.len() > HELD_BYTES_MAX);
        if let Some(precaution) = &mut self.precaution {
            precaution.update(chunk);
        }
    }

    pub fn add_trailers(&mut self, trailers: &HeaderMap) -> Result<(), Fault> {
        for claim in claims(trailers)? {
            if self.hashers.iter().all(|(algorithm, _)| *algorithm != claim.algorithm) {
                let hasher = self.precaution.as_ref().and_then(|it| it.hasher(claim.algorithm));
                let hasher = hasher.ok_or_else(|| {
                    Fault::bad_request(format!(
                        "the trailer cannot be verified, so nothing was stored; send the header \
                         Trailer: {}",
                        claim.field
                    ))
                })?;
                self.hashers.push((claim.algorithm, hasher));
            }
            self.claims.push(claim);
        }
        Ok(())
    }

    /// Call it once the body has ended.
    pub fn verify(&self) -> Result<(), Fault> {
        let is_true = |claim: &Claim| {
            self.hashers.iter().any(|(of, it)| *of == claim.algorithm && it.gives(&claim.digest))
        };
        self.claims.iter().find(|claim| !is_true(claim)).map_or(
            Ok(()),
            |Claim { field, .. }| {
                let detail = format!("the body does not match its {field}, so nothing was stored");
                Err(Fault::new(Code::DigestMismatch, detail))
            },
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unannounced_trailer_is_verified_however_many_bodies_are_arriving() {
        let mut trailers = HeaderMap::new();
        trailers.insert("content-md5", "XUFAKrxLKna5cZ2REBfFkg==".parse().unwrap());
        let mut all =
            Vec::from_iter((0..40).map(|_| Digests::new(&HeaderMap::new(), true).unwrap()));
        assert!(matches!(all[39].precaution, Some(Precaution::Hashed { .. })));
        for (at, digests) in all.iter_mut().enumerate() {
            let is_true = at % 2 == 0;
            digests.update(if is_true { b"hel" } else { b"jel" });
            digests.update(b"lo");
            digests.add_trailers(&trailers).unwrap();
            assert_eq!(digests.verify().is_ok(), is_true);
        }
    }
}
