//! Flags that both the roles and the commands take.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::ClusterId;
use hayloft_common::model::units::{ByteSize, KIB, parse_duration};
use hayloft_directory::metadata::{
    self, Attendance, Engine, EngineError, Home, Opening, Redb, Upkeep,
};

#[derive(clap::Args)]
pub struct Database {
    /// Keep the Directory's state here and not in the data folder: postgres://…, redb:DIR or sled:DIR
    #[arg(
        long,
        value_name = "URL",
        env = "HAYLOFT_METADATA",
        hide_env_values = true,
        hide_default_value = true
    )]
    metadata: Option<String>,
}

impl Database {
    pub fn is_in_data_folder(&self) -> bool {
        self.metadata.is_none()
    }

    /// `cluster` is that of the Stores in the data folders, if it is known.
    pub async fn open(
        &self,
        data: &[PathBuf],
        cluster: Option<ClusterId>,
        upkeep: Upkeep,
    ) -> Result<Arc<dyn Engine>, EngineError> {
        if let Some(url) = &self.metadata {
            return metadata::open_with(url, upkeep).await;
        }
        let mut homes = Vec::new();
        for folder in data {
            homes.push(Home::in_data_folder_at(folder).await?);
        }
        let attendance = if data.len() > 1 { Attendance::Complete } else { Attendance::Alone };
        let engine = Redb::open_in(homes, Opening { attendance, cluster, upkeep }).await?;
        let Some(fork) = engine.forks().pop() else { return Ok(Arc::new(engine)) };
        engine.close().await;
        Err(EngineError::Refused(format!(
            "{:?} has gone on apart from the other folders; run `hayloft serve` with all of them, \
             which merges them",
            fork.folder
        )))
    }
}

pub fn rate(text: &str) -> Result<ByteSize, Fault> {
    let rate: ByteSize = text.trim().trim_end_matches("/s").parse()?;
    (rate.0 >= 64 * KIB).then_some(rate).ok_or_else(|| Fault::bad_request("it is 64KiB or more"))
}

pub fn interval(text: &str) -> Result<Duration, Fault> {
    let time = parse_duration(text)?;
    let is_sound = (1..=3650 * 86_400).contains(&time.as_secs());
    is_sound.then_some(time).ok_or_else(|| Fault::bad_request("it is from a second to ten years"))
}
