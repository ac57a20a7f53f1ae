//! The flags by which a command reaches the admin API.

use anyhow::{Context, Result};
use hayloft_client::Admin;

use crate::output::{Format, say};
use crate::secret::SecretSource;

#[derive(clap::Args)]
pub struct Access {
    /// The admin API
    #[arg(
        long,
        value_name = "URL",
        env = "HAYLOFT_ADMIN_URL",
        default_value = "http://127.0.0.1:8090"
    )]
    pub admin_url: String,
    #[command(flatten)]
    pub secret: SecretSource,
    #[command(flatten)]
    pub format: Format,
}

impl Access {
    pub fn admin(&self) -> Result<Admin> {
        let admin = Admin::new(&self.admin_url, self.secret.token()?.expose().to_string());
        Ok(admin.context("cannot use --admin-url")?.trusting(&self.secret.trust()?)?)
    }

    pub fn confirm(&self, text: &str) -> Result<()> {
        if self.format.json { say("{}") } else { say(text) }
    }
}
