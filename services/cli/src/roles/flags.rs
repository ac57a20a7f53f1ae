//! Each service's own flags, which `serve` shares with its separate role.

use std::path::PathBuf;

use std::time::Duration;

use clap::builder::RangedI64ValueParser;
use hayloft_cache::{Admission, Size, Sizes};
use hayloft_common::model::fault::Fault;
use hayloft_common::model::stripe::Erasure;
use hayloft_common::model::units::{ByteSize, GIB, MIB, parse_duration};
use hayloft_common::protocol::buckets;
use hayloft_common::protocol::directories::Directories;
use hayloft_common::protocol::directory::{self};
use hayloft_common::protocol::rpc::{Dialer, parse_base_url};
use hayloft_directory::ReplicationFlags;

use super::process::Listener;
use crate::shared_flags::{Database, interval, rate};

#[derive(clap::Args)]
pub struct DirectoryFlags {
    /// A volume is full at this size
    #[arg(long, value_name = "SIZE", env = "HAYLOFT_VOLUME_SIZE", default_value = "32GiB", value_parser = volume_size)]
    volume_size: ByteSize,
    /// How long a deleted photo can be restored; 0 for not at all
    #[arg(long, value_name = "TIME", env = "HAYLOFT_TRASH", default_value = "24h", value_parser = parse_duration)]
    trash: Duration,
    /// How often the catalog is compared with the volumes
    #[arg(long, value_name = "TIME", env = "HAYLOFT_SWEEP_INTERVAL", default_value = "1h", value_parser = interval)]
    sweep_interval: Duration,
    /// The fewest replicas in sync that may acknowledge a write. The cluster keeps the number [default: a majority]
    #[arg(long, value_name = "N", env = "HAYLOFT_MIN_REPLICAS", value_parser = replica_count())]
    min_replicas: Option<u8>,
    /// How long a Store may be away before its volumes are copied elsewhere
    #[arg(long, value_name = "TIME", env = "HAYLOFT_REPAIR_AFTER", default_value = "10m", value_parser = parse_duration)]
    repair_after: Duration,
    /// Keep warm volumes in stripes of K with M parity files, such as 4+2, which outlast any M losses. The cluster keeps the choice, and `off` turns stripes back into replicas [default: off]
    #[arg(long, value_name = "K+M", env = "HAYLOFT_ERASURE")]
    erasure: Option<Erasure>,
    /// How long a volume has been full before it is striped, or moved to a --warm-data disk
    #[arg(long, value_name = "TIME", env = "HAYLOFT_WARM_AFTER", default_value = "30d", value_parser = parse_duration)]
    warm_after: Duration,
    /// The longest that a purged photo's bytes stay in a stripe
    #[arg(long, value_name = "TIME", env = "HAYLOFT_ERASE_WITHIN", default_value = "30d", value_parser = parse_duration)]
    erase_within: Duration,
    #[command(flatten)]
    pub database: Database,
    /// The base URL of a CDN in front of the Caches, for links
    #[arg(long, value_name = "URL", env = "HAYLOFT_CDN_URL", value_parser = parse_base_url)]
    cdn_url: Option<String>,
    /// The share of links that lead to the CDN. The rest lead to the Caches
    #[arg(long, value_name = "PERCENT", env = "HAYLOFT_CDN_SHARE", default_value = "100")]
    #[arg(value_parser = clap::value_parser!(u8).range(0..=100))]
    cdn_share: u8,
}

impl DirectoryFlags {
    pub fn config(
        &self,
        replicas: Option<u8>,
        default_replicas: u8,
    ) -> anyhow::Result<hayloft_directory::Config> {
        if let Some(replicas) = replicas {
            anyhow::ensure!(
                self.min_replicas <= Some(replicas),
                "--min-replicas cannot be more than --replicas, which is {replicas}"
            );
        }
        Ok(hayloft_directory::Config {
            replication: ReplicationFlags {
                replicas,
                min_replicas: self.min_replicas,
                default_replicas,
                erasure: self.erasure,
                folders: None,
            },
            warm_after: self.warm_after,
            erase_within: self.erase_within,
            repair_after: self.repair_after,
            volume_bytes: self.volume_size.0,
            trash_time: self.trash,
            sweep_interval: self.sweep_interval,
            cdn: self.cdn_url.clone().map(|url| (url, self.cdn_share)),
            runs_apart: true,
            salvaged_cluster: None,
            present_folders: None,
        })
    }
}

