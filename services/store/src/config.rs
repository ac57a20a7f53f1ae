//! A Store's settings.

use std::path::PathBuf;
use std::time::Duration;

use hayloft_common::model::ids::ClusterId;

#[derive(Clone, Debug)]
pub struct Config {
    /// One for each disk.
    pub folders: Vec<PathBuf>,
    /// Those of the folders that are on slow, large disks.
    pub warm_folders: Vec<PathBuf>,
    /// Those of all the Stores of its process.
    pub given_folders: Vec<PathBuf>,
    /// Tells it from the other Stores of its process, if there are any.
    pub label: Option<String>,
    /// The cluster that a new Store joins without asking a Directory, as its siblings are in it.
    pub cluster: Option<ClusterId>,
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
            warm_folders: Vec::new(),
            given_folders: Vec::new(),
            label: None,
            cluster: None,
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
