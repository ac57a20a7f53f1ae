//! Images made on the spot.

use image::{DynamicImage, GenericImageView};
use image::{Rgb, RgbImage};
use jpeg_encoder::{ColorType, Encoder};

pub const CORNERS: [[u8; 3]; 4] = [[220, 30, 30], [30, 200, 30], [30, 30, 220], [240, 240, 40]];

/// A quarter in each of [`CORNERS`], in reading order.
pub fn quarters(width: u32, height: u32) -> RgbImage {
    RgbImage::from_fn(width, height, |x, y| {
        Rgb(CORNERS[(x * 2 / width + y * 2 / height * 2) as usize])
    })
}

pub fn jpeg_of(image: &RgbImage, prepare: impl FnOnce(&mut Encoder<&mut Vec<u8>>)) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut encoder = Encoder::new(&mut bytes, 95);
    prepare(&mut encoder);
    encoder.encode(image, image.width() as u16, image.height() as u16, ColorType::Rgb).unwrap();
    bytes
}

#[track_caller]
pub fn assert_colour(image: &DynamicImage, x: u32, y: u32, expected: [u8; 3]) {
    let found = image.get_pixel(x, y);
    assert!(
        (0..3).all(|at| found[at].abs_diff(expected[at]) <= 8),
        "{found:?} is not {expected:?}"
    );
}

#[track_caller]
pub fn assert_upright(image: &DynamicImage) {
    assert_eq!(image.dimensions(), (160, 80));
    for at in 0..4 {
        assert_colour(image, 40 + at % 2 * 80, 20 + at / 2 * 40, CORNERS[at as usize])
    }
}
