//! From a file's bytes to pixels. A flaw in its EXIF or its profile costs only that.

use std::io::Cursor;

use image::metadata::Orientation;
use image::{DynamicImage, ImageDecoder, ImageFormat, ImageReader, Limits};
use moxcms::ColorProfile;
use zune_jpeg::JpegDecoder;
use zune_jpeg::zune_core::bytestream::ZCursor;
use zune_jpeg::zune_core::colorspace::ColorSpace;
use zune_jpeg::zune_core::options::DecoderOptions;

use super::{PIXELS_MAX, Unrenderable, malformed};

/// What a decoder may allocate beside the canvas before it has said how large that is.
const HEADER_BYTES_MAX: u64 = 64 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Channels {
    Grey,
    Rgb,
    Rgba,
    /// Zero is no ink.
    Cmyk,
}

pub struct Picture {
    pub width: u32,
    pub height: u32,
    pub channels: Channels,
    pub pixels: Vec<u8>,
    pub profile: Option<ColorProfile>,
    pub orientation: Orientation,
}

/// Reads no further than the header.
pub fn canvas(photo: &[u8]) -> Result<(u32, u32), Unrenderable> {
    match format_of(photo)? {
        ImageFormat::Jpeg => Ok(open_jpeg(photo)?.1),
        format => open_other(photo, format, HEADER_BYTES_MAX).map(|decoder| decoder.dimensions()),
    }
}

pub fn decode(photo: &[u8]) -> Result<Picture, Unrenderable> {
    match format_of(photo)? {
        ImageFormat::Jpeg => decode_jpeg(photo),
        format => decode_other(photo, format),
    }
}

fn format_of(photo: &[u8]) -> Result<ImageFormat, Unrenderable> {
    use ImageFormat::{Gif, Jpeg, Png, Tiff, WebP};
    let format =
        image::guess_format(photo).ok().filter(|it| matches!(it, Jpeg | Png | WebP | Gif | Tiff));
    format.ok_or(Unrenderable::OtherFormat)
}

fn profile_of(bytes: Option<Vec<u8>>) -> Option<ColorProfile> {
    ColorProfile::new_from_slice(&bytes?).ok()
}

type Jpeg<'a> = JpegDecoder<ZCursor<&'a [u8]>>;

fn open_jpeg(photo: &[u8]) -> Result<(Jpeg<'_>, (u32, u32)), Unrenderable> {
    let options = DecoderOptions::default()
        .set_strict_mode(false)
        .set_max_width(65_535)
        .set_max_height(65_535);
    let mut decoder = JpegDecoder::new_with_options(ZCursor::new(photo), options);
    decoder.decode_headers().map_err(malformed)?;
    let info = decoder.info().ok_or_else(|| malformed("it has no frame"))?;
    Ok((decoder, (info.width.into(), info.height.into())))
}

/// Inks are kept as inks, which `image` would turn to RGB before their profile could be applied.
fn decode_jpeg(photo: &[u8]) -> Result<Picture, Unrenderable> {
    let (mut decoder, (width, height)) = open_jpeg(photo)?;
    let (space, channels) = match decoder.input_colorspace() {
        Some(ColorSpace::Luma) => (ColorSpace::Luma, Channels::Grey),
        Some(inks @ (ColorSpace::CMYK | ColorSpace::YCCK)) => (inks, Channels::Cmyk),
        _ => (ColorSpace::RGB, Channels::Rgb),
    };
    decoder.set_options(decoder.options().jpeg_set_out_colorspace(space));
    let mut pixels = decoder.decode().map_err(malformed)?;
    // JPEG files store inks inverted, by Adobe's convention.
    match space {
        ColorSpace::CMYK => pixels.iter_mut().for_each(|ink| *ink = !*ink),
        ColorSpace::YCCK => {
            pixels.as_chunks_mut().0.iter_mut().for_each(|pixel| *pixel = inks_of(*pixel))
        }
        _ => {}
    }
    let orientation = decoder.exif().and_then(|exif| Orientation::from_exif_chunk(exif));
    let (profile, orientation) =
        (profile_of(decoder.icc_profile()), orientation.unwrap_or(Orientation::NoTransforms));
    Ok(Picture { width, height, channels, pixels, profile, orientation })
}

fn inks_of([luma, blue, red, black]: [u8; 4]) -> [u8; 4] {
    let (luma, blue, red) = (f32::from(luma), f32::from(blue) - 128.0, f32::from(red) - 128.0);
    let inks = [luma + 1.402 * red, luma - 0.344_136 * blue - 0.714_136 * red, luma + 1.772 * blue];
    let [cyan, magenta, yellow] = inks.map(|ink| (ink + 0.5) as u8);
    [cyan, magenta, yellow, !black]
}

fn open_other(
    photo: &[u8],
    format: ImageFormat,
    bytes_max: u64,
) -> Result<impl ImageDecoder, Unrenderable> {
    let (mut reader, mut limits) =
        (ImageReader::with_format(Cursor::new(photo), format), Limits::no_limits());
    limits.max_alloc = Some(bytes_max);
    reader.limits(limits);
    reader.into_decoder().map_err(malformed)
}

/// An animation gives its first frame.
fn decode_other(photo: &[u8], format: ImageFormat) -> Result<Picture, Unrenderable> {
    let mut decoder = open_other(photo, format, 8 * PIXELS_MAX)?;
    if decoder.total_bytes() > 4 * PIXELS_MAX {
        return Err(malformed("its pixels would take more than a gigabyte"));
    }
    let profile = profile_of(decoder.icc_profile().unwrap_or_default());
    let orientation = decoder.orientation().unwrap_or(Orientation::NoTransforms);
    let image = DynamicImage::from_decoder(decoder).map_err(malformed)?;
    let (width, height) = (image.width(), image.height());
    let (channels, pixels) = match (image.color().has_alpha(), image.color().has_color()) {
        (true, _) => (Channels::Rgba, image.into_rgba8().into_raw()),
        (false, true) => (Channels::Rgb, image.into_rgb8().into_raw()),
        (false, false) => (Channels::Grey, image.into_luma8().into_raw()),
    };
    Ok(Picture { width, height, channels, pixels, profile, orientation })
}
