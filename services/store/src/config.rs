//! A Store's settings.

use std::path::PathBuf;
use std::time::Duration;

#[derive(Clone, Debug)]
pub struct Config {
    /// One for each disk.
    pub folders: Vec<PathBuf>,
    /// Where the other services reach this one.
    pub url: String,
    pub rack: String,
    /// A volume is compacted once this share of it is garbage.
    pub compact_at_percent: u64,
    pub compact_bytes_per_second: u64,
    pub scrub_interval: Duration,
    pub scrub_bytes_per_second: u64,
    pub compare_interval: Duration,
    pub copy_bytes_per_second: u64,
    /// No peer is within reach, so its files are taken as they are.
    pub is_offline: bool,
}

/// For work on a folder that no service has open, where no background job runs.
impl Config {
    pub fn offline(folders: Vec<PathBuf>) -> Self {
        Self {
            folders,
            url: String::new(),
            rack: String::new(),
            compact_at_percent: 100,
            compact_bytes_per_second: u64::MAX,
            scrub_interval: Duration::MAX,
            scrub_bytes_per_second: u64::MAX,
            compare_interval: Duration::MAX,
            copy_bytes_per_second: u64::MAX,
            is_offline: true,
        }
    }
}
