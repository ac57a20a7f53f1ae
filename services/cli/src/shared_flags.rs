//! Flags that both the roles and the commands take.

use std::path::Path;
use std::sync::Arc;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::units::{ByteSize, KIB};
use hayloft_directory::metadata::{self, Engine, EngineError, Redb};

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

    pub async fn open(&self, data: &Path) -> Result<Arc<dyn Engine>, EngineError> {
        match &self.metadata {
            Some(url) => metadata::open(url).await,
            None => Ok(Arc::new(Redb::open(&data.join(Self::FOLDER)).await?)),
        }
    }
}

pub fn rate(text: &str) -> Result<ByteSize, Fault> {
    let rate: ByteSize = text.trim().trim_end_matches("/s").parse()?;
    (rate.0 >= 64 * KIB).then_some(rate).ok_or_else(|| Fault::bad_request("it is 64KiB or more"))
}
