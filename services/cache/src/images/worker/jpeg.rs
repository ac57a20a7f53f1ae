//! JPEG, through libjpeg and at the smallest scale that will do.

use image::metadata::Orientation;
use moxcms::ColorProfile;
use mozjpeg::{ColorSpace, Decompress, Marker};

use super::picture::{Channels, Picture, check_canvas};
use super::profile::parse_profile;
use super::shrink::share_kept;
use super::tiff::Tags;
use crate::images::job::{Target, Unrenderable, malformed};

/// Scaling in the decoder is coarse, so it leaves at least this much for the resizer to do.
const MARGIN: f64 = 1.5;

pub fn decode(file: &[u8], targets: &[Target]) -> Result<Picture, Unrenderable> {
    let mut decoder = Decompress::with_markers(&[Marker::APP(1), Marker::APP(2)])
        .from_mem(file)
        .map_err(malformed)?;
    let full_size = (decoder.width() as u32, decoder.height() as u32);
    check_canvas(full_size.0, full_size.1)?;

    let exif = decoder
        .markers()
        .find(|it| it.data.starts_with(b"Exif\0"))
        .and_then(|it| Tags::of(it.data.get(6..)?));
    let mut pieces: Vec<&[u8]> = decoder
        .markers()
        .filter_map(|it| it.data.strip_prefix(b"ICC_PROFILE\0"))
        .filter(|it| it.len() > 2)
        .collect();
    pieces.sort_by_key(|piece| piece[0]);
    let embedded =
        parse_profile(&pieces.iter().flat_map(|piece| &piece[2..]).copied().collect::<Vec<u8>>());
    let profile =
        embedded.or_else(|| exif.is_some_and(Tags::is_adobe_rgb).then(ColorProfile::new_adobe_rgb));
    let orientation = exif.and_then(Tags::orientation).unwrap_or(Orientation::NoTransforms);

    let needed =
        targets.iter().map(|&target| share_kept(full_size, target)).fold(0.0, f64::max) * MARGIN;
    decoder.scale(
        [1, 2, 4].into_iter().find(|&eighths| f64::from(eighths) / 8.0 >= needed).unwrap_or(8),
    );
    let (space, channels) = match decoder.color_space() {
        ColorSpace::JCS_GRAYSCALE => (ColorSpace::JCS_GRAYSCALE, Channels::Grey),
        ColorSpace::JCS_CMYK | ColorSpace::JCS_YCCK => (ColorSpace::JCS_CMYK, Channels::Cmyk),
        _ => (ColorSpace::JCS_RGB, Channels::Rgb),
    };
    let mut decoder = decoder.to_colorspace(space).map_err(malformed)?;
    let mut pixels: Vec<u8> = decoder.read_scanlines().map_err(malformed)?;
    if channels == Channels::Cmyk {
        // JPEG files store inks inverted, by Adobe's convention.
        for ink in &mut pixels {
            *ink = !*ink;
        }
    }
    Ok(Picture {
        width: decoder.width() as u32,
        height: decoder.height() as u32,
        full_size,
        channels,
        pixels,
        profile,
        orientation,
    })
}
