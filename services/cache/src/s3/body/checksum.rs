//! The checksums that a client can ask for, of one body or of an object's parts.

use aws_lc_rs::digest::{Context, SHA1_FOR_LEGACY_USE_ONLY, SHA256};
use base64::prelude::{BASE64_STANDARD, Engine};
use crc_fast::{CrcAlgorithm, checksum_combine};
use hayloft_common::model::s3::{Algorithm, ObjectChecksum, PartRow};

use crate::s3::error::{Code, Result};

pub const ALGORITHMS: [Algorithm; 5] =
    [Algorithm::Crc32, Algorithm::Crc32c, Algorithm::Crc64Nvme, Algorithm::Sha1, Algorithm::Sha256];

/// What an algorithm is called in each place.
pub struct Names {
    pub plain: &'static str,
    pub header: &'static str,
    pub element: &'static str,
}

pub fn names(algorithm: Algorithm) -> Names {
    let (plain, header, element) = match algorithm {
        Algorithm::Crc32 => ("CRC32", "x-amz-checksum-crc32", "ChecksumCRC32"),
        Algorithm::Crc32c => ("CRC32C", "x-amz-checksum-crc32c", "ChecksumCRC32C"),
        Algorithm::Crc64Nvme => ("CRC64NVME", "x-amz-checksum-crc64nvme", "ChecksumCRC64NVME"),
        Algorithm::Sha1 => ("SHA1", "x-amz-checksum-sha1", "ChecksumSHA1"),
        Algorithm::Sha256 => ("SHA256", "x-amz-checksum-sha256", "ChecksumSHA256"),
    };
    Names { plain, header, element }
}

pub fn algorithm_named(name: &str) -> Result<Algorithm> {
    let found = ALGORITHMS.into_iter().find(|&it| names(it).plain.eq_ignore_ascii_case(name));
    found.ok_or_else(|| {
        Code::InvalidRequest.because("a checksum is CRC32, CRC32C, CRC64NVME, SHA1 or SHA256")
    })
}

pub fn checksum_type(checksum: &ObjectChecksum) -> &'static str {
    type_name(!checksum.value.contains('-'))
}

pub fn type_name(is_whole: bool) -> &'static str {
    if is_whole { "FULL_OBJECT" } else { "COMPOSITE" }
}

/// With its length in bytes.
pub fn crc(algorithm: Algorithm) -> Option<(CrcAlgorithm, usize)> {
    match algorithm {
        Algorithm::Crc32 => Some((CrcAlgorithm::Crc32IsoHdlc, 4)),
        Algorithm::Crc32c => Some((CrcAlgorithm::Crc32Iscsi, 4)),
        Algorithm::Crc64Nvme => Some((CrcAlgorithm::Crc64Nvme, 8)),
        Algorithm::Sha1 | Algorithm::Sha256 => None,
    }
}

fn encode_crc(value: u64, bytes: usize) -> String {
    BASE64_STANDARD.encode(&value.to_be_bytes()[8 - bytes..])
}

enum State {
    Crc(Box<crc_fast::Digest>, usize),
    Sha(Context),
}

pub struct Hasher(Algorithm, State);

impl Hasher {
    pub fn new(algorithm: Algorithm) -> Self {
        Self(
            algorithm,
            match crc(algorithm) {
                Some((crc, bytes)) => State::Crc(crc_fast::Digest::new(crc).into(), bytes),
                None => State::Sha(Context::new(if algorithm == Algorithm::Sha1 {
                    &SHA1_FOR_LEGACY_USE_ONLY
                } else {
                    &SHA256
                })),
            },
        )
    }

    pub fn update(&mut self, bytes: &[u8]) {
        match &mut self.1 {
            State::Crc(crc, _) => crc.update(bytes),
            State::Sha(sha) => sha.update(bytes),
        }
    }

    pub fn finish(self) -> ObjectChecksum {
        let value = match self.1 {
            State::Crc(crc, bytes) => encode_crc(crc.finalize(), bytes),
            State::Sha(sha) => BASE64_STANDARD.encode(sha.finish()),
        };
        ObjectChecksum { algorithm: self.0, value }
    }
}

/// `None` if a part has no checksum of that algorithm.
pub fn of_parts(algorithm: Algorithm, is_whole: bool, parts: &[PartRow]) -> Option<ObjectChecksum> {
    let raw = |part: &PartRow| {
        BASE64_STANDARD
            .decode(&part.checksum.as_ref().filter(|it| it.algorithm == algorithm)?.value)
            .ok()
    };
    if let Some((crc, bytes)) = crc(algorithm).filter(|_| is_whole) {
        let number = |raw: Vec<u8>| raw.into_iter().fold(0, |sum, byte| sum << 8 | u64::from(byte));
        let whole = parts.iter().try_fold(0, |sum, part| {
            Some(checksum_combine(crc, sum, number(raw(part)?), part.bytes))
        })?;
        return Some(ObjectChecksum { algorithm, value: encode_crc(whole, bytes) });
    }
    let mut hasher = Hasher::new(algorithm);
    parts.iter().try_for_each(|part| raw(part).map(|raw| hasher.update(&raw)))?;
    Some(ObjectChecksum { algorithm, value: format!("{}-{}", hasher.finish().value, parts.len()) })
}
