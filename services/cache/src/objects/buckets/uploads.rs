//! Multipart uploads. Parts are stored as chunks, and completing writes only a manifest.

use std::sync::Arc;

use bytes::Bytes;
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{Address, Alternate, Cookie};
use hayloft_common::model::manifest::{self, Chunk};
use hayloft_common::model::metadata::Metadata;
use hayloft_common::model::needle::{Checksum, Fate, Head, Part, Upload, Version};
use hayloft_common::model::s3::{Frozen, ObjectInfo, ObjectRow, PartRow, UploadRow, UploadState};
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::buckets::{Decided, PutObject, Refusal, Stop, Terms, UploadRef};
use hayloft_common::protocol::labels;

use super::target::Target;
use super::versions::Versions;
use crate::objects::Arriving;
use crate::objects::append::head_of;
use crate::objects::needles::Needles;
use crate::objects::receive::Receiver;

/// The list of parts is stored beside the manifest, as a size with a name that no size can have.
const PART_TABLE: &str = "/parts";
const MANIFEST_TRIES_MAX: u32 = 3;

pub struct Uploads {
    pub(in crate::objects) versions: Arc<Versions>,
    pub(in crate::objects) receiver: Arc<Receiver>,
}

/// The parts that the object at `address` was made from. `None` if it has been deleted.
pub async fn part_table(
    needles: &Needles,
    address: Address,
) -> Result<Option<Vec<PartRow>>, Fault> {
    let needle = needles.fetch(address, Alternate::named(PART_TABLE), None).await?;
    let damaged = || Fault::new(Code::Damaged, "the object's list of parts cannot be read");
    needle.map(|needle| labels::decode(&needle.data).ok_or_else(damaged)).transpose()
}

/// The same bytes, whichever Cache makes them and however often.
fn manifest_of(address: Address, frozen: &Frozen, parts: &[PartRow]) -> Upload {
    let data = parts.iter().flat_map(|part| part.chunks.iter().copied()).collect();
    let table: Vec<PartRow> =
        parts.iter().map(|part| PartRow { chunks: Bytes::new(), ..part.clone() }).collect();
    let of_table = Metadata { size_name: Some(PART_TABLE.into()), ..Metadata::default() };
    let parts = vec![
        Part { alternate: Alternate::ORIGINAL, metadata: frozen.metadata.clone(), data },
        Part {
            alternate: Alternate::named(PART_TABLE),
            metadata: of_table.encode(),
            data: labels::encode(&table),
        },
    ];
    Upload {
        id: address.needle,
        cookie: address.cookie,
        created: frozen.at,
        expires: None,
        keyed: true,
        parts,
    }
}

impl Uploads {
    pub async fn reserve(&self) -> Result<Address, Fault> {
        self.versions.appender.placement.reserve().await
    }

    /// Returns its stretch of the manifest.
    pub async fn receive_part(&self, upload: &UploadRow, stream: Arriving) -> Result<Bytes, Fault> {
        Ok(self
            .receiver
            .receive_part(stream, upload.address)
            .await?
            .iter()
            .flat_map(Chunk::encode)
            .collect())
    }

    pub async fn put_part(&self, upload: UploadRef, part: PartRow) -> Decided<()> {
        let chunks = manifest::chunks(part.chunks.clone());
        let decision = self.versions.catalog.put_part((upload, part)).await?;
        if decision.is_err_and(|refusal| refusal != Refusal::BucketChanged) {
            for chunk in chunks {
                self.versions.appender.abandon(chunk.address);
            }
        }
        Ok(decision?)
    }

