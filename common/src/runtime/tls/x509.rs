//! What rustls does not read of a certificate: its common name, and all of one of version 1.

use std::net::IpAddr;

use rustls::pki_types::{
    CertificateDer, ServerName, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer, UnixTime,
};
use rustls::{CertificateError, Error};
use x509_cert::der::oid::AssociatedOid;
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{BasicConstraints, NameConstraints, SubjectAltName};
use x509_cert::spki::AlgorithmIdentifierOwned;
use x509_cert::{Certificate, Version};

pub type Algorithms = [&'static dyn SignatureVerificationAlgorithm];

pub struct Parsed(Certificate);

fn malformed(_: x509_cert::der::Error) -> Error {
    CertificateError::BadEncoding.into()
}

/// rustls names an algorithm by the contents of its DER sequence.
fn is_algorithm(identifier: &AlgorithmIdentifierOwned, contents: &[u8]) -> bool {
    x509_cert::der::Any::encode_from(identifier).is_ok_and(|it| it.value() == contents)
}

/// A leading `*` stands for one label.
fn matches(pattern: &[u8], host: &str) -> bool {
    match (pattern.strip_prefix(b"*."), host.split_once('.')) {
        (Some(parent), Some((_, rest))) if host.parse::<IpAddr>().is_err() => {
            parent.eq_ignore_ascii_case(rest.as_bytes())
        }
        _ => pattern.eq_ignore_ascii_case(host.as_bytes()),
    }
}

impl Parsed {
    pub fn new(certificate: &CertificateDer<'_>) -> Result<Self, Error> {
        Certificate::from_der(certificate).map(Self).map_err(malformed)
    }

    pub fn is_version_1(&self) -> bool {
        self.0.tbs_certificate.version == Version::V1 && self.0.tbs_certificate.extensions.is_none()
    }

    pub fn public_key(&self) -> Result<SubjectPublicKeyInfoDer<'static>, Error> {
        self.0.tbs_certificate.subject_public_key_info.to_der().map(Into::into).map_err(malformed)
    }

    pub fn check_dates(&self, now: UnixTime) -> Result<(), Error> {
        let validity = self.0.tbs_certificate.validity;
        if now.as_secs() < validity.not_before.to_unix_duration().as_secs() {
            return Err(CertificateError::NotValidYet.into());
        }
        if now.as_secs() > validity.not_after.to_unix_duration().as_secs() {
            return Err(CertificateError::Expired.into());
        }
        Ok(())
    }

    pub fn limits_names(&self) -> bool {
        let mut extensions = self.0.tbs_certificate.extensions.iter().flatten();
        extensions.any(|it| it.extn_id == NameConstraints::OID)
    }

    pub fn is_named_as_issuer_of(&self, other: &Self) -> bool {
        self.0.tbs_certificate.subject == other.0.tbs_certificate.issuer
    }

    /// Whether this is an authority, and has signed `other`.
    pub fn has_issued(&self, other: &Self, algorithms: &Algorithms) -> bool {
        let constraints = self.0.tbs_certificate.get::<BasicConstraints>();
        let is_authority = self.is_version_1() || matches!(constraints, Ok(Some((_, it))) if it.ca);
        let mut fitting = algorithms.to_vec();
        fitting.retain(|it| is_algorithm(&other.0.signature_algorithm, &it.signature_alg_id()));
        let signed = other.0.tbs_certificate.to_der();
        is_authority
            && self.is_named_as_issuer_of(other)
            && signed.is_ok_and(|it| self.has_signed(&it, other.0.signature.raw_bytes(), &fitting))
    }

    pub fn has_signed(&self, message: &[u8], signature: &[u8], algorithms: &Algorithms) -> bool {
        let info = &self.0.tbs_certificate.subject_public_key_info;
        let key = info.subject_public_key.raw_bytes();
        algorithms.iter().any(|it| {
            is_algorithm(&info.algorithm, &it.public_key_alg_id())
                && it.verify_signature(key, message, signature).is_ok()
        })
    }

    /// By libpq's rule: the common name counts if no alternative name is of the host's kind.
    pub fn names(&self, host: &ServerName<'_>) -> bool {
        let Ok(alternatives) = self.0.tbs_certificate.get::<SubjectAltName>() else { return false };
        let is_address = matches!(host, ServerName::IpAddress(_));
        let host = host.to_str();
        let mut has_own_kind = false;
        for name in alternatives.into_iter().flat_map(|(_, names)| names.0) {
            match name {
                GeneralName::DnsName(name) if matches(name.as_bytes(), &host) => return true,
                GeneralName::DnsName(_) => has_own_kind |= !is_address,
                GeneralName::IpAddress(_) => has_own_kind |= is_address,
                _ => {}
            }
        }
        !has_own_kind && self.common_name().is_some_and(|name| matches(name, &host))
    }

    pub fn common_name(&self) -> Option<&[u8]> {
        let mut subject = self.0.tbs_certificate.subject.0.iter().flat_map(|it| it.0.iter());
        subject.find(|it| it.oid == COMMON_NAME).map(|it| it.value.value())
    }
}
