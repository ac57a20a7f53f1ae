//! A Cache's settings.

use std::time::Duration;

use hayloft_common::protocol::buckets::AccessKey;
use ipnet::IpNet;

use crate::images::Sizes;

#[derive(Clone, Debug)]
pub struct Config {
    /// Where clients reach this Cache.
    pub url: String,
    /// Whether links use the `Host` of each request, because `url` names no one address.
    pub links_follow_host: bool,
    pub memory_bytes: u64,
    pub admission: Admission,
    pub upload_bytes_max: u64,
    /// For the bodies of all uploads under way. Reads and rendering each have half as much of their own.
    pub upload_memory_bytes: u64,
    pub stall_timeout: Duration,
    /// How long a resumable upload may take.
    pub resume_within: Duration,
    pub sizes: Sizes,
    /// How long others may keep what is read by address.
    pub max_age: Duration,
    /// The sites whose scripts may call the API, or `*`.
    pub cors_origins: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct S3Config {
    /// Hosts of the form `bucket.domain` name a bucket.
    pub domain: Option<String>,
    pub region: String,
    /// A key for `root` that no catalog holds, so it works after a rebuild too.
    pub root_key: Option<AccessKey>,
    /// Those whose `X-Forwarded-For` and `X-Forwarded-Proto` are believed.
    pub trusted_proxies: Vec<IpNet>,
    pub has_tls: bool,
    /// With the Directory in this process, each request looks its key up afresh.
    pub is_directory_local: bool,
}

/// What the memory cache keeps, besides fresh uploads and rendered sizes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    /// Whatever is read.
    All,
    /// Only what a browser, and not a CDN, reads from a volume that takes uploads.
    Haystack,
}
