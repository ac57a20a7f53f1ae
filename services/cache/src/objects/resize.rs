//! Rendering sizes of a photo that is stored, or is about to be.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::units::{ByteSize, MIB};
use hayloft_common::runtime::web::tied;

use super::append::{Content, StoredSize};
use super::blob::BlobReader;
use super::budget::Budget;
use super::receive::Receiver;
use crate::images::{
    Asker, Kind, Look, Original, Rendered, Renderer, SNIFFED_BYTES, Size, Sizes, Target, Turn,
    cannot_render,
};

const RENDERED_BYTES_MAX: u64 = 128 * MIB;
const MEMORY_PATIENCE: Duration = Duration::from_secs(10);

/// Of a longer video, only this much of each end is read. Its index is at one or the other.
const VIDEO_END_BYTES: u64 = 24 * MIB;

pub struct Resizer {
    pub sizes: Sizes,
    pub(super) renderer: Renderer,
    pub(super) blobs: BlobReader,
    /// For the originals that are stored in chunks. Any other is bounded by the number of turns.
    pub budget: Budget,
    pub(super) receiver: Arc<Receiver>,
}

impl Resizer {
    pub async fn turn(&self, asker: Asker) -> Result<Turn, Fault> {
        self.renderer.turn(asker).await
    }

    /// `data` is the photo, or with `blob_bytes` its manifest.
    pub async fn render(
        &self,
        turn: Turn,
        data: Bytes,
        blob_bytes: Option<u64>,
        targets: Vec<Target>,
        wants_look: bool,
    ) -> Result<Rendered, Fault> {
        let Some(bytes) = blob_bytes else {
            return self
                .renderer
                .render(turn, Original(vec![(0, data)]), targets, wants_look)
                .await;
        };
        let start = self.blobs.gather(data.clone(), 0..bytes.min(SNIFFED_BYTES as u64)).await?;
        let ranges = match Kind::of(&start) {
            Kind::Video(_) if bytes > 2 * VIDEO_END_BYTES => {
                vec![0..VIDEO_END_BYTES, bytes - VIDEO_END_BYTES..bytes]
            }
            _ if bytes > RENDERED_BYTES_MAX => {
                return Err(cannot_render(format!("it is over {}", ByteSize(RENDERED_BYTES_MAX))));
            }
            _ => Vec::from_iter(Some(0..bytes)),
        };
        let held_bytes: u64 = ranges.iter().map(|it| it.end - it.start).sum();
        let _room =
            self.budget.take(held_bytes.min(self.budget.total_bytes), MEMORY_PATIENCE).await?;
        let mut parts = Vec::new();
        for range in ranges {
            parts.push((range.start, self.blobs.gather(data.clone(), range).await?));
        }
        self.renderer.render(turn, Original(parts), targets, wants_look).await
    }

    /// Adds those of `sizes` that it lacks. What cannot be rendered is stored without them. They count
    /// against the memory for uploads.
    pub async fn add_sizes(
        &self,
        content: &mut Content,
        mut sizes: Vec<Size>,
    ) -> Result<Option<Look>, Fault> {
        sizes.retain(|size| content.sizes.iter().all(|own| own.name != size.name));
        if sizes.is_empty() {
            return Ok(None);
        }
        let (data, blob_bytes) = content.payload.needle_data();
        let targets = sizes.iter().map(|size| size.in_format(None)).collect();
        let rendering = async {
            let turn = self.turn(Asker::Upload).await?;
            self.render(turn, data, blob_bytes, targets, true).await
        };
        let Rendered { renditions, look } = match Box::pin(rendering).await {
            Err(fault) if fault.code == Code::CannotRender => return Ok(None),
            rendered => rendered?,
        };
        let bytes = renditions.iter().map(|it| it.data.len() as u64).sum();
        let room = Arc::new(Box::pin(self.receiver.take_room(bytes)).await?);
        for (size, rendition) in sizes.into_iter().zip(renditions) {
            content.sizes.push(StoredSize {
                name: size.name,
                content_type: rendition.format.content_type().into(),
                data: tied(rendition.data, room.clone()),
            });
        }
        Ok(look)
    }
}
