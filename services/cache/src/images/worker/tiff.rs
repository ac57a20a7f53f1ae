//! Tags in TIFF's directories, which EXIF and most RAW files use too.

use image::metadata::Orientation;

const SUBFILE_TYPE: u16 = 254;
const BITS_PER_SAMPLE: u16 = 258;
const COMPRESSION: u16 = 259;
const PHOTOMETRIC: u16 = 262;
const FILL_ORDER: u16 = 266;
const ORIENTATION: u16 = 274;
const SAMPLES_PER_PIXEL: u16 = 277;

const PLANAR: u16 = 284;
const TILE_OFFSETS: u16 = 324;
const TILE_BYTE_COUNTS: u16 = 325;
const SUB_DIRECTORY: u16 = 330;
const EXTRA_SAMPLES: u16 = 338;
const SAMPLE_FORMAT: u16 = 339;
const EXIF_DIRECTORY: u16 = 0x8769;
const COLOUR_SPACE: u16 = 0xa001;
const INTEROPERABILITY_DIRECTORY: u16 = 0xa005;
const DNG_VERSION: u16 = 50706;

#[derive(Clone, Copy)]
pub struct Tags<'a> {
    file: &'a [u8],
    offset: usize,
}

impl<'a> Tags<'a> {
    /// The first directory. Some formats keep JPEG's prefix before their EXIF.
    pub fn of(file: &'a [u8]) -> Option<Self> {
        let file = Some(file.strip_prefix(b"Exif\0\0").unwrap_or(file))
            .filter(|it| it.starts_with(b"II") || it.starts_with(b"MM"))?;
        Some(Self { file, offset: Self { file, offset: 0 }.number_at(4, 4)? as usize })
    }

    fn number_at(self, offset: usize, bytes: usize) -> Option<u32> {
        let digits = self.file.get(offset..)?.get(..bytes)?.iter();
        let push = |number: u32, &byte: &u8| number << 8 | u32::from(byte);
        Some(if self.file[0] == b'M' { digits.fold(0, push) } else { digits.rev().fold(0, push) })
    }

    fn entry(self, tag: u16) -> Option<usize> {
        let mut entries =
            (0..self.number_at(self.offset, 2)? as usize).map(|at| self.offset + 2 + 12 * at);
        entries.find(|&entry| self.number_at(entry, 2) == Some(tag.into()))
    }

    /// The first of a tag's values.
    fn number(self, tag: u16) -> Option<u32> {
        let entry = self.entry(tag)?;
        let bytes = match self.number_at(entry + 2, 2)? {
            1 => 1,
            3 | 8 => 2,
            4 | 9 | 13 => 4,
            _ => return None,
        };
        let is_inline = u64::from(self.number_at(entry + 4, 4)?) * bytes as u64 <= 4;
        self.number_at(
            if is_inline { entry + 8 } else { self.number_at(entry + 8, 4)? as usize },
            bytes,
        )
    }

    fn below(self, tag: u16) -> Option<Self> {
        Some(Self { offset: self.number(tag)? as usize, ..self })
    }

    pub fn orientation(self) -> Option<Orientation> {
        Orientation::from_exif(self.number(ORIENTATION)?.try_into().ok()?)
    }

    /// Cameras say so in EXIF, and embed no profile.
    pub fn is_adobe_rgb(self) -> bool {
        let index = |exif: Self| {
            self.file.get(exif.below(INTEROPERABILITY_DIRECTORY)?.entry(1)? + 8..)?.get(..3)
        };
        self.below(EXIF_DIRECTORY).is_some_and(|exif| match exif.number(COLOUR_SPACE) {
            Some(1) => false,
            Some(2) => true,
            _ => index(exif) == Some(b"R03"),
        })
    }

    /// Whether its first image is only a thumbnail, or a sensor's readings.
    pub fn is_raw(self) -> bool {
        let is_sensor = |tags: Self| matches!(tags.number(PHOTOMETRIC), Some(32803 | 34892));
        self.file.get(8..10) == Some(b"CR")
            || self.entry(DNG_VERSION).is_some()
            || is_sensor(self)
            || self
                .below(SUB_DIRECTORY)
                .is_some_and(|below| is_sensor(below) || self.number(SUBFILE_TYPE) == Some(1))
    }

    /// How many planes it has, if each channel has tiles of its own.
    pub fn tiled_planes(self) -> Option<u32> {
        self.entry(TILE_OFFSETS).filter(|_| self.number(PLANAR) == Some(2))?;
        self.number(SAMPLES_PER_PIXEL).filter(|&planes| planes > 1)
    }

    /// A copy of the file whose tags describe that plane alone, as a grey picture.
    pub fn with_only_plane(self, plane: u32) -> Option<Vec<u8>> {
        let planes = self.tiled_planes()?;
        let mut file = self.file.to_vec();
        let mut write = |offset: usize, bytes: usize, number: u32| {
            let big = number.to_be_bytes();
            let little = number.to_le_bytes();
            let digits = if self.file[0] == b'M' { &big[4 - bytes..] } else { &little[..bytes] };
            file.get_mut(offset..offset + bytes).map(|place| place.copy_from_slice(digits))
        };
        let single = [
            (BITS_PER_SAMPLE, self.number(BITS_PER_SAMPLE)?),
            (PHOTOMETRIC, 1),
            (SAMPLES_PER_PIXEL, 1),
            (PLANAR, 1),
            (SAMPLE_FORMAT, 1),
        ];
        for (entry, value) in
            single.into_iter().filter_map(|(tag, value)| Some((self.entry(tag)?, value)))
        {
            write(entry + 4, 4, 1).and(write(entry + 2, 2, 3)).and(write(entry + 8, 2, value))?;
        }
        if let Some(entry) = self.entry(EXTRA_SAMPLES) {
            write(entry, 2, u16::MAX.into())?;
        }
        for entry in [self.entry(TILE_OFFSETS)?, self.entry(TILE_BYTE_COUNTS)?] {
            let tiles = self.number_at(entry + 4, 4)? / planes;
            let bytes = if self.number_at(entry + 2, 2)? == 3 { 2 } else { 4 };
            let first = self.number_at(entry + 8, 4)? as usize;
            let share = tiles as usize * bytes;
            let start = first + plane as usize * share;
            write(entry + 4, 4, tiles)?;
            // Values that fit in the entry are kept there.
            write(
                entry + 8,
                4,
                if share <= 4 { self.number_at(start, 4)? } else { start.try_into().ok()? },
            )?;
        }
        Some(file)
    }

    /// Whether it is grey or RGB of 8 or 16 bits, with nothing that the built-in decoder might misread.
    pub fn is_usual(self) -> bool {
        let is = |tag: u16, default: u32, usual: &[u32]| {
            usual.contains(&self.number(tag).unwrap_or(default))
        };
        let layout = (
            self.number(PHOTOMETRIC),
            self.number(SAMPLES_PER_PIXEL).unwrap_or(1),
            self.number(EXTRA_SAMPLES),
        );
        matches!(layout, (Some(1), 1, None) | (Some(2), 3, None) | (Some(2), 4, None | Some(2)))
            && is(BITS_PER_SAMPLE, 1, &[8, 16])
            && is(COMPRESSION, 1, &[1, 5, 8, 32773, 32946])
            && [SAMPLE_FORMAT, FILL_ORDER].into_iter().all(|tag| is(tag, 1, &[1]))
    }
}
