//! Rendering the sizes of a photo.
//!
//! It uses nothing else in this crate. Its work runs off the event loop, within a bound on the
//! pixels in memory, and no file can make it fail for another.

mod decode;
mod render;
mod sizes;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hayloft_common::model::fault::{Code, Fault};
use tokio::sync::Semaphore;

pub use sizes::{Size, Sizes};

/// Changes whenever the same photo would render differently.
pub const RECIPE_VERSION: u32 = 1;
/// Above what 200-megapixel phones make. It also bounds all renderings together.
const PIXELS_MAX: u64 = 256_000_000;
const WAITING_MAX: usize = 256;
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
enum Unrenderable {
    #[error("it is not a JPEG, PNG, WebP, GIF or TIFF")]
    OtherFormat,
    #[error("its canvas of {0} by {1} is over the limit of 256 megapixels, or empty")]
    Canvas(u32, u32),
    #[error("it is malformed: {0}")]
    Malformed(String),
}

fn malformed(error: impl ToString) -> Unrenderable {
    Unrenderable::Malformed(error.to_string())
}

pub fn cannot_render(why: impl std::fmt::Display) -> Fault {
    Fault::new(
        Code::CannotRender,
        format!("this photo has no sizes, since {why}; ask for the original"),
    )
}

pub struct Rendition {
    pub data: Bytes,
    pub content_type: &'static str,
}

pub struct Renderer {
    /// A rendering takes its canvas from this, and no less than one core's share.
    pixels: Arc<Semaphore>,
    share_pixels: u64,
    waiting: Semaphore,
}

impl Renderer {
    pub fn new() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from) as u64;
        let pixels = Arc::new(Semaphore::new(PIXELS_MAX as usize));
        Self { pixels, share_pixels: PIXELS_MAX / cores, waiting: Semaphore::new(WAITING_MAX) }
    }

    pub async fn render(&self, photo: Bytes, sizes: &[Size]) -> Result<Vec<Rendition>, Fault> {
        let busy =
            || Fault::new(Code::Overloaded, "too many sizes are being rendered; try again shortly");
        let _place = self.waiting.try_acquire().map_err(|_| busy())?;
        let header = photo.clone();
        let (width, height) = off_loop(move || decode::canvas(&header)).await?;
        let pixels = u64::from(width) * u64::from(height);
        if !(1..=PIXELS_MAX).contains(&pixels) {
            return Err(cannot_render(Unrenderable::Canvas(width, height)));
        }
        let turn = self.pixels.clone().acquire_many_owned(pixels.max(self.share_pixels) as u32);
        let turn = tokio::time::timeout(PATIENCE, turn).await.map_err(|_| busy())?;
        let edges: Vec<u32> = sizes.iter().map(|size| size.pixels).collect();
        off_loop(move || {
            let (_turn, picture) = (turn, decode::decode(&photo)?);
            edges.into_iter().map(|edge| render::render(&picture, edge)).collect()
        })
        .await
    }
}

/// A decoder that panics costs one photo its sizes, and nothing else.
async fn off_loop<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Unrenderable> + Send + 'static,
) -> Result<T, Fault> {
    let outcome = tokio::task::spawn_blocking(work).await;
    outcome.unwrap_or_else(|_| Err(malformed("its decoder gave up"))).map_err(cannot_render)
}
