//! Certificates: a listener's own, and those that a client trusts. Whatever reads a file blocks.

mod verifier;
mod x509;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::RwLock;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, ServerConfig};

pub use self::verifier::{Authorities, Check, Verifier};
use crate::model::fault::Fault;

fn unusable(path: &Path, error: impl std::fmt::Display) -> Fault {
    Fault::bad_request(format!("cannot use {}: {error}", path.display()))
}

/// Every item of one kind in a PEM file. There must be one.
pub fn read_pem<T: PemObject>(path: &Path, kind: &str) -> Result<Vec<T>, Fault> {
    match T::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(items) if items.is_empty() => Err(unusable(path, format!("it has no PEM {kind}"))),
        outcome => outcome.map_err(|error| unusable(path, error)),
    }
}

pub fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Fault> {
    read_pem(path, "certificate")
}

/// A certificate chain, and the private key that belongs to it.
pub fn read_certified_key(chain: &Path, key: &Path) -> Result<CertifiedKey, Fault> {
    let certificates = read_certificates(chain)?;
    let private = read_pem::<PrivateKeyDer<'_>>(key, "private key without a passphrase")?.remove(0);
    let private = default_provider().key_provider.load_private_key(private);
    let private = private.map_err(|error| unusable(key, error))?;
    let public = x509::Parsed::new(&certificates[0]).and_then(|it| it.public_key());
    let public = public.map_err(|error| unusable(chain, error))?;
    if private.public_key().is_some_and(|own| own != public) {
        return Err(unusable(key, format!("it is not the key of {}", chain.display())));
    }
    Ok(CertifiedKey::new(certificates, private))
}

/// What a listener shows its clients.
#[derive(Debug)]
pub struct Identity {
    chain: PathBuf,
    key: PathBuf,
    current: RwLock<Arc<CertifiedKey>>,
}

impl Identity {
    pub fn from_files(chain: &Path, key: &Path) -> Result<Self, Fault> {
        let current = RwLock::new(read_certified_key(chain, key)?.into());
        Ok(Self { chain: chain.to_owned(), key: key.to_owned(), current })
    }

    /// Reads the files again, for new connections. After an error it is as it was.
    pub fn reload(&self) -> Result<(), Fault> {
        let renewed = read_certified_key(&self.chain, &self.key)?;
        *self.current.write() = renewed.into();
        Ok(())
    }

    pub fn server_config(self: Arc<Self>) -> Arc<ServerConfig> {
        let mut config = ServerConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()
            .expect("the provider has the default versions")
            .with_no_client_auth()
            .with_cert_resolver(self);
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        config.into()
    }
}

impl ResolvesServerCert for Identity {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current.read().clone())
    }
}

/// The authorities that a client trusts. By default, the system's.
#[derive(Clone, Default)]
pub struct Trust(Option<(PathBuf, Arc<Verifier>)>);

impl Trust {
    /// Only those in a PEM file, which may also hold servers' own, self-signed certificates.
    pub fn from_file(path: &Path) -> Result<Self, Fault> {
        Ok(Self(Some((path.to_owned(), Verifier::new(Self::read(path)?).into()))))
    }

    fn read(path: &Path) -> Result<Check, Fault> {
        let authorities = Authorities::new(read_certificates(path)?, Vec::new());
        authorities.map(Check::IssuerAndName).map_err(|error| unusable(path, error))
    }

    /// Reads the file again, for the new connections of every client made with this. Blocks.
    /// After an error it is as it was.
    pub fn reload(&self) -> Result<(), Fault> {
        if let Some((path, verifier)) = &self.0 {
            verifier.replace(Self::read(path)?);
        }
        Ok(())
    }

    /// For HTTP/1.1. There is none for the system's authorities.
    pub(crate) fn client_config(&self) -> Option<ClientConfig> {
        let mut config = ClientConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()
            .expect("the provider has the default versions")
            .dangerous()
            .with_custom_certificate_verifier(self.0.as_ref()?.1.clone())
            .with_no_client_auth();
        config.alpn_protocols = vec![b"http/1.1".to_vec()];
        // A resumed session would skip the check against authorities that have changed since.
        config.resumption = rustls::client::Resumption::disabled();
        Some(config)
    }
}
