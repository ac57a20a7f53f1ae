//! From a picture's own colours to sRGB. A profile that is flawed, or does not fit, is passed over.

use image::{DynamicImage, RgbImage, RgbaImage};
use moxcms::{ColorProfile, DataColorSpace, Layout, TransformOptions};

use super::picture::{Channels, Picture};
use crate::images::job::{Unrenderable, malformed};

pub fn in_srgb(
    picture: &Picture,
    width: u32,
    height: u32,
    pixels: Vec<u8>,
) -> Result<DynamicImage, Unrenderable> {
    let pixels = by_profile(picture, &pixels).unwrap_or_else(|| plainly(picture.channels, pixels));
    let image = match picture.channels.has_alpha() {
        true => RgbaImage::from_raw(width, height, pixels).map(DynamicImage::from),
        false => RgbImage::from_raw(width, height, pixels).map(DynamicImage::from),
    };
    image.ok_or_else(|| malformed("it has too few pixels"))
}

fn by_profile(picture: &Picture, pixels: &[u8]) -> Option<Vec<u8>> {
    let profile = picture.profile.as_ref()?;
    let mut pixels = pixels;
    let to = if picture.channels.has_alpha() { Layout::Rgba } else { Layout::Rgb };
    let widened = std::cell::OnceCell::new();
    let from = match (picture.channels, profile.color_space) {
        (Channels::Grey, DataColorSpace::Gray) => Layout::Gray,
        (Channels::GreyAlpha, DataColorSpace::Gray) => Layout::GrayAlpha,
        (Channels::Rgb | Channels::Rgba, DataColorSpace::Rgb) => to,
        (Channels::Grey | Channels::GreyAlpha, DataColorSpace::Rgb) => {
            pixels = widened.get_or_init(|| plainly(picture.channels, pixels.to_vec()));
            to
        }
        (Channels::Cmyk, DataColorSpace::Cmyk) => Layout::Rgba,
        _ => return None,
    };
    let transform = profile
        .create_transform_8bit(from, &ColorProfile::new_srgb(), to, TransformOptions::default())
        .ok()?;
    let mut converted = vec![0; pixels.len() / from.channels() * to.channels()];
    transform.transform(pixels, &mut converted).ok().map(|()| converted)
}

/// As a browser shows a picture with no profile.
fn plainly(channels: Channels, pixels: Vec<u8>) -> Vec<u8> {
    let on_paper = |&[cyan, magenta, yellow, black]: &[u8; 4]| {
        [cyan, magenta, yellow].map(|ink| (u16::from(!ink) * u16::from(!black) / 255) as u8)
    };
    match channels {
        Channels::Grey => pixels.into_iter().flat_map(|grey| [grey; 3]).collect(),
        Channels::GreyAlpha => pixels
            .as_chunks()
            .0
            .iter()
            .flat_map(|&[grey, alpha]| [grey, grey, grey, alpha])
            .collect(),
        Channels::Cmyk => pixels.as_chunks().0.iter().flat_map(on_paper).collect(),
        Channels::Rgb | Channels::Rgba => pixels,
    }
}