pub fn replica_count() -> RangedI64ValueParser<u8> {
    clap::value_parser!(u8).range(1..=9)
}

fn origin(text: &str) -> Result<String, Fault> {
    match parse_base_url(text) {
        _ if text.trim() == "*" => Ok("*".to_owned()),
        Ok(origin) if origin.matches('/').count() == 2 => Ok(origin),
        _ => Err(Fault::bad_request("an origin has no path, such as https://example.com")),
    }
}

fn volume_size(text: &str) -> Result<ByteSize, Fault> {
    let size: ByteSize = text.parse()?;
    let is_sound = (MIB..=16_384 * GIB).contains(&size.0);
    is_sound.then_some(size).ok_or_else(|| Fault::bad_request("a volume holds from 1MiB to 16TiB"))
}

#[derive(clap::Args)]
pub struct StoreFlags {
    /// A folder on a slow, large disk, for volumes that are no longer written. Give one for each disk
    #[arg(long, value_name = "DIR", env = "HAYLOFT_WARM_DATA")]
    pub warm_data: Vec<PathBuf>,
    /// Stores in one rack are taken to fail together, so replicas go to different racks
    #[arg(
        long,
        value_name = "NAME",
        env = "HAYLOFT_RACK",
        default_value = "",
        hide_default_value = true
    )]
    rack: String,
    /// Compact a volume once this share of it is garbage
    #[arg(long, value_name = "PERCENT", env = "HAYLOFT_COMPACT_AT", default_value = "30")]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=100))]
    compact_at: u64,
    /// What compaction may read in a second, on each disk
    #[arg(long, value_name = "SIZE", env = "HAYLOFT_COMPACT_RATE", default_value = "32MiB", value_parser = rate)]
    compact_rate: ByteSize,
    /// How often every byte is read and checked
    #[arg(long, value_name = "TIME", env = "HAYLOFT_SCRUB_INTERVAL", default_value = "7d", value_parser = interval)]
    pub scrub_interval: Duration,
    /// What that check may read in a second, on each disk
    #[arg(long, value_name = "SIZE", env = "HAYLOFT_SCRUB_RATE", default_value = "32MiB", value_parser = rate)]
    scrub_rate: ByteSize,
    /// How often each replica is compared with its peers
    #[arg(long, value_name = "TIME", env = "HAYLOFT_COMPARE_INTERVAL", default_value = "1h", value_parser = interval)]
    compare_interval: Duration,
    /// What each disk may copy from other Stores in a second
    #[arg(long, value_name = "SIZE", env = "HAYLOFT_COPY_RATE", default_value = "64MiB", value_parser = rate)]
    copy_rate: ByteSize,
}

impl StoreFlags {
    pub fn config(&self, folders: Vec<PathBuf>, url: String) -> hayloft_store::Config {
        let folders = [folders, self.warm_data.clone()].concat();
        hayloft_store::Config {
            given_folders: folders.clone(),
            folders,
            warm_folders: self.warm_data.clone(),
            label: None,
            cluster: None,
            url,
            rack: self.rack.clone(),
            compact_at_percent: self.compact_at,
            compact_bytes_per_second: self.compact_rate.0,
            scrub_interval: self.scrub_interval,
            scrub_bytes_per_second: self.scrub_rate.0,
            compare_interval: self.compare_interval,
            copy_bytes_per_second: self.copy_rate.0,
            is_offline: false,
        }
    }
}