    /// Ends the taking of parts. `info` is that of the version to be.
    pub async fn freeze(
        &self,
        target: Target<'_>,
        upload: &UploadRef,
        row: &UploadRow,
        parts: &[PartRow],
        info: ObjectInfo,
        cookie: Option<Cookie>,
    ) -> Decided<Frozen> {
        let metadata = Metadata {
            blob_bytes: Some(parts.iter().map(|it| it.bytes).sum()),
            ..Metadata::decode(&row.metadata)
        };
        let metadata = target.name_in(metadata, &info, cookie)?;
        let frozen = Frozen {
            numbers: parts.iter().map(|it| it.number).collect(),
            at: Timestamp::now(),
            info,
            metadata: metadata.encode(),
        };
        self.versions
            .catalog
            .freeze_upload((upload.clone(), frozen.clone(), parts.to_vec()))
            .await??;
        Ok(frozen)
    }

    /// Stores the manifest of a frozen upload, and gives it its key. It can be repeated.
    pub async fn complete(
        &self,
        target: Target<'_>,
        upload: &UploadRef,
        reserved: Address,
        frozen: &Frozen,
        parts: &[PartRow],
        terms: Terms,
    ) -> Decided<ObjectRow> {
        let manifest = manifest_of(reserved, frozen, parts);
        let (address, head, version) = match self.store_manifest(reserved, &manifest).await {
            Ok(checksum) => (reserved, head_of(&manifest, checksum), Version::COMPLETED),
            Err(fault) if matches!(fault.code, Code::NoSpace | Code::Lost | Code::IdTaken) => {
                self.copy_elsewhere(manifest, parts).await?
            }
            Err(fault) => return Err(fault.into()),
        };
        let row = ObjectRow::of(address, &head, version, frozen.info.clone());
        let request = PutObject { upload: Some(upload.id), ..target.request(row.clone(), terms) };
        let outcome = self.versions.bind(request).await;
        if address != reserved && matches!(outcome, Err(Stop::Refused(_))) {
            self.versions.needles.change(address, Fate::Gone).await?;
        }
        outcome.map(|_| row)
    }

    /// A Store turns away a repeat that shares a commit with the first, and takes it afterwards.
    async fn store_manifest(
        &self,
        reserved: Address,
        manifest: &Upload,
    ) -> Result<Checksum, Fault> {
        let placement = &self.versions.appender.placement;
        for _ in 1..MANIFEST_TRIES_MAX {
            match placement.complete(reserved, manifest.clone()).await {
                Err(fault) if fault.code == Code::IdTaken => {}
                outcome => return outcome,
            }
        }
        placement.complete(reserved, manifest.clone()).await
    }

    /// The chunks name the reserved address, so if that cannot be written they are all stored anew.
    async fn copy_elsewhere(
        &self,
        mut upload: Upload,
        parts: &[PartRow],
    ) -> Result<(Address, Head, Version), Fault> {
        let original = &mut upload.parts[0];
        let bytes = parts.iter().map(|it| it.bytes).sum();
        let payload = self
            .receiver
            .receive(
                self.versions.reader.blobs.stream(original.data.clone(), 0..bytes).await?,
                bytes,
            )
            .await?;
        let (data, blob_bytes) = payload.needle_data();
        original.data = data;
        original.metadata =
            Metadata { blob_bytes, ..Metadata::decode(&original.metadata) }.encode();
        self.versions.appender.store(upload, Some(&payload)).await
    }

    /// The number of a part that has been lost with a volume, if any.
    pub fn lost_part(&self, parts: &[PartRow]) -> Option<u16> {
        let map = self.versions.needles.volumes.map.current();
        let is_lost = |chunk: Chunk| {
            map.routes.get(&chunk.address.volume).is_some_and(|it| it.membership.is_written_off())
        };
        parts
            .iter()
            .find(|part| manifest::chunks(part.chunks.clone()).any(is_lost))
            .map(|part| part.number)
    }

    /// If its manifest may have been stored, the answer waits for the tombstone.
    pub async fn abort(&self, upload: UploadRef, row: &UploadRow) -> Decided<()> {
        self.versions.catalog.abort_upload(upload).await??;
        if row.state != UploadState::Open {
            self.versions.needles.purge(row.address).await?;
        }
        Ok(())
    }
}
