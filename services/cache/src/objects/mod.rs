//! The operations on photos: put, get, delete, list and restore.
//!
//! They use `cluster`, `memory` and `images`, and know nothing of HTTP or tokens. A needle is durable
//! before a key names it, and an error that says that nothing has changed is true.

mod append;
mod blob;
mod catalog;
mod conditions;
mod delete;
mod needles;
mod put;
mod read;
mod receive;
mod resize;
mod stored;
mod trash;

use std::sync::Arc;

pub use append::{Content, StoredSize};
pub use conditions::{Conditions, Tags, Validators, Verdict};
pub use hayloft_common::model::manifest::INLINE_BYTES_MAX;
use hayloft_common::protocol::directory::DirectoryApi;
pub use needles::Request;
pub use put::Entry;
pub use read::{Data, Found};
pub use receive::{Arriving, Buffer, Payload};
pub use stored::Stored;
pub use trash::{TrashCursor, TrashListing};

use self::append::Appender;
use self::blob::BlobReader;
use self::catalog::Catalog;
use self::delete::Deleter;
use self::needles::Needles;
use self::put::KeyWriter;
use self::read::Reader;
use self::receive::{Budget, Receiver};
use self::resize::Resizer;
use self::trash::Trash;
use crate::cluster::placement::Placement;
use crate::cluster::volumes::Volumes;
use crate::config::Config;
use crate::images::Renderer;

/// Each operation, with the parts that it uses.
pub struct Objects {
    pub budget: Arc<Budget>,
    pub receiver: Arc<Receiver>,
    pub resizer: Arc<Resizer>,
    pub appender: Arc<Appender>,
    pub keys: KeyWriter,
    pub reader: Reader,
    pub deleter: Arc<Deleter>,
    pub trash: Trash,
    pub catalog: Arc<Catalog>,
    pub needles: Arc<Needles>,
}

impl Objects {
    pub fn new(
        config: &Config,
        directory: Arc<dyn DirectoryApi>,
        volumes: Arc<Volumes>,
        placement: Arc<Placement>,
    ) -> Self {
        let catalog = Arc::new(Catalog::new(directory, config.memory_bytes));
        let needles = Arc::new(Needles::new(config, volumes.clone()));
        let budget = Arc::new(Budget::new(config.upload_memory_bytes));
        let blobs = BlobReader(needles.clone());
        let resizer = Arc::new(Resizer {
            sizes: config.sizes.clone(),
            renderer: Renderer::new(),
            blobs: blobs.clone(),
            budget: budget.clone(),
        });
        let appender =
            Arc::new(Appender { placement: placement.clone(), needles: needles.clone() });
        let deleter = Arc::new(Deleter { catalog: catalog.clone(), needles: needles.clone() });
        Self {
            receiver: Arc::new(Receiver::new(budget.clone(), placement)),
            keys: KeyWriter {
                catalog: catalog.clone(),
                needles: needles.clone(),
                appender: appender.clone(),
                deleter: deleter.clone(),
            },
            reader: Reader {
                catalog: catalog.clone(),
                needles: needles.clone(),
                blobs,
                resizer: resizer.clone(),
            },
            trash: Trash {
                catalog: catalog.clone(),
                needles: needles.clone(),
                deleter: deleter.clone(),
                volumes,
            },
            budget,
            resizer,
            appender,
            deleter,
            catalog,
            needles,
        }
    }
}
