//! Fitting a picture to a size. It is never enlarged.

use fast_image_resize::images::TypedImage;
use fast_image_resize::pixels::{U8, U8x2, U8x3, U8x4};
use fast_image_resize::{PixelTrait, ResizeOptions, Resizer};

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

pub struct Raster {
    pub width: u32,
    pub height: u32,
    pub pixels: Vec<u8>,
}

/// The picture is left as it was.
pub fn shrink(picture: &mut Picture, target: Target) -> Result<Raster, Unrenderable> {
    let (full_width, full_height) = picture.full_size;
    let share = share_kept(picture.full_size, target);
    let scaled = |pixels: u32| ((f64::from(pixels) * share).round() as u32).max(1);
    let mut options = ResizeOptions::new().use_alpha(picture.channels.has_alpha());
    let mut size = (scaled(full_width), scaled(full_height));
    if target.is_square {
        let edge = scaled(full_width.min(full_height));
        size = (edge, edge);
        options = options.fit_into_destination(None);
    }
    let resize = match picture.channels {
        Channels::Grey => resize::<U8>,
        Channels::GreyAlpha => resize::<U8x2>,
        Channels::Rgb => resize::<U8x3>,
        Channels::Rgba | Channels::Cmyk => resize::<U8x4>,
    };
    if !target.is_square && picture.width.max(picture.height) > EDGE_PIXELS_MAX {
        let Raster { width, height, mut pixels } = average_down(picture);
        return resize(&mut pixels, (width, height), size, &options);
    }
    resize(&mut picture.pixels, (picture.width, picture.height), size, &options)
}

/// The resizer is compiled anew for each type of pixel and of image, and is large. So the source has
/// the type of its own drafts, which is mutable.
fn resize<Pixel: PixelTrait>(
    source: &mut [u8],
    (source_width, source_height): (u32, u32),
    (width, height): (u32, u32),
    options: &ResizeOptions,
) -> Result<Raster, Unrenderable> {
    let source =
        TypedImage::<Pixel>::from_buffer(source_width, source_height, source).map_err(malformed)?;
    let mut pixels = vec![0; width as usize * height as usize * Pixel::size()];
    let mut result = TypedImage::from_buffer(width, height, &mut pixels).map_err(malformed)?;
    Resizer::new().resize_typed(&source, &mut result, options).map_err(malformed)?;
    Ok(Raster { width, height, pixels })
}

fn average_down(picture: &Picture) -> Raster {
    let [(width, across), (height, down)] = [picture.width, picture.height]
        .map(|edge| (edge as usize, edge.div_ceil(EDGE_PIXELS_MAX) as usize));
    let channels = picture.channels.count();
    let alpha = picture.channels.has_alpha().then(|| picture.channels.count() - 1);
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
    Raster {
        width: width.div_ceil(across) as u32,
        height: height.div_ceil(down) as u32,
        pixels: averaged,
    }
}
