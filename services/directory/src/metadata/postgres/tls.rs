//! libpq's TLS options.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;

use hayloft_common::runtime::tls::{
    Authorities, Check, Verifier, read_certificates, read_certified_key, read_pem,
};
use rustls::crypto::aws_lc_rs;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, SupportedProtocolVersion};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::options::{Options, in_home};

/// From the least protection to the most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

impl Mode {
    pub fn of(options: &Options) -> Result<Self, String> {
        let trusts_system = options.get("sslrootcert") == Some("system");
        let mode = match options.get("sslmode") {
            None if trusts_system => Self::VerifyFull,
            Some("disable") => Self::Disable,
            Some("allow") => Self::Allow,
            Some("prefer") | None => Self::Prefer,
            Some("require") => Self::Require,
            Some("verify-ca") => Self::VerifyCa,
            Some("verify-full") => Self::VerifyFull,
            Some(_) => {
                let modes = "disable, allow, prefer, require, verify-ca or verify-full";
                return Err(format!("sslmode is {modes}"));
            }
        };
        if trusts_system && mode != Self::VerifyFull {
            return Err("sslrootcert=system goes only with sslmode=verify-full".into());
        }
        if options.get("sslnegotiation") == Some("direct") && mode < Self::Require {
            return Err("sslnegotiation=direct needs sslmode=require or stricter".into());
        }
        Ok(mode)
    }

    /// What to try first, and what next if the server's rules turn that away.
    pub fn attempts(self) -> (SslMode, Option<SslMode>) {
        match self {
            Self::Disable => (SslMode::Disable, None),
            Self::Allow => (SslMode::Disable, Some(SslMode::Require)),
            Self::Prefer => (SslMode::Prefer, Some(SslMode::Disable)),
            Self::Require | Self::VerifyCa | Self::VerifyFull => (SslMode::Require, None),
        }
    }
}

/// Reads the files that the options name. Blocks.
pub fn connector(options: &Options, mode: Mode) -> Result<MakeRustlsConnect, String> {
    let builder = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into())
        .with_protocol_versions(&versions(options)?)
        .map_err(|_| "the options leave neither TLSv1.2 nor TLSv1.3")?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Verifier::new(check(options, mode)?)));
    let mut config = match client_certificate(options, mode)? {
        Some(own) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(own))),
        None => builder.with_no_client_auth(),
    };
    config.enable_sni = options.get("sslsni") != Some("0");
    config.alpn_protocols = vec![b"postgresql".to_vec()];
    Ok(MakeRustlsConnect::new(config))
}

/// A file that is named must be there. The one in the default place need not be.
fn file(options: &Options, name: &str, default: &str) -> Option<PathBuf> {
    let default = || in_home(".postgresql").map(|it| it.join(default)).filter(|it| it.exists());
    options.get(name).map(PathBuf::from).or_else(default)
}

fn check(options: &Options, mode: Mode) -> Result<Check, String> {
    let named = options.get("sslrootcert");
    if mode == Mode::Disable || mode < Mode::Require && named.is_none() {
        return Ok(Check::Nothing);
    }
    let roots = file(options, "sslrootcert", "root.crt").filter(|_| named != Some("system"));
    let certificates = match &roots {
        Some(path) => read_certificates(path).map_err(|fault| fault.detail)?,
        None if mode == Mode::Require => return Ok(Check::Nothing),
        None => rustls_native_certs::load_native_certs().certs,
    };
    let revocations = file(options, "sslcrl", "root.crl").map(|it| read_pem(&it, "CRL"));
    let revocations = revocations.transpose().map_err(|fault| fault.detail)?;
    let authorities = Authorities::new(certificates, revocations.unwrap_or_default())
        .map_err(|error| format!("cannot use sslrootcert or sslcrl: {error}"))?;
    // Anyone can get a certificate from the system's authorities, so the name must be checked.
    Ok(if mode == Mode::VerifyFull || roots.is_none() {
        Check::IssuerAndName(authorities)
    } else {
        Check::Issuer(authorities)
    })
}

fn client_certificate(options: &Options, mode: Mode) -> Result<Option<CertifiedKey>, String> {
    let is_wanted = mode != Mode::Disable && options.get("sslcertmode") != Some("disable");
    let Some(chain) = file(options, "sslcert", "postgresql.crt").filter(|_| is_wanted) else {
        return Ok(None);
    };
    let key = file(options, "sslkey", "postgresql.key")
        .ok_or_else(|| format!("{} has no private key; give sslkey", chain.display()))?;
    let is_exposed = std::fs::metadata(&key)
        .is_ok_and(|it| it.mode() & if it.uid() == 0 { 0o037 } else { 0o077 } != 0);
    if is_exposed {
        return Err(format!("{} must have mode 0600, or 0640 if root owns it", key.display()));
    }
    read_certified_key(&chain, &key).map(Some).map_err(|fault| fault.detail)
}

fn versions(options: &Options) -> Result<Vec<&'static SupportedProtocolVersion>, String> {
    let minor = |name: &str, default: &str| {
        let given = options.get(name).unwrap_or(default);
        let names = ["TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"];
        let found = names.iter().position(|it| it.eq_ignore_ascii_case(given));
        found.ok_or_else(|| format!("{name} is TLSv1.2 or TLSv1.3"))
    };
    let allowed = minor("ssl_min_protocol_version", "TLSv1.2")?
        ..=minor("ssl_max_protocol_version", "TLSv1.3")?;
    let versions = [(2, &TLS12), (3, &TLS13)].into_iter();
    Ok(versions.filter(|(minor, _)| allowed.contains(minor)).map(|(_, it)| it).collect())
}
