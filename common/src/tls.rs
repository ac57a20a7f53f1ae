//! Certificates: a listener's own, and those that a client trusts.

use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::fault::Fault;

fn unusable(path: &Path, error: impl std::fmt::Display) -> Fault {
    Fault::bad_request(format!("cannot use {}: {error}", path.display()))
}

pub fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Fault> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(certificates) if certificates.is_empty() => {
            Err(unusable(path, "it has no PEM certificate"))
        }
        outcome => outcome.map_err(|error| unusable(path, error)),
    }
}

pub fn server_config(chain: &Path, key: &Path) -> Result<Arc<rustls::ServerConfig>, Fault> {
    let certificates = read_certificates(chain)?;
    let private = PrivateKeyDer::from_pem_file(key).map_err(|error| unusable(key, error))?;
    let builder = rustls::ServerConfig::builder_with_provider(
        rustls::crypto::aws_lc_rs::default_provider().into(),
    );
    let mut config = builder
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(certificates, private))
        .map_err(|error| unusable(key, error))?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(config.into())
}

/// The authorities that a client trusts. By default, the system's.
#[derive(Clone, Default)]
pub struct Trust(pub(crate) Vec<reqwest::Certificate>);

impl Trust {
    /// Only those in a PEM file.
    pub fn from_file(path: &Path) -> Result<Self, Fault> {
        let certificates =
            read_certificates(path)?.into_iter().map(|der| reqwest::Certificate::from_der(&der));
        certificates.collect::<Result<_, _>>().map(Self).map_err(|error| unusable(path, error))
    }
}
