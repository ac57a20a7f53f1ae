//! The flags that say where the public API is.

use crate::secret::SecretSource;
use anyhow::{Context, Result};
use hayloft_client::Client;

#[derive(clap::Args)]
pub struct Front {
    /// The public API
    #[arg(long, env = "HAYLOFT_URL", default_value = "http://127.0.0.1:8080")]
    pub url: String,
    #[command(flatten)]
    pub secret: SecretSource,
}

impl Front {
    pub fn anonymous(&self) -> Result<Client> {
        Ok(Client::new(&self.url).context("cannot use --url")?.trusting(&self.secret.trust()?)?)
    }

    pub fn client(&self) -> Result<Client> {
        Ok(self.anonymous()?.with_token(self.secret.token()?.expose().to_string()))
    }
}
