//! What a worker is asked, and what it answers. Each message is a length and then postcard.

use std::fmt;
use std::str::FromStr;

use bytes::Bytes;
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::units::MIB;
use serde::{Deserialize, Serialize};

/// Of a worker's answer, and of what libvips or ffmpeg writes.
pub const OUTPUT_BYTES_MAX: u64 = 256 * MIB;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Format {
    Jpeg,
    Png,
    WebP,
    /// A worker gives a PNG for it, which libvips then converts.
    Avif,
}

impl Format {
    pub const ALL: [Self; 4] = [Self::Jpeg, Self::Png, Self::WebP, Self::Avif];

    pub fn content_type(self) -> &'static str {
        ["image/jpeg", "image/png", "image/webp", "image/avif"][self as usize]
    }

    pub fn name(self) -> &'static str {
        &self.content_type()["image/".len()..]
    }
}

impl FromStr for Format {
    type Err = Fault;

    fn from_str(text: &str) -> Result<Self, Fault> {
        let found = Self::ALL.into_iter().find(|format| format.name() == text);
        found.ok_or_else(|| Fault::bad_request("a format is jpeg, png, webp or avif"))
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Target {
    pub pixels: u32,
    pub is_square: bool,
    /// Left out, it is PNG for a picture with transparency, and otherwise JPEG.
    pub format: Option<Format>,
}

/// As an ETag has it.
impl fmt::Display for Target {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "{}{}{}",
            self.pixels,
            if self.is_square { "s" } else { "" },
            self.format.map_or("", Format::name)
        )
    }
}

/// The file's bytes follow it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    pub targets: Vec<Target>,
    pub wants_look: bool,
    pub file_bytes: u64,
}

/// A worker's first message.
#[derive(Serialize, Deserialize)]
pub struct Greeting {
    /// The kinds of confinement that the kernel lacks.
    pub lacking: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Rendition {
    pub format: Format,
    pub data: Bytes,
}

/// Enough to lay a page out before the photo has arrived.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Look {
    pub width: u32,
    pub height: u32,
    pub thumbhash: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
pub struct Rendered {
    /// One for each target.
    pub renditions: Vec<Rendition>,
    pub look: Option<Look>,
}

#[derive(Debug, Serialize, Deserialize, thiserror::Error)]
pub enum Unrenderable {
    #[error(
        "it is not a JPEG, PNG, GIF, WebP, BMP, TIFF, HEIC, AVIF, JPEG XL, camera RAW or video"
    )]
    OtherFormat,
    #[error("its canvas of {0} by {1} is over the limit of 256 megapixels, or empty")]
    Canvas(u32, u32),
    #[error("it is malformed: {0}")]
    Malformed(String),
    #[error("it is a camera's RAW file with no preview in it")]
    NoPreview,
    /// libvips may yet read it.
    #[error("it is an unusual TIFF")]
    UnusualTiff,
}

pub type Answer = Result<Rendered, Unrenderable>;

pub fn malformed(error: impl ToString) -> Unrenderable {
    Unrenderable::Malformed(error.to_string())
}

/// `why` may quote the file, so it is cut short and kept to one line.
pub fn cannot_render(why: impl fmt::Display) -> Fault {
    let why: String = why
        .to_string()
        .chars()
        .take(400)
        .map(|it| if it.is_control() { ' ' } else { it })
        .collect();
    Fault::new(
        Code::CannotRender,
        format!("this photo has no sizes, since {}; ask for the original", why.trim_end()),
    )
}

pub fn framed(message: &impl Serialize) -> Vec<u8> {
    let mut frame = postcard::to_extend(message, vec![0; 4]).expect("plain data always encodes");
    let length = u32::try_from(frame.len() - 4).unwrap_or(u32::MAX);
    frame[..4].copy_from_slice(&length.to_le_bytes());
    frame
}
