//! From pixels in sRGB to a file with no metadata.

use image::codecs::png::PngEncoder;
use image::{DynamicImage, RgbImage};
use jpeg_encoder::{ChromaSubsamplingMethod, ColorType};

use crate::images::job::{Format, Rendition, Unrenderable, malformed};

const JPEG_QUALITY: u8 = 85;
/// In an icon each pixel shows, so each keeps its own colour.
const FULL_CHROMA_PIXELS_MAX: u32 = 64;
const WEBP_QUALITY: f32 = 80.0;
/// Of 0 to 6. Higher ones take twice as long for a few percent.
const WEBP_EFFORT: i32 = 2;

pub fn encode(image: DynamicImage, format: Option<Format>) -> Result<Rendition, Unrenderable> {
    let is_opaque =
        image.as_rgba8().is_none_or(|image| image.pixels().all(|pixel| pixel[3] == u8::MAX));
    let image = if is_opaque { image.into_rgb8().into() } else { image };
    let format = format.unwrap_or(if is_opaque { Format::Jpeg } else { Format::Png });
    let width = image.width();
    let height = image.height();
    let mut data = Vec::new();
    match format {
        Format::Png | Format::Avif => {
            image.write_with_encoder(PngEncoder::new(&mut data)).map_err(malformed)?
        }
        Format::Jpeg => {
            let mut encoder = jpeg_encoder::Encoder::new(&mut data, JPEG_QUALITY);
            encoder.set_chroma_subsampling_method(ChromaSubsamplingMethod::Average);
            if width.max(height) <= FULL_CHROMA_PIXELS_MAX {
                encoder.set_sampling_factor(jpeg_encoder::SamplingFactor::F_1_1);
            }
            encoder
                .encode(&on_white(image), width as u16, height as u16, ColorType::Rgb)
                .map_err(malformed)?;
        }
        Format::WebP => {
            let layout = if is_opaque { webp::PixelLayout::Rgb } else { webp::PixelLayout::Rgba };
            let settings =
                webp::WebPConfig::new().map_err(|()| malformed("libwebp cannot start"))?;
            let settings =
                webp::WebPConfig { quality: WEBP_QUALITY, method: WEBP_EFFORT, ..settings };
            let encoded = webp::Encoder::new(image.as_bytes(), layout, width, height)
                .encode_advanced(&settings);
            data.extend_from_slice(&encoded.map_err(|error| malformed(format!("{error:?}")))?);
        }
    }
    Ok(Rendition { format, data: data.into() })
}

fn on_white(image: DynamicImage) -> RgbImage {
    let DynamicImage::ImageRgba8(image) = image else { return image.into_rgb8() };
    RgbImage::from_fn(image.width(), image.height(), |x, y| {
        let [red, green, blue, alpha] = image.get_pixel(x, y).0;
        [red, green, blue].map(|light| !((u16::from(!light) * u16::from(alpha) / 255) as u8)).into()
    })
}
