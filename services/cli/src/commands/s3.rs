//! `hayloft s3 key` and `hayloft s3 bucket`.

use anyhow::Result;
use hayloft_client::{BucketInfo, S3KeyInfo, S3KeyRequest};
use hayloft_common::model::units::ByteSize;

use super::access::Access;
use crate::output::table;

#[derive(clap::Subcommand)]
pub enum S3 {
    /// Make, list and revoke access keys
    #[command(subcommand)]
    Key(KeyCommand),
    /// List the buckets, and limit their size
    #[command(subcommand)]
    Bucket(BucketCommand),
}

#[derive(clap::Args)]
pub struct OneKey {
    access_key: String,
    #[command(flatten)]
    access: Access,
}

#[derive(clap::Subcommand)]
pub enum KeyCommand {
    /// Make a key, and its user if that is new. The secret is printed this once
    Create {
        user: String,
        /// Keep the access key that an application has
        #[arg(long, value_name = "ID")]
        access_key: Option<String>,
        /// Keep its secret key too
        #[arg(long, value_name = "SECRET")]
        secret_key: Option<String>,
        /// The only bucket that the key reaches
        #[arg(long, value_name = "NAME")]
        bucket: Option<String>,
        /// The key can only read and list
        #[arg(long)]
        read_only: bool,
        #[command(flatten)]
        access: Access,
    },
    /// List the keys
    List(Access),
    /// End a key
    Revoke(OneKey),
    /// Let a key work again after the catalog has been rebuilt
    Confirm(OneKey),
}

#[derive(clap::Subcommand)]
pub enum BucketCommand {
    /// List the buckets, and what each holds
    List(Access),
    /// Limit a bucket's bytes, old versions included
    Quota {
        name: String,
        /// Such as 500GiB. Left out, there is no limit
        size: Option<ByteSize>,
        #[command(flatten)]
        access: Access,
    },
}

fn key_row(
    S3KeyInfo { access_key, user, bucket, read_only, suspended, created, .. }: S3KeyInfo,
) -> [String; 5] {
    let may = if suspended {
        "nothing until confirmed"
    } else if read_only {
        "read"
    } else {
        "read and write"
    };
    [access_key, user, bucket.unwrap_or_default(), may.into(), created]
}

fn bucket_row(
    BucketInfo { name, owner, objects, bytes, quota_bytes, .. }: BucketInfo,
) -> [String; 5] {
    [
        name,
        owner,
        objects.to_string(),
        ByteSize(bytes).to_string(),
        quota_bytes.map(|it| ByteSize(it).to_string()).unwrap_or_default(),
    ]
}

impl S3 {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::Key(KeyCommand::Create {
                user,
                access_key,
                secret_key,
                bucket,
                read_only,
                access,
            }) => {
                let made = access
                    .admin()?
                    .create_s3_key(&S3KeyRequest {
                        user,
                        access_key,
                        secret_key,
                        bucket,
                        read_only,
                    })
                    .await?;
                access.format.show(&made, |made| {
                    format!(
                        "aws_access_key_id = {}\naws_secret_access_key = {}",
                        made.info.access_key, made.secret_key
                    )
                })
            }
            Self::Key(KeyCommand::List(access)) => {
                access.format.show(&access.admin()?.s3_keys().await?, |list| {
                    table(
                        ["ACCESS KEY", "USER", "BUCKET", "MAY", "CREATED"],
                        list.keys.iter().cloned().map(key_row),
                    )
                })
            }
            Self::Key(KeyCommand::Revoke(OneKey { access_key, access })) => {
                access.admin()?.revoke_s3_key(&access_key).await?;
                access.confirm(&format!("Key {access_key} is revoked"))
            }
            Self::Key(KeyCommand::Confirm(OneKey { access_key, access })) => {
                access.admin()?.confirm_s3_key(&access_key).await?;
                access.confirm(&format!("Key {access_key} works again"))
            }
            Self::Bucket(BucketCommand::List(access)) => {
                access.format.show(&access.admin()?.buckets().await?, |list| {
                    table(
                        ["NAME", "OWNER", "OBJECTS", "SIZE", "QUOTA"],
                        list.buckets.iter().cloned().map(bucket_row),
                    )
                })
            }
            Self::Bucket(BucketCommand::Quota { name, size, access }) => {
                access.admin()?.set_quota(&name, size.map(|it| it.0)).await?;
                access.confirm(&size.map_or_else(
                    || format!("{name} has no quota"),
                    |size| format!("{name} may hold {size}"),
                ))
            }
        }
    }
}
