//! Flags that both the roles and the commands take.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::units::{ByteSize, KIB, parse_duration};
use hayloft_directory::metadata::{self, Engine, EngineError};
use hayloft_directory::metadata::{Attendance, Mirrored};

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
    pub const FOLDER: &str = "directory";

    pub fn is_in_data_folder(&self) -> bool {
        self.metadata.is_none()
    }

    pub fn folders_in(data: &[PathBuf]) -> Vec<PathBuf> {
        data.iter().map(|folder| folder.join(Self::FOLDER)).collect()
    }

    pub async fn open(&self, data: &[PathBuf]) -> Result<Arc<dyn Engine>, EngineError> {
        let attendance = if data.len() > 1 { Attendance::Complete } else { Attendance::Alone };
        Ok(self.open_mirrored(data, attendance).await?.0)
    }

    /// Also gives the way to keep it in several of the data folders, if that is where it is.
    pub async fn open_mirrored(
        &self,
        data: &[PathBuf],
        attendance: Attendance,
    ) -> Result<(Arc<dyn Engine>, Option<Arc<Mirrored>>), EngineError> {
        match &self.metadata {
            Some(url) => Ok((metadata::open(url).await?, None)),
            None => hayloft_directory::open_in_folders(&Self::folders_in(data), attendance).await,
        }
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
