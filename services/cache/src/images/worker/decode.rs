//! From a file's bytes to pixels. A flaw in its EXIF or its profile costs only that.

use std::io::Cursor;

use image::{DynamicImage, ImageDecoder, ImageFormat, ImageReader, Limits};

use super::picture::Channels;
use super::picture::{PIXELS_MAX, Picture, check_canvas};
use super::profile::parse_profile;
use super::tiff::Tags;
use super::{jpeg, png, raw};
use crate::images::job::{Target, Unrenderable, malformed};

pub fn decode(file: &[u8], targets: &[Target]) -> Result<Picture, Unrenderable> {
    match image::guess_format(file) {
        _ if raw::has_own_magic(file) => raw::decode(file, targets),
        // BigTIFF.
        _ if file.starts_with(b"II+\0") || file.starts_with(b"MM\0+") => {
            Err(Unrenderable::UnusualTiff)
        }
        Ok(ImageFormat::Jpeg) => jpeg::decode(file, targets),
        Ok(ImageFormat::Png) => png::decode(file),
        Ok(ImageFormat::Tiff) => match Tags::of(file) {
            Some(tags) if tags.is_raw() => raw::decode(file, targets),
            Some(tags) if tags.is_usual() => tags
                .tiled_planes()
                .map_or_else(|| other(file, ImageFormat::Tiff), |planes| by_plane(tags, planes))
                .map_err(|error| match error {
                    Unrenderable::Malformed(_) => Unrenderable::UnusualTiff,
                    error => error,
                }),
            _ => Err(Unrenderable::UnusualTiff),
        },
        Ok(format @ (ImageFormat::Gif | ImageFormat::WebP | ImageFormat::Bmp)) => {
            other(file, format)
        }
        _ => Err(Unrenderable::OtherFormat),
    }
}

/// Neither the TIFF decoder nor libvips reads tiles that are in planes.
fn by_plane(tags: Tags<'_>, planes: u32) -> Result<Picture, Unrenderable> {
    let plane = |number: u32| {
        other(&tags.with_only_plane(number).ok_or(Unrenderable::UnusualTiff)?, ImageFormat::Tiff)
    };
    let mut planes = (0..planes).map(plane).collect::<Result<Vec<_>, _>>()?;
    let pixels = (0..planes[0].pixels.len())
        .flat_map(|at| planes.iter().map(move |plane| plane.pixels[at]))
        .collect();
    let channels = if planes.len() == 4 { Channels::Rgba } else { Channels::Rgb };
    Ok(Picture { channels, pixels, ..planes.swap_remove(0) })
}

/// An animation gives its first frame.
fn other(file: &[u8], format: ImageFormat) -> Result<Picture, Unrenderable> {
    let mut reader = ImageReader::with_format(Cursor::new(file), format);
    let mut limits = Limits::no_limits();
    limits.max_alloc = Some(8 * PIXELS_MAX);
    reader.limits(limits);
    let mut decoder = reader.into_decoder().map_err(malformed)?;
    check_canvas(decoder.dimensions().0, decoder.dimensions().1)?;
    let profile = decoder.icc_profile().ok().flatten().and_then(|bytes| parse_profile(&bytes));
    let exif = decoder.exif_metadata().ok().flatten();
    let orientation =
        Tags::of(file).or(exif.as_deref().and_then(Tags::of)).and_then(Tags::orientation);
    Ok(Picture::of(DynamicImage::from_decoder(decoder).map_err(malformed)?, profile, orientation))
}