#[derive(clap::Args)]
pub struct CacheFlags {
    /// Where the public API listens
    #[arg(long, value_name = "ADDRESS", env = "HAYLOFT_LISTEN", default_value = "127.0.0.1:8080")]
    pub listen: String,
    /// The URL at which browsers reach the public API, for links
    #[arg(long, value_name = "URL", env = "HAYLOFT_ADVERTISE", value_parser = parse_base_url)]
    advertise: Option<String>,
    /// Memory for cached photos; 0 turns it off
    #[arg(long, value_name = "SIZE", env = "HAYLOFT_CACHE_SIZE", default_value = "256MiB")]
    cache_size: ByteSize,
    /// The largest upload
    #[arg(long, value_name = "SIZE", env = "HAYLOFT_MAX_UPLOAD", default_value = "16GiB")]
    max_upload: ByteSize,
    /// What the memory cache keeps: all that is read, or by Haystack's rule only what a browser reads from a writable volume
    #[arg(long, value_name = "POLICY", env = "HAYLOFT_CACHE_POLICY", default_value = "all", value_parser = ["all", "haystack"])]
    cache_policy: String,
    /// Memory for the bodies of uploads under way. Reads and rendering may each hold half as much again
    #[arg(long, value_name = "SIZE", env = "HAYLOFT_UPLOAD_MEMORY", default_value = "512MiB")]
    upload_memory: ByteSize,
    /// How long a resumable upload may take. After that its bytes are given up
    #[arg(long, value_name = "TIME", env = "HAYLOFT_RESUME_WITHIN", default_value = "24h", value_parser = interval)]
    resume_within: Duration,
    /// The sizes that a photo has, by longest edge. NAME=PIXELS:square is cut from the middle
    #[arg(long, value_name = "NAME=PIXELS", env = "HAYLOFT_PHOTO_SIZES", value_delimiter = ',')]
    #[arg(default_value = "thumb=160,small=480,medium=1080,large=2048")]
    photo_sizes: Vec<Size>,
    /// How long browsers and CDNs may keep what they read by address
    #[arg(long, value_name = "TIME", env = "HAYLOFT_MAX_AGE", default_value = "365d", value_parser = parse_duration)]
    max_age: Duration,
    /// A site whose scripts may call the public API, such as https://example.com, or *
    #[arg(long, value_name = "ORIGIN", env = "HAYLOFT_CORS_ORIGIN", value_delimiter = ',', value_parser = origin)]
    cors_origin: Vec<String>,
}

impl CacheFlags {
    pub fn config(&self, listener: &Listener) -> anyhow::Result<hayloft_cache::Config> {
        anyhow::ensure!(
            (32 * MIB..=1024 * GIB).contains(&self.upload_memory.0),
            "--upload-memory is from 32MiB to 1TiB"
        );
        anyhow::ensure!(self.max_upload.0 <= 1024 * GIB, "--max-upload is 1TiB at most");
        Ok(hayloft_cache::Config {
            url: self.advertise.clone().unwrap_or_else(|| listener.url()),
            links_follow_host: self.advertise.is_none() && listener.is_on_every_address(),
            memory_bytes: self.cache_size.0,
            upload_bytes_max: self.max_upload.0,
            admission: if self.cache_policy == "all" {
                Admission::All
            } else {
                Admission::Haystack
            },
            upload_memory_bytes: self.upload_memory.0,
            stall_timeout: listener.settings.stall_timeout,
            sizes: Sizes::new(self.photo_sizes.clone())?,
            max_age: self.max_age,
            resume_within: self.resume_within,
            cors_origins: self.cors_origin.clone(),
        })
    }
}

#[derive(clap::Args)]
pub struct DirectoryUrls {
    /// The Directory, or several that share one database
    #[arg(long, value_name = "URL", env = "HAYLOFT_DIRECTORY", required = true)]
    #[arg(value_delimiter = ',', value_parser = parse_base_url)]
    directory: Vec<String>,
}

impl DirectoryUrls {
    pub fn connect(&self, dialer: &Dialer) -> Directories {
        let remote = |urls: &[String]| directory::connect(dialer, urls.to_vec());
        Directories {
            buckets: buckets::connect(dialer, self.directory.clone()),
            any: remote(&self.directory),
            each: self.directory.chunks(1).map(remote).collect(),
        }
    }
}
