//! Decoded pixels, and what is needed to show them rightly.

use image::DynamicImage;
use image::metadata::Orientation;
use moxcms::ColorProfile;

use super::profile::convert_deep;
use crate::images::job::Unrenderable;

/// Above what 200-megapixel phones make.
pub const PIXELS_MAX: u64 = 256_000_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Channels {
    Grey,
    GreyAlpha,
    Rgb,
    Rgba,
    /// Zero is no ink.
    Cmyk,
}

impl Channels {
    pub fn count(self) -> usize {
        (self as usize + 1).min(4)
    }

    pub fn has_alpha(self) -> bool {
        matches!(self, Self::GreyAlpha | Self::Rgba)
    }
}

pub struct Picture {
    pub width: u32,
    pub height: u32,
    /// As its file has it, before any shrinking by the decoder.
    pub full_size: (u32, u32),
    pub channels: Channels,
    pub pixels: Vec<u8>,
    pub profile: Option<ColorProfile>,
    pub orientation: Orientation,
}

pub fn check_canvas(width: u32, height: u32) -> Result<(), Unrenderable> {
    (1..=PIXELS_MAX)
        .contains(&(u64::from(width) * u64::from(height)))
        .then_some(())
        .ok_or(Unrenderable::Canvas(width, height))
}

impl Picture {
    pub fn of(
        mut image: DynamicImage,
        mut profile: Option<ColorProfile>,
        orientation: Option<Orientation>,
    ) -> Self {
        profile.take_if(|profile| convert_deep(&mut image, profile));
        let width = image.width();
        let height = image.height();
        let (channels, pixels) = match (image.color().has_color(), image.color().has_alpha()) {
            (true, true) => (Channels::Rgba, image.into_rgba8().into_raw()),
            (true, false) => (Channels::Rgb, image.into_rgb8().into_raw()),
            (false, true) => (Channels::GreyAlpha, image.into_luma_alpha8().into_raw()),
            (false, false) => (Channels::Grey, image.into_luma8().into_raw()),
        };
        Self {
            width,
            height,
            full_size: (width, height),
            channels,
            pixels,
            profile,
            orientation: orientation.unwrap_or(Orientation::NoTransforms),
        }
    }

    pub fn upright_size(&self) -> (u32, u32) {
        let (width, height) = self.full_size;
        if self.orientation.to_exif() > 4 { (height, width) } else { (width, height) }
    }
}
