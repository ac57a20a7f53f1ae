//! The sizes that exist.

use std::str::FromStr;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::Alternate;

use super::job::{Format, Target};

const EDGE_PIXELS_MAX: u32 = 8192;
const SIZES_MAX: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Size {
    pub name: String,
    /// Of the longest edge.
    pub pixels: u32,
    /// It is cut from the middle of the photo.
    pub is_square: bool,
}

/// Parses `thumb=160`, or `avatar=128:square`.
impl FromStr for Size {
    type Err = Fault;

    fn from_str(text: &str) -> Result<Self, Fault> {
        let (name, pixels) = text.split_once('=').unwrap_or_default();
        let (pixels, is_square) =
            pixels.trim().strip_suffix(":square").map_or((pixels, false), |pixels| (pixels, true));
        let is_plain =
            |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"-_".contains(&byte);
        match (name.trim(), pixels.trim().parse()) {
            (name, Ok(pixels @ 1..=EDGE_PIXELS_MAX))
                if (1..=32).contains(&name.len())
                    && name.bytes().all(is_plain)
                    && name != "all" =>
            {
                Ok(Self { name: name.to_owned(), pixels, is_square })
            }
            _ => Err(Fault::bad_request(format!(
                "a size is a lower-case name and up to {EDGE_PIXELS_MAX} pixels, such as thumb=160 or avatar=128:square"
            ))),
        }
    }
}

impl Size {
    pub fn in_format(&self, format: Option<Format>) -> Target {
        Target { pixels: self.pixels, is_square: self.is_square, format }
    }
}

#[derive(Clone, Debug)]
pub struct Sizes(Vec<Size>);

impl Sizes {
    pub fn new(sizes: Vec<Size>) -> Result<Self, Fault> {
        for (at, size) in sizes.iter().enumerate() {
            let clashes =
                |other: &&Size| Alternate::named(&other.name) == Alternate::named(&size.name);
            if let Some(other) = sizes[..at].iter().find(clashes) {
                let detail = format!(
                    "the sizes {} and {} would be stored as one; rename either",
                    other.name, size.name
                );
                return Err(Fault::bad_request(detail));
            }
        }
        let too_many = || Fault::bad_request(format!("there can be up to {SIZES_MAX} sizes"));
        (sizes.len() <= SIZES_MAX).then_some(Self(sizes)).ok_or_else(too_many)
    }

    pub fn all(&self) -> &[Size] {
        &self.0
    }

    pub fn get(&self, name: &str) -> Option<&Size> {
        self.0.iter().find(|size| size.name == name)
    }

    pub fn require(&self, name: &str) -> Result<&Size, Fault> {
        self.get(name).ok_or_else(|| {
            let names: Vec<&str> = self.0.iter().map(|size| &*size.name).collect();
            Fault::bad_request(format!("there is no size {name:?}; there are {}", names.join(", ")))
        })
    }

    /// Parses `thumb,small` or `all`.
    pub fn choose(&self, list: &str) -> Result<Vec<Size>, Fault> {
        let names = || list.split(',').map(str::trim).filter(|name| !name.is_empty());
        names().filter(|&name| name != "all").try_for_each(|name| self.require(name).map(drop))?;
        Ok(self
            .0
            .iter()
            .filter(|size| names().any(|name| name == "all" || name == size.name))
            .cloned()
            .collect())
    }
}
