//! A picture's colour profile, while it is being decoded.

use image::DynamicImage;
use moxcms::{ColorProfile, DataColorSpace, Layout, TransformOptions};

const PIXELS_AT_ONCE: usize = 4096;

pub fn parse_profile(bytes: &[u8]) -> Option<ColorProfile> {
    ColorProfile::new_from_slice(bytes).ok()
}

/// Converts 16 bits while they are there, since linear light in 8 would lose the shadows. Says whether it did.
pub fn convert_deep(image: &mut DynamicImage, profile: &ColorProfile) -> bool {
    let (samples, layout): (&mut [u16], _) = match image {
        DynamicImage::ImageRgb16(image) => (image, Layout::Rgb),
        DynamicImage::ImageRgba16(image) => (image, Layout::Rgba),
        _ => return false,
    };
    let transform = profile.create_transform_16bit(
        layout,
        &ColorProfile::new_srgb(),
        layout,
        TransformOptions::default(),
    );
    let Some(transform) = transform.ok().filter(|_| profile.color_space == DataColorSpace::Rgb)
    else {
        return false;
    };
    samples
        .chunks_mut(PIXELS_AT_ONCE * layout.channels())
        .all(|run| transform.transform(&Vec::from(&*run), run).is_ok())
}
