//! The S3 listener's flags, and the key that `root` starts with.

use std::io;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use hayloft_cache::{Cache, S3Config, S3Front};
use hayloft_common::model::s3::ROOT;
use hayloft_common::protocol::access_log;
use hayloft_common::protocol::buckets::AccessKey;
use hayloft_common::runtime::disk::{Existing, files};
use ipnet::IpNet;
use tokio_util::sync::CancellationToken;

use super::process::{Listener, ProcessFlags};
use crate::output::shell_word;

const VARIABLES: [&str; 2] = ["HAYLOFT_S3_ACCESS_KEY", "HAYLOFT_S3_SECRET_KEY"];
pub const FILE_NAME: &str = "s3-credentials";

#[derive(clap::Args)]
pub struct S3Flags {
    /// Where the S3 API listens. It is off without this
    #[arg(long, value_name = "ADDRESS", env = "HAYLOFT_S3_LISTEN")]
    s3_listen: Option<String>,
    /// Also take BUCKET.NAME as the host of an S3 request
    #[arg(long, value_name = "NAME", env = "HAYLOFT_S3_DOMAIN")]
    s3_domain: Option<String>,
    /// The region that S3 reports. A signature for any region is accepted
    #[arg(long, value_name = "NAME", env = "HAYLOFT_S3_REGION", default_value = "us-east-1")]
    s3_region: String,
    /// A proxy, or a network of them, whose X-Forwarded-For and X-Forwarded-Proto bucket policies believe
    #[arg(long, value_name = "ADDRESS", env = "HAYLOFT_S3_TRUSTED_PROXY", value_delimiter = ',', value_parser = network)]
    s3_trusted_proxy: Vec<IpNet>,
}

fn network(text: &str) -> Result<IpNet, &'static str> {
    text.parse()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
        .map_err(|_| "it is an IP address, or a network such as 10.0.0.0/8")
}

pub struct S3Listener {
    pub listener: Listener,
    config: S3Config,
    credentials: Option<PathBuf>,
}

fn given_key() -> Result<Option<AccessKey>> {
    match VARIABLES.map(|name| std::env::var(name).ok().filter(|it| !it.is_empty())) {
        [None, None] => Ok(None),
        [Some(id), Some(secret)] => Ok(Some(AccessKey::new(ROOT.into(), Some(id), Some(secret))?)),
        _ => anyhow::bail!("{} go together", VARIABLES.join(" and ")),
    }
}

/// The key in a file of AWS's format, which is made if it is not there.
fn kept_key(path: &Path) -> Result<AccessKey> {
    match files().read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            let key = AccessKey::new(ROOT.into(), None, None)?;
            let text = format!(
                "[default]\naws_access_key_id = {}\naws_secret_access_key = {}\n",
                key.id, key.secret
            );
            files().save(path, text.as_bytes(), Existing::Replace)?;
            Ok(key)
        }
        content => key_in(str::from_utf8(&content?)?),
    }
}

pub fn has_key(text: &str) -> bool {
    key_in(text).is_ok()
}

fn key_in(text: &str) -> Result<AccessKey> {
    let value = |name: &str| {
        let found = text
            .lines()
            .filter_map(|line| line.split_once('='))
            .find(|(key, _)| key.trim() == name);
        found
            .map(|(_, value)| Some(value.trim().to_owned()))
            .with_context(|| format!("it has no {name}; delete it to get a new key"))
    };
    Ok(AccessKey::new(ROOT.into(), value("aws_access_key_id")?, value("aws_secret_access_key")?)?)
}

impl S3Flags {
    /// `data` is the folder of `serve`, which also holds the Directory.
    pub async fn listen(
        &self,
        process: &ProcessFlags,
        data: Option<&Path>,
    ) -> Result<Option<S3Listener>> {
        let Some(address) = &self.s3_listen else { return Ok(None) };
        let mut listener = process.listen(address, "--s3-listen").await?;
        listener.settings.access_log = listener.settings.access_log.and(Some(access_log::whole));
        let given = given_key()?;
        let credentials = data
            .filter(|_| given.is_none())
            .map(|data| std::path::absolute(data.join(FILE_NAME)))
            .transpose()?;
        let kept = credentials
            .as_ref()
            .map(|path| kept_key(path).with_context(|| format!("cannot use {}", path.display())))
            .transpose()?;
        let config = S3Config {
            domain: self.s3_domain.as_ref().map(|it| it.trim_matches('.').to_ascii_lowercase()),
            region: self.s3_region.clone(),
            root_key: given.or(kept),
            trusted_proxies: self.s3_trusted_proxy.clone(),
            has_tls: listener.settings.tls.is_some(),
            is_directory_local: data.is_some(),
        };
        Ok(Some(S3Listener { listener, config, credentials }))
    }
}

impl S3Listener {
    pub fn greeting(&self) -> String {
        let url = self.listener.url();
        let [id, secret] = VARIABLES;
        let keys = match &self.credentials {
            Some(path) => {
                format!("AWS_SHARED_CREDENTIALS_FILE={}", shell_word(&path.to_string_lossy()))
            }
            None => format!("AWS_ACCESS_KEY_ID=${id} AWS_SECRET_ACCESS_KEY=${secret}"),
        };
        format!(
            "S3 is at {url}. Make a bucket and upload to it:\n  export {keys}\n  aws --endpoint-url {url} s3 mb s3://album\n  \
             echo hello | aws --endpoint-url {url} s3 cp - s3://album/hello\n"
        )
    }

    pub async fn serve(this: Option<Self>, cache: &Cache, stop: &CancellationToken) {
        let Some(Self { listener, config, .. }) = this else { return };
        let front: S3Front = cache.s3(config);
        listener.serve(front, stop).await;
    }
}
