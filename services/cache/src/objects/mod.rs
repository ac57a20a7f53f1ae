//! The operations on photos: put, get, delete, list and restore.
//!
//! They use `cluster`, `memory` and `images`, and know nothing of HTTP or tokens. A needle is durable
//! before a key names it, and an error that says that nothing has changed is true.

mod append;
mod blob;
pub mod buckets;
mod budget;
mod catalog;
mod conditions;
mod delete;
mod keys;
mod needles;
mod outgoing;
mod read;
mod receive;
mod resize;
mod resumable;
mod stored;
mod trash;
mod unsettled;

use std::sync::Arc;

pub use append::{CACHING_HEADERS, Content, StoredSize};
pub use budget::Room;
pub use catalog::RACES_MAX;
pub use conditions::{Conditions, Tags, Validators, Verdict};
use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::Address;
pub use hayloft_common::model::manifest::INLINE_BYTES_MAX;
use hayloft_common::protocol::directories::Directories;
use hayloft_common::protocol::labels;
pub use keys::{Entry, Written};
pub use needles::Request;
pub use read::{Data, Found};
pub use receive::{Arriving, Buffer, Payload};
pub use resumable::{
    Beginning, Destination, IfBroken, Progress, Resumable, SignedUrl, no_such_upload,
};
pub use stored::Stored;
pub use trash::{TrashCursor, TrashListing};

use self::append::Appender;
use self::blob::BlobReader;
use self::buckets::{ByAddress, Photos, Registry, Uploads, Versions};
use self::budget::Budget;
use self::catalog::Catalog;
use self::delete::Deleter;
use self::keys::KeyWriter;
use self::needles::Needles;
use self::outgoing::Outgoing;
use self::read::Reader;
use self::receive::Receiver;
use self::resize::Resizer;
use self::resumable::ResumableUploads;
use self::trash::Trash;
use crate::cluster::placement::Placement;
use crate::cluster::volumes::Volumes;
use crate::config::Config;
use crate::images::Renderer;

/// Each operation, with the parts that it uses.
pub struct Objects {
    pub outgoing: Arc<Outgoing>,
    pub receiver: Arc<Receiver>,
    pub resizer: Arc<Resizer>,
    pub appender: Arc<Appender>,
    pub keys: Arc<KeyWriter>,
    pub reader: Arc<Reader>,
    pub deleter: Arc<Deleter>,
    pub buckets: Registry,
    pub photos: Arc<Photos>,
    pub versions: Arc<Versions>,
    pub uploads: Uploads,
    pub resumable: ResumableUploads,
    in_buckets: Arc<ByAddress>,
    pub trash: Trash,
    pub catalog: Arc<Catalog>,
    pub needles: Arc<Needles>,
}

impl Objects {
    pub fn new(
        config: &Config,
        directories: &Directories,
        volumes: Arc<Volumes>,
        placement: Arc<Placement>,
    ) -> Self {
        let catalog = Arc::new(Catalog::new(directories.any.clone(), config.memory_bytes));
        let needles = Arc::new(Needles::new(config, volumes.clone()));
        let receiver = Arc::new(Receiver::new(
            config.upload_memory_bytes,
            config.stall_timeout,
            placement.clone(),
        ));
        // Reads need no token, so they have budgets of their own and cannot keep an upload out.
        let reading_bytes = config.upload_memory_bytes / 2;
        let outgoing = Arc::new(Outgoing::new(reading_bytes));
        let blobs = BlobReader { needles: needles.clone(), outgoing: outgoing.clone() };
        let resizer = Arc::new(Resizer {
            sizes: config.sizes.clone(),
            renderer: Renderer::new(),
            blobs: blobs.clone(),
            budget: Budget::new(reading_bytes, "renderings of large photos"),
            receiver: receiver.clone(),
        });
        let appender = Arc::new(Appender { placement, needles: needles.clone() });
        let reader = Arc::new(Reader {
            catalog: catalog.clone(),
            needles: needles.clone(),
            blobs,
            resizer: resizer.clone(),
        });
        let versions = Arc::new(Versions {
            catalog: directories.buckets.clone(),
            hints: catalog.clone(),
            appender: appender.clone(),
            needles: needles.clone(),
            reader: reader.clone(),
        });
        let photos = Arc::new(Photos::new(versions.clone()));
        let deleter = Arc::new(Deleter {
            catalog: catalog.clone(),
            needles: needles.clone(),
            photos: photos.clone(),
            versions: versions.clone(),
        });
        let keys = Arc::new(KeyWriter {
            photos: photos.clone(),
            versions: versions.clone(),
            needles: needles.clone(),
            appender: appender.clone(),
            deleter: deleter.clone(),
        });
        let in_buckets = Arc::new(ByAddress(versions.clone()));
        Self {
            buckets: Registry { catalog: directories.buckets.clone(), appender: appender.clone() },
            resumable: ResumableUploads {
                catalog: directories.buckets.clone(),
                receiver: receiver.clone(),
                resizer: resizer.clone(),
                keys: keys.clone(),
                storing: Default::default(),
            },
            uploads: Uploads { versions: versions.clone(), receiver: receiver.clone() },
            receiver,
            photos,
            keys,
            reader,
            versions: versions.clone(),
            in_buckets: in_buckets.clone(),
            trash: Trash {
                in_buckets,
                versions,
                resizer: resizer.clone(),
                catalog: catalog.clone(),
                needles: needles.clone(),
                deleter: deleter.clone(),
                volumes,
            },
            outgoing,
            resizer,
            appender,
            deleter,
            catalog,
            needles,
        }
    }

    pub async fn delete_by_address(
        &self,
        address: Address,
        conditions: &Conditions,
        purge: bool,
    ) -> Result<(), Fault> {
        let (standing, head) = self.needles.inspect(address).await?;
        if labels::is_labelled(&head.metadata) {
            conditions.require(Some(&Stored::of(address, &head, Default::default()).row))?;
            return self.in_buckets.delete(address, standing, &head, purge).await;
        }
        self.deleter.by_address(address, (standing, head), conditions, purge).await
    }
}
