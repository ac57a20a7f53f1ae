//! Which program reads a file, by its first bytes. Nothing is parsed here.

pub const SNIFFED_BYTES: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Also anything unknown, which a worker refuses.
    BuiltIn,
    /// With the format's name.
    ForVips(&'static str),
    /// With ffmpeg's name for the container.
    Video(&'static str),
}

impl Kind {
    pub fn of(start: &[u8]) -> Self {
        match start {
            [0xff, 0x0a, ..] | [0, 0, 0, 12, b'J', b'X', b'L', b' ', ..] => {
                Self::ForVips("JPEG XL")
            }
            [0xff, 0x4f, 0xff, 0x51, ..] | [0, 0, 0, 12, b'j', b'P', b' ', b' ', ..] => {
                Self::ForVips("JPEG 2000")
            }
            [0x1a, 0x45, 0xdf, 0xa3, ..] => Self::Video("matroska"),
            [b'R', b'I', b'F', b'F', _, _, _, _, b'A', b'V', b'I', b' ', ..] => Self::Video("avi"),
            [0, 0, 0, length, b'f', b't', b'y', b'p', brands @ ..] => {
                Self::of_brands(&brands[..brands.len().min(usize::from(*length).saturating_sub(8))])
            }
            [_, _, _, _, name @ ..]
                if [b"moov", b"mdat", b"wide"].iter().any(|it| name.starts_with(*it))
                    && !start.starts_with(b"\xff\xd8") =>
            {
                Self::Video("mov")
            }
            _ => Self::BuiltIn,
        }
    }

    fn of_brands(brands: &[u8]) -> Self {
        let has =
            |wanted: &[&[u8; 4]]| brands.as_chunks().0.iter().any(|brand| wanted.contains(&brand));
        match () {
            _ if has(&[b"crx "]) => Self::BuiltIn,
            _ if has(&[b"avif", b"avis"]) => Self::ForVips("AVIF"),
            _ if has(&[b"heic", b"heix", b"hevc", b"heim", b"heis", b"mif1", b"msf1"]) => {
                Self::ForVips("HEIC")
            }
            _ => Self::Video("mov"),
        }
    }
}
