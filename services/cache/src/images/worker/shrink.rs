//! Fitting a picture to a size. It is never enlarged.

use fast_image_resize::images::{Image, ImageRef};
use fast_image_resize::{PixelType, ResizeOptions, Resizer};

use super::picture::{Channels, Picture};
use crate::images::job::{Target, Unrenderable, malformed};

/// The resizer's tables grow with the length of an edge, so a longer one is first averaged down.
const EDGE_PIXELS_MAX: u32 = 32_768;

/// How much of each edge's length the result keeps.
pub fn share_kept((width, height): (u32, u32), target: Target) -> f64 {
    (f64::from(target.pixels)
        / f64::from(if target.is_square { width.min(height) } else { width.max(height) }))
    .min(1.0)
}

/// Returns the width, the height and the pixels.
pub fn shrink(picture: &Picture, target: Target) -> Result<(u32, u32, Vec<u8>), Unrenderable> {
    let (full_width, full_height) = picture.full_size;
    let scaled = |pixels: u32| {
        ((f64::from(pixels) * share_kept(picture.full_size, target)).round() as u32).max(1)
    };
    let (width, height) = if target.is_square {
        (scaled(full_width.min(full_height)), scaled(full_width.min(full_height)))
    } else {
        (scaled(full_width), scaled(full_height))
    };
    let pixel_type = match picture.channels {
        Channels::Grey => PixelType::U8,
        Channels::GreyAlpha => PixelType::U8x2,
        Channels::Rgb => PixelType::U8x3,
        Channels::Rgba | Channels::Cmyk => PixelType::U8x4,
    };
    let averaged = (!target.is_square && picture.width.max(picture.height) > EDGE_PIXELS_MAX)
        .then(|| average_down(picture));
    let (source_width, source_height, pixels) = averaged
        .as_ref()
        .map_or((picture.width, picture.height, &picture.pixels), |it| (it.0, it.1, &it.2));
    let source =
        ImageRef::new(source_width, source_height, pixels, pixel_type).map_err(malformed)?;
    let (mut result, options) = (
        Image::new(width, height, pixel_type),
        ResizeOptions::new().use_alpha(picture.channels.has_alpha()),
    );
    let options = if target.is_square { options.fit_into_destination(None) } else { options };
    Resizer::new().resize(&source, &mut result, &options).map_err(malformed)?;
    Ok((width, height, result.into_vec()))
}

fn average_down(picture: &Picture) -> (u32, u32, Vec<u8>) {
    let [(width, across), (height, down)] = [picture.width, picture.height]
        .map(|edge| (edge as usize, edge.div_ceil(EDGE_PIXELS_MAX) as usize));
    let (channels, alpha) = (
        picture.channels.count(),
        picture.channels.has_alpha().then(|| picture.channels.count() - 1),
    );
    let mut averaged = Vec::new();
    for rows in picture.pixels.chunks(width * channels * down) {
        for left in (0..width).step_by(across) {
            let pixels = || {
                rows.chunks(width * channels)
                    .flat_map(|row| row[left * channels..].chunks(channels).take(across))
            };
            averaged.extend((0..channels).map(|channel| {
                let weight = |pixel: &[u8]| {
                    alpha
                        .filter(|&alpha| alpha != channel)
                        .map_or(1, |alpha| u64::from(pixel[alpha]))
                };
                let (sum, weights) = pixels().fold((0, 0), |(sum, weights), pixel| {
                    (sum + weight(pixel) * u64::from(pixel[channel]), weights + weight(pixel))
                });
                ((sum + weights / 2) / weights.max(1)) as u8
            }));
        }
    }
    (width.div_ceil(across) as u32, height.div_ceil(down) as u32, averaged)
}
