//! Each service's own flags, which `serve` shares with its separate role.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use hayloft_common::directory::DirectoryApi;
use hayloft_common::fault::Fault;
use hayloft_common::rpc::{Dialer, parse_base_url};
use hayloft_common::units::{ByteSize, GIB, KIB, MIB, parse_duration};

use super::process::Listener;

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
}

impl DirectoryFlags {
    pub fn config(&self, replicas: u8) -> anyhow::Result<hayloft_directory::Config> {
        Ok(hayloft_directory::Config {
            replicas: replicas.into(),
            volume_bytes: self.volume_size.0,
            trash_time: self.trash,
            sweep_interval: self.sweep_interval,
        })
    }
}

fn interval(text: &str) -> Result<Duration, Fault> {
    let time = parse_duration(text)?;
    let is_sound = (1..=3650 * 86_400).contains(&time.as_secs());
    is_sound.then_some(time).ok_or_else(|| Fault::bad_request("it is from a second to ten years"))
}

fn rate(text: &str) -> Result<ByteSize, Fault> {
    let rate: ByteSize = text.trim().trim_end_matches("/s").parse()?;
    (rate.0 >= 64 * KIB).then_some(rate).ok_or_else(|| Fault::bad_request("it is 64KiB or more"))
}

fn volume_size(text: &str) -> Result<ByteSize, Fault> {
    let size: ByteSize = text.parse()?;
    let is_sound = (MIB..=16_384 * GIB).contains(&size.0);
    is_sound.then_some(size).ok_or_else(|| Fault::bad_request("a volume holds from 1MiB to 16TiB"))
}

#[derive(clap::Args)]
pub struct StoreFlags {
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
    scrub_interval: Duration,
    /// What that check may read in a second, on each disk
    #[arg(long, value_name = "SIZE", env = "HAYLOFT_SCRUB_RATE", default_value = "32MiB", value_parser = rate)]
    scrub_rate: ByteSize,
}

impl StoreFlags {
    pub fn config(&self, folders: Vec<PathBuf>, url: String) -> hayloft_store::Config {
        hayloft_store::Config {
            folders,
            url,
            rack: self.rack.clone(),
            compact_at_percent: self.compact_at,
            compact_bytes_per_second: self.compact_rate.0,
            scrub_interval: self.scrub_interval,
            scrub_bytes_per_second: self.scrub_rate.0,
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
    /// The largest upload. One over 64MiB is refused whatever this says
    #[arg(long, value_name = "SIZE", env = "HAYLOFT_MAX_UPLOAD", default_value = "16GiB")]
    max_upload: ByteSize,
}

impl CacheFlags {
    pub fn config(&self, listener: &Listener) -> hayloft_cache::Config {
        hayloft_cache::Config {
            url: self.advertise.clone().unwrap_or_else(|| listener.url()),
            links_follow_host: self.advertise.is_none() && listener.is_on_every_address(),
            memory_bytes: self.cache_size.0,
            upload_bytes_max: self.max_upload.0,
        }
    }
}

#[derive(clap::Args)]
pub struct Directories {
    /// The Directory, or several that share one database
    #[arg(long, value_name = "URL", env = "HAYLOFT_DIRECTORY", required = true)]
    #[arg(value_delimiter = ',', value_parser = parse_base_url)]
    directory: Vec<String>,
}

impl Directories {
    pub fn connect(&self, dialer: &Dialer) -> Arc<dyn DirectoryApi> {
        dialer.remote("Directory", self.directory.clone())
    }
}
