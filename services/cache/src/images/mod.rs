//! Rendering the sizes of a photo.
//!
//! It uses nothing else in this crate. No file is decoded in this process: `worker` runs in processes
//! of its own, and so do libvips and ffmpeg. A file can therefore cost no more than its own sizes.

mod job;
mod kind;
mod line;
mod pool;
mod renderer;
mod sizes;
mod tools;
pub mod worker;

pub use self::job::{Format, Look, Rendered, Rendition, Target, cannot_render};
pub use self::kind::{Kind, SNIFFED_BYTES};
pub use self::line::{Asker, Turn};
pub use self::renderer::{Original, Renderer};
pub use self::sizes::{Size, Sizes};

/// Changes whenever the same photo would render differently.
pub const RECIPE_VERSION: u32 = 2;
