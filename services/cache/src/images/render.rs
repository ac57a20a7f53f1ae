//! From pixels to one size: shrunk, in sRGB, upright, and with no metadata.

use fast_image_resize::images::{Image, ImageRef};
use fast_image_resize::{PixelType, ResizeOptions, Resizer};
use image::{DynamicImage, ImageFormat, RgbImage, RgbaImage};
use moxcms::{ColorProfile, DataColorSpace, Layout, TransformOptions};

use super::decode::{Channels, Picture};
use super::{Rendition, Unrenderable, malformed};

const JPEG_QUALITY: u8 = 85;

/// Shrinking comes first, so that the other steps have few pixels to work on.
pub fn render(picture: &Picture, edge: u32) -> Result<Rendition, Unrenderable> {
    let (width, height) = fit(picture.width, picture.height, edge);
    let pixels = shrink(picture, width, height)?;
    let pixels = by_profile(picture, &pixels).unwrap_or_else(|| plainly(picture.channels, pixels));
    let image = match picture.channels {
        Channels::Rgba => RgbaImage::from_raw(width, height, pixels).map(DynamicImage::from),
        _ => RgbImage::from_raw(width, height, pixels).map(DynamicImage::from),
    };
    let mut image = image.ok_or_else(|| malformed("it has too few pixels"))?;
    image.apply_orientation(picture.orientation);
    encode(image)
}

fn fit(width: u32, height: u32, edge: u32) -> (u32, u32) {
    let scale = (f64::from(edge) / f64::from(width.max(height))).min(1.0);
    let scaled = |pixels: u32| ((f64::from(pixels) * scale).round() as u32).max(1);
    (scaled(width), scaled(height))
}

fn shrink(picture: &Picture, width: u32, height: u32) -> Result<Vec<u8>, Unrenderable> {
    let pixel_type = match picture.channels {
        Channels::Grey => PixelType::U8,
        Channels::Rgb => PixelType::U8x3,
        Channels::Rgba | Channels::Cmyk => PixelType::U8x4,
    };
    let source = ImageRef::new(picture.width, picture.height, &picture.pixels, pixel_type)
        .map_err(malformed)?;
    let mut target = Image::new(width, height, pixel_type);
    let options = ResizeOptions::new().use_alpha(picture.channels == Channels::Rgba);
    Resizer::new().resize(&source, &mut target, &options).map_err(malformed)?;
    Ok(target.into_vec())
}

/// RGB or RGBA, if the picture has a profile that fits it.
fn by_profile(picture: &Picture, pixels: &[u8]) -> Option<Vec<u8>> {
    let profile = picture.profile.as_ref()?;
    let (from, to) = match (picture.channels, profile.color_space) {
        (Channels::Grey, DataColorSpace::Gray) => (Layout::Gray, Layout::Rgb),
        (Channels::Rgb, DataColorSpace::Rgb) => (Layout::Rgb, Layout::Rgb),
        (Channels::Rgba, DataColorSpace::Rgb) => (Layout::Rgba, Layout::Rgba),
        (Channels::Cmyk, DataColorSpace::Cmyk) => (Layout::Rgba, Layout::Rgb),
        _ => return None,
    };
    let transform = profile.create_transform_8bit(
        from,
        &ColorProfile::new_srgb(),
        to,
        TransformOptions::default(),
    );
    let mut converted = vec![0; pixels.len() / from.channels() * to.channels()];
    transform.ok()?.transform(pixels, &mut converted).ok().map(|()| converted)
}

/// RGB or RGBA, as a browser shows a picture with no profile.
fn plainly(channels: Channels, pixels: Vec<u8>) -> Vec<u8> {
    let on_paper = |&[cyan, magenta, yellow, black]: &[u8; 4]| {
        [cyan, magenta, yellow].map(|ink| (u16::from(!ink) * u16::from(!black) / 255) as u8)
    };
    match channels {
        Channels::Grey => pixels.into_iter().flat_map(|grey| [grey; 3]).collect(),
        Channels::Cmyk => pixels.as_chunks().0.iter().flat_map(on_paper).collect(),
        Channels::Rgb | Channels::Rgba => pixels,
    }
}

fn encode(image: DynamicImage) -> Result<Rendition, Unrenderable> {
    let mut data = Vec::new();
    if image.as_rgba8().is_some_and(|image| image.pixels().any(|pixel| pixel[3] < u8::MAX)) {
        image.write_to(std::io::Cursor::new(&mut data), ImageFormat::Png).map_err(malformed)?;
        return Ok(Rendition { data: data.into(), content_type: "image/png" });
    }
    let (width, height) = (image.width() as u16, image.height() as u16);
    let encoder = jpeg_encoder::Encoder::new(&mut data, JPEG_QUALITY);
    encoder
        .encode(&image.into_rgb8(), width, height, jpeg_encoder::ColorType::Rgb)
        .map_err(malformed)?;
    Ok(Rendition { data: data.into(), content_type: "image/jpeg" })
}
