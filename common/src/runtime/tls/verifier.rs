//! Checks a server's certificate. rustls's own check comes first. It refuses three things that
//! OpenSSL accepts, and that `openssl req` and `openssl x509` make unless told otherwise:
//!
//! | The certificate                       | Is accepted here if                                 |
//! |---------------------------------------|-----------------------------------------------------|
//! | Is self-signed, and so an authority's | It is itself among those trusted, and in date       |
//! | Is of version 1                       | A trusted authority signed it, and it is in date    |
//! | Names its host only in its subject    | No authority above it limits names                  |

use std::sync::Arc;

use parking_lot::RwLock;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::crypto::{
    WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature,
    verify_tls13_signature_with_raw_key,
};
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, ServerName, UnixTime};
use rustls::server::{ParsedCertificate, VerifierBuilderError};
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use super::x509::{Algorithms, Parsed};

#[derive(Debug)]
pub struct Authorities {
    certificates: Vec<CertificateDer<'static>>,
    strict: Arc<WebPkiServerVerifier>,
    has_revocations: bool,
}

impl Authorities {
    pub fn new(
        certificates: Vec<CertificateDer<'static>>,
        revocations: Vec<CertificateRevocationListDer<'static>>,
    ) -> Result<Self, VerifierBuilderError> {
        let mut roots = RootCertStore::empty();
        let has_revocations = !revocations.is_empty();
        roots.add_parsable_certificates(certificates.iter().cloned());
        let strict =
            WebPkiServerVerifier::builder_with_provider(roots.into(), default_provider().into());
        let strict = strict.with_crls(revocations).enforce_revocation_expiration().build()?;
        Ok(Self { certificates, strict, has_revocations })
    }

    fn parsed(&self) -> impl Iterator<Item = Parsed> {
        self.certificates.iter().filter_map(|it| Parsed::new(it).ok())
    }

    fn check_issuer(&self, shown: &Shown<'_>, algorithms: &Algorithms) -> Result<(), Error> {
        let Shown { leaf, intermediates, host, now } = *shown;
        let refusal = match self.strict.verify_server_cert(leaf, intermediates, host, &[], now) {
            // The name is checked last, once the chain has passed.
            Ok(_)
            | Err(Error::InvalidCertificate(
                CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. },
            )) => return Ok(()),
            // Only rustls reads revocation lists.
            Err(refusal) if self.has_revocations => return Err(refusal),
            Err(refusal) => refusal,
        };
        let parsed = Parsed::new(leaf)?;
        let is_trusted = self.certificates.iter().any(|it| it == leaf)
            || parsed.is_version_1()
                && self.parsed().any(|it| it.has_issued(&parsed, algorithms) && !it.limits_names());
        if is_trusted { parsed.check_dates(now) } else { Err(refusal) }
    }

    fn check_name(&self, shown: &Shown<'_>) -> Result<(), Error> {
        let strict = ParsedCertificate::try_from(shown.leaf);
        let Err(refusal) = strict.and_then(|it| verify_server_name(&it, shown.host)) else {
            return Ok(());
        };
        let chain = [shown.leaf].into_iter().chain(shown.intermediates).map(Parsed::new);
        let chain: Vec<Parsed> = chain.collect::<Result<_, _>>()?;
        let limits = |root: Parsed| {
            root.limits_names() && chain.iter().any(|it| root.is_named_as_issuer_of(it))
        };
        let is_limited = chain.iter().any(Parsed::limits_names) || self.parsed().any(limits);
        if chain[0].names(shown.host) && !is_limited {
            Ok(())
        } else if chain[0].is_version_1() {
            let name = chain[0].common_name().map(|it| String::from_utf8_lossy(it).into_owned());
            let expected = shown.host.to_owned();
            let presented = name.into_iter().collect();
            Err(CertificateError::NotValidForNameContext { expected, presented }.into())
        } else {
            Err(refusal)
        }
    }
}

/// What a server has shown, to whom and when.
struct Shown<'a> {
    leaf: &'a CertificateDer<'a>,
    intermediates: &'a [CertificateDer<'a>],
    host: &'a ServerName<'a>,
    now: UnixTime,
}

#[derive(Debug)]
pub enum Check {
    /// Encrypts, and does not ask who the server is.
    Nothing,
    Issuer(Authorities),
    IssuerAndName(Authorities),
}

#[derive(Debug)]
pub struct Verifier {
    check: RwLock<Check>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    pub fn new(check: Check) -> Self {
        let algorithms = default_provider().signature_verification_algorithms;
        Self { check: RwLock::new(check), algorithms }
    }

    pub(super) fn replace(&self, check: Check) {
        *self.check.write() = check;
    }
}

fn version_1(certificate: &CertificateDer<'_>) -> Option<Parsed> {
    Parsed::new(certificate).ok().filter(Parsed::is_version_1)
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let shown = Shown { leaf, intermediates, host, now };
        let check = self.check.read();
        if let Check::Issuer(authorities) | Check::IssuerAndName(authorities) = &*check {
            authorities.check_issuer(&shown, self.algorithms.all)?;
        }
        if let Check::IssuerAndName(authorities) = &*check {
            authorities.check_name(&shown)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let Some(old) = version_1(certificate) else {
            return verify_tls12_signature(message, certificate, signed, &self.algorithms);
        };
        let scheme = self.algorithms.mapping.iter().find(|(it, _)| *it == signed.scheme);
        scheme
            .filter(|(_, algorithms)| old.has_signed(message, signed.signature(), algorithms))
            .map(|_| HandshakeSignatureValid::assertion())
            .ok_or(CertificateError::BadSignature.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let Some(old) = version_1(certificate) else {
            return verify_tls13_signature(message, certificate, signed, &self.algorithms);
        };
        verify_tls13_signature_with_raw_key(message, &old.public_key()?, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
