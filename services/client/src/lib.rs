//! The Rust client of Hayloft's public and admin APIs.
//!
//! ```no_run
//! use hayloft_client::{Client, Target, UploadOptions};
//!
//! # async fn example(jpeg: Vec<u8>) -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::new("http://127.0.0.1:8080")?.with_token("the cluster's secret");
//! let key = "albums/7/cat.jpg".parse()?;
//! let photo = client.put(&key, jpeg, &UploadOptions::default()).await?;
//! let bytes = client.get(&Target::Key(key, photo.cookie)).await?.bytes().await?;
//! # Ok(())
//! # }
//! ```

mod admin;
mod endpoint;
mod form;
mod photos;
mod progress;

pub use admin::Admin;
pub use endpoint::Error;
pub use hayloft_common::model::fault::{Code, Fault};
pub use hayloft_common::model::ids::{
    Address, Cookie, NeedleId, NodeId, StripeId, TokenId, VolumeId,
};
pub use hayloft_common::model::key::Key;
pub use hayloft_common::protocol::api::{
    BucketInfo, BucketNames, Buckets, Health, Limits, ListedObject, LostItem, LostItems, NewS3Key,
    NewToken, NodeInfo, NodeJob, Nodes, ObjectName, ObjectPage, Page, ParityInfo, Photo, Problem,
    ReplicaInfo, Role, S3KeyInfo, S3KeyRequest, S3Keys, SignedUrl, Status, StripeInfo, Stripes,
    TokenInfo, TokenRequest, TokenRole, Tokens, Traffic, TrashTotal, TrashedPhoto, VolumeInfo,
    VolumeKeys, VolumeState, Volumes,
};
pub use hayloft_common::runtime::jobs::JobStatus;
pub use hayloft_common::runtime::tls::Trust;
pub use photos::{Client, Download, OwnSize, Target, UploadOptions};
pub use reqwest::Body;
