//! Rendering sizes of a photo that is stored, or is about to be.

use std::sync::Arc;

use bytes::Bytes;
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::units::{ByteSize, MIB};

use super::append::{Content, StoredSize};
use super::blob::BlobReader;
use super::receive::Budget;
use crate::images::{Renderer, Rendition, Size, Sizes, cannot_render};

const RENDERED_BYTES_MAX: u64 = 128 * MIB;

pub struct Resizer {
    pub sizes: Sizes,
    pub(super) renderer: Renderer,
    pub(super) blobs: BlobReader,
    pub(super) budget: Arc<Budget>,
}

impl Resizer {
    /// `data` is the photo, or with `blob_bytes` its manifest.
    pub async fn render(
        &self,
        data: Bytes,
        blob_bytes: Option<u64>,
        sizes: &[Size],
    ) -> Result<Vec<Rendition>, Fault> {
        let Some(bytes) = blob_bytes else { return self.renderer.render(data, sizes).await };
        if bytes > RENDERED_BYTES_MAX {
            return Err(cannot_render(format!("it is over {}", ByteSize(RENDERED_BYTES_MAX))));
        }
        let _room = self.budget.take(bytes.min(self.budget.total_bytes) as usize).await?;
        self.renderer.render(self.blobs.gather(data, bytes).await?, sizes).await
    }

    /// Adds those of `sizes` that it lacks. What cannot be rendered is stored without them.
    pub async fn add_sizes(
        &self,
        content: &mut Content,
        mut sizes: Vec<Size>,
    ) -> Result<(), Fault> {
        sizes.retain(|size| content.sizes.iter().all(|own| own.name != size.name));
        if sizes.is_empty() {
            return Ok(());
        }
        let (data, blob_bytes) = content.payload.needle_data();
        let renditions = match Box::pin(self.render(data, blob_bytes, &sizes)).await {
            Err(fault) if fault.code == Code::CannotRender => return Ok(()),
            renditions => renditions?,
        };
        content.sizes.extend(sizes.into_iter().zip(renditions).map(|(size, rendition)| {
            StoredSize {
                name: size.name,
                content_type: rendition.content_type.into(),
                data: rendition.data,
            }
        }));
        Ok(())
    }
}
