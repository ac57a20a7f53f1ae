//! `hayloft login`, `hayloft token` and `hayloft limits`.

use anyhow::Result;
use hayloft_client::{Fault, TokenId, TokenInfo, TokenRequest, TokenRole};
use hayloft_common::model::units::ByteSize;

use super::access::Access;
use super::prefix::native;
use crate::output::table;
use crate::shared_flags::rate;

#[derive(clap::Subcommand)]
pub enum Token {
    /// Make a token, and print it this once
    Create {
        /// What it is for
        #[arg(default_value = "", hide_default_value = true)]
        name: String,
        #[arg(long, default_value = "write", value_parser = ["metrics", "read", "write", "admin"])]
        role: String,
        /// Only keys that start with this
        #[arg(long, value_name = "TEXT", value_parser = native::<String>)]
        prefix: Option<String>,
        /// Requests a second, at each process
        #[arg(long, value_name = "N")]
        rate: Option<u32>,
        /// How long it works, such as 30d
        #[arg(long, value_name = "TIME", alias = "ttl")]
        lifetime: Option<String>,
        #[command(flatten)]
        access: Access,
    },
    /// List the tokens
    List(Access),
    /// End a token
    Revoke {
        id: TokenId,
        #[command(flatten)]
        access: Access,
    },
}

impl Token {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::Create { name, role, prefix, rate, lifetime, access } => {
                let role: TokenRole = serde_json::from_value(role.into())?;
                let made = access
                    .admin()?
                    .create_token(&TokenRequest { role, name, prefix, rate, lifetime })
                    .await?;
                access.format.show(&made, |made| made.token.clone())
            }
            Self::List(access) => access.format.show(&access.admin()?.tokens().await?, |list| {
                table(
                    ["ID", "NAME", "ROLE", "PREFIX", "RATE", "EXPIRES"],
                    list.tokens.iter().cloned().map(row),
                )
            }),
            Self::Revoke { id, access } => {
                access.admin()?.revoke_token(id).await?;
                access.confirm(&format!("Token {id} is revoked"))
            }
        }
    }
}

fn row(TokenInfo { id, name, role, prefix, rate, expires, .. }: TokenInfo) -> [String; 6] {
    let role = format!("{role:?}").to_lowercase();
    let rate = rate.map(|rate| format!("{rate}/s"));
    [
        id.to_string(),
        name,
        role,
        prefix.unwrap_or_default(),
        rate.unwrap_or_default(),
        expires.unwrap_or_default(),
    ]
}

/// Missing for each Store's own flag.
#[derive(Clone, Copy)]
struct Limit(Option<u64>);

fn limit(text: &str) -> Result<Limit, Fault> {
    if text == "default" { Ok(Limit(None)) } else { rate(text).map(|rate| Limit(Some(rate.0))) }
}

#[derive(clap::Args)]
#[command(
    after_help = "Each is a size a second on each disk, or `default` for each Store's own flag."
)]
pub struct Limits {
    #[arg(long, value_name = "SIZE", value_parser = limit)]
    compact: Option<Limit>,
    #[arg(long, value_name = "SIZE", value_parser = limit)]
    scrub: Option<Limit>,
    #[arg(long, value_name = "SIZE", value_parser = limit)]
    copy: Option<Limit>,
    #[command(flatten)]
    access: Access,
}

impl Limits {
    pub async fn run(self) -> Result<()> {
        let admin = self.access.admin()?;
        let before = admin.limits().await?;
        let pick = |given: Option<Limit>, known: Option<u64>| given.map_or(known, |given| given.0);
        let compact = pick(self.compact, before.compact);
        let scrub = pick(self.scrub, before.scrub);
        let copy = pick(self.copy, before.copy);
        let limits = hayloft_client::Limits { compact, scrub, copy };
        if limits != before {
            admin.set_limits(limits).await?;
        }
        self.access.format.show(&limits, |_| {
            let row = |(job, limit): (&str, Option<u64>)| {
                [job.into(), limit.map_or("default".into(), |it| format!("{}/s", ByteSize(it)))]
            };
            table(
                ["JOB", "LIMIT"],
                [("compact", compact), ("scrub", scrub), ("copy", copy)].into_iter().map(row),
            )
        })
    }
}

#[derive(clap::Args)]
pub struct Login {
    #[command(flatten)]
    access: Access,
}

impl Login {
    pub async fn run(self) -> Result<()> {
        let link = self.access.admin()?.login_link().await?;
        self.access.format.show(&serde_json::json!({"link": link}), |_| link.clone())
    }
}
