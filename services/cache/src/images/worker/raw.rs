//! The largest preview in a camera's RAW file. Makers each keep it in a place of their own, so the
//! file is searched for JPEGs.

use image::metadata::Orientation;

use super::jpeg;
use super::picture::Picture;
use super::tiff::Tags;
use crate::images::job::{Target, Unrenderable};

const SEGMENTS_MAX: usize = 256;

/// Those that are not plain TIFF to look at.
pub fn has_own_magic(file: &[u8]) -> bool {
    [&b"IIRO"[..], b"IIRS", b"MMOR", b"IIU\0", b"FUJIFILMCCD-RAW"]
        .iter()
        .any(|magic| file.starts_with(magic))
        || file.get(4..12) == Some(b"ftypcrx ")
}

/// Of a JPEG of the ordinary, lossy kind. The sensor's readings may be in a lossless one.
fn pixels_in(mut jpeg: &[u8]) -> Option<u32> {
    jpeg = jpeg.strip_prefix(b"\xff\xd8")?;
    for _ in 0..SEGMENTS_MAX {
        let number = |at: usize| Some(u16::from_be_bytes(*jpeg.get(at..)?.first_chunk()?));
        match jpeg {
            [0xff, 0xc0..=0xc2, _, _, 8, _, _, _, _, 1 | 3, ..] => {
                return Some(u32::from(number(5)?) * u32::from(number(7)?));
            }
            [0xff, 0xc4 | 0xdb | 0xdd | 0xe0..=0xef | 0xfe, ..] => {
                jpeg = jpeg.get(2 + usize::from(number(2)?)..)?
            }
            _ => return None,
        }
    }
    None
}

pub fn decode(file: &[u8], targets: &[Target]) -> Result<Picture, Unrenderable> {
    let previews =
        (0..file.len()).filter_map(|at| Some((pixels_in(&file[at..])?, std::cmp::Reverse(at))));
    let (_, start) = previews.max().ok_or(Unrenderable::NoPreview)?;
    let mut picture = jpeg::decode(&file[start.0..], targets)?;
    // Canon's CR3 has its tags in a box.
    let in_box =
        || Tags::of(&file[file.windows(4).take(4096).position(|name| name == b"CMT1")? + 4..]);
    if picture.orientation == Orientation::NoTransforms {
        picture.orientation = Tags::of(file)
            .or_else(in_box)
            .and_then(Tags::orientation)
            .unwrap_or(picture.orientation);
    }
    Ok(picture)
}
