//! What a process shows others, and whom it trusts: the secret, a token, and certificates.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use hayloft_common::model::fault::Fault;
use hayloft_common::protocol::auth::Secret;
use hayloft_common::runtime::disk::{Existing, files};
use hayloft_common::runtime::jobs::{Job, Step, blocking};
use hayloft_common::runtime::tls::Trust;

pub const VARIABLE: &str = "HAYLOFT_SECRET";
pub const FILE_NAME: &str = "secret";
const TOKEN_VARIABLE: &str = "HAYLOFT_TOKEN";
const DEFAULT_PATH: &str = "./data/secret";
pub const RELOAD_INTERVAL: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct SecretSource {
    /// A file that holds the cluster's secret, in place of HAYLOFT_SECRET
    #[arg(long, value_name = "FILE", env = "HAYLOFT_SECRET_FILE")]
    pub secret_file: Option<PathBuf>,
    /// Trust only these authorities or self-signed certificates, in a PEM file, for https URLs
    #[arg(long, value_name = "FILE", env = "HAYLOFT_TLS_CA")]
    tls_ca: Option<PathBuf>,
}

impl SecretSource {
    pub fn trust(&self) -> Result<Trust> {
        Ok(self.tls_ca.as_deref().map(Trust::from_file).transpose()?.unwrap_or_default())
    }

    pub fn given(&self) -> Result<Option<Secret>> {
        self.secret_file
            .as_deref()
            .map_or_else(|| from_variable(VARIABLE), |path| from_file(path).map(Some))
    }

    pub fn required(&self) -> Result<Secret> {
        self.given()?.context(
            "this role needs the cluster's secret; set HAYLOFT_SECRET or give --secret-file",
        )
    }

    /// For a command, which beside a default `serve` needs no flag.
    pub fn token(&self) -> Result<Secret> {
        if self.secret_file.is_none()
            && let Some(token) = from_variable(TOKEN_VARIABLE)?
        {
            return Ok(token);
        }
        match self.given()? {
            Some(secret) => Ok(secret),
            None => from_file(DEFAULT_PATH.as_ref())
                .context("this command needs a token; set HAYLOFT_TOKEN or give --secret-file"),
        }
    }
}

fn from_variable(name: &str) -> Result<Option<Secret>> {
    let text = std::env::var_os(name).filter(|text| !text.is_empty());
    text.map(|text| {
        Secret::new(&text.to_string_lossy()).with_context(|| format!("cannot use {name}"))
    })
    .transpose()
}

pub fn is_usable(text: &str) -> bool {
    Secret::new(text).is_ok()
}

pub fn from_file(path: &Path) -> Result<Secret> {
    let read = || anyhow::Ok(Secret::new(&String::from_utf8_lossy(&files().read(path)?))?);
    read().with_context(|| format!("cannot use the secret in {}", path.display()))
}

/// The secret kept in a data folder, made on first use and for its owner alone.
pub fn kept_in(folder: &Path) -> Result<Secret> {
    let path = folder.join(FILE_NAME);
    if !files().exists(&path) {
        let line = format!("{}\n", Secret::random().expose());
        let saved = files().save(&path, line.as_bytes(), Existing::Refuse);
        saved.with_context(|| format!("cannot make {}", path.display()))?;
    }
    from_file(&path)
}

/// Reads the secret's file again each second, so that it can be changed with no restart.
pub struct Reload {
    pub path: PathBuf,
    pub secret: Secret,
}

impl Job for Reload {
    async fn step(&mut self) -> Result<Step, Fault> {
        let path = self.path.clone();
        let read = blocking(move || from_file(&path)).await?;
        let kept = |error: anyhow::Error| {
            Fault::unavailable(format!("keeping the secret as it was: {error:#}"))
        };
        if self.secret.replace(&read.map_err(kept)?) {
            tracing::info!("the secret has changed");
        }
        Ok(Step::Idle(RELOAD_INTERVAL))
    }
}
