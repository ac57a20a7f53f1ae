//! PNG, with its own ways of giving colour and orientation. An animation gives its still image.

use std::borrow::Cow;
use std::io::Cursor;

use image::{DynamicImage, ImageBuffer};
use moxcms::{Chromaticity, ColorPrimaries, ColorProfile, curve_from_gamma};
use png::{BitDepth, ColorType, Decoder, Info, Limits, ScaledFloat, Transformations};

use super::picture::{PIXELS_MAX, Picture, check_canvas};
use super::profile::parse_profile;
use super::tiff::Tags;
use crate::images::job::{Unrenderable, malformed};

const END_CHUNK: &[u8] = b"\0\0\0\0IEND\xae\x42\x60\x82";

/// Programs write a gamma of 1/2.2 to mean sRGB.
fn profile_of(info: &Info<'_>) -> Option<ColorProfile> {
    if let Some(profile) = info.icc_profile.as_deref().and_then(parse_profile) {
        return Some(profile);
    }
    let exponent = 1.0 / info.gama_chunk.filter(|_| info.srgb.is_none())?.into_value();
    let mut profile = ColorProfile::new_srgb();
    let point =
        |(x, y): (ScaledFloat, ScaledFloat)| Chromaticity::new(x.into_value(), y.into_value());
    let own = info.chrm_chunk.filter(|it| {
        (it.green.0.into_value() - 0.3).abs() + (it.green.1.into_value() - 0.6).abs() > 0.01
    });
    if let Some(own) = own {
        profile.update_rgb_colorimetry(
            point(own.white).to_xyyb(),
            ColorPrimaries { red: point(own.red), green: point(own.green), blue: point(own.blue) },
        );
    }
    let curve = Some(curve_from_gamma(exponent));
    profile.red_trc = curve.clone();
    profile.green_trc = curve.clone();
    profile.blue_trc = curve;
    profile.cicp = None;
    ((0.1..=10.0).contains(&exponent) && (own.is_some() || (exponent - 2.2).abs() > 0.05))
        .then_some(profile)
}

pub fn decode(file: &[u8]) -> Result<Picture, Unrenderable> {
    let file = if file.ends_with(END_CHUNK) {
        Cow::Borrowed(file)
    } else {
        Cow::Owned([file, END_CHUNK].concat())
    };
    let mut decoder =
        Decoder::new_with_limits(Cursor::new(&*file), Limits { bytes: PIXELS_MAX as usize });
    decoder.set_transformations(Transformations::EXPAND);
    decoder.set_ignore_text_chunk(true);
    let (width, height) = decoder.read_header_info().map_err(malformed)?.size();
    check_canvas(width, height)?;
    let mut reader = decoder.read_info().map_err(malformed)?;
    let bytes = reader.output_buffer_size().filter(|&bytes| bytes as u64 <= 4 * PIXELS_MAX);
    let mut pixels =
        vec![0; bytes.ok_or_else(|| malformed("its pixels would take more than a gigabyte"))?];
    let frame = reader.next_frame(&mut pixels).map_err(malformed)?;
    let deep = |pixels: Vec<u8>| {
        pixels.as_chunks().0.iter().map(|&pair| u16::from_be_bytes(pair)).collect::<Vec<u16>>()
    };
    let image = match (frame.color_type, frame.bit_depth == BitDepth::Sixteen) {
        _ if (frame.width, frame.height) != (width, height) => None,
        (ColorType::Grayscale, false) => {
            ImageBuffer::from_raw(width, height, pixels).map(DynamicImage::ImageLuma8)
        }
        (ColorType::GrayscaleAlpha, false) => {
            ImageBuffer::from_raw(width, height, pixels).map(DynamicImage::ImageLumaA8)
        }
        (ColorType::Rgb, false) => {
            ImageBuffer::from_raw(width, height, pixels).map(DynamicImage::ImageRgb8)
        }
        (ColorType::Rgba, false) => {
            ImageBuffer::from_raw(width, height, pixels).map(DynamicImage::ImageRgba8)
        }
        (ColorType::Grayscale, true) => {
            ImageBuffer::from_raw(width, height, deep(pixels)).map(DynamicImage::ImageLuma16)
        }
        (ColorType::GrayscaleAlpha, true) => {
            ImageBuffer::from_raw(width, height, deep(pixels)).map(DynamicImage::ImageLumaA16)
        }
        (ColorType::Rgb, true) => {
            ImageBuffer::from_raw(width, height, deep(pixels)).map(DynamicImage::ImageRgb16)
        }
        (ColorType::Rgba, true) => {
            ImageBuffer::from_raw(width, height, deep(pixels)).map(DynamicImage::ImageRgba16)
        }
        (ColorType::Indexed, _) => None,
    };
    let orientation =
        reader.info().exif_metadata.as_deref().and_then(Tags::of).and_then(Tags::orientation);
    Ok(Picture::of(
        image.ok_or_else(|| malformed("its first image does not fill it"))?,
        profile_of(reader.info()),
        orientation,
    ))
}
