//! The names of volumes, needles, nodes and clusters.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::model::fault::{Code, Fault};
use crate::model::units::Timestamp;

/// 64 bits from the operating system's generator.
pub fn random_u64() -> u64 {
    getrandom::u64().expect("the operating system has a random number generator")
}

/// Each byte's value as a hex digit, or more than 15.
const HEX_DIGITS: [u8; 256] = {
    let mut values = [u8::MAX; 256];
    let mut value = 0;
    while value < 16 {
        let digit = b"0123456789abcdef"[value as usize];
        values[digit as usize] = value;
        values[digit.to_ascii_uppercase() as usize] = value;
        value += 1;
    }
    values
};

/// Takes no sign, and at most 16 digits. By a table, since a cookie's digits defeat branch prediction.
fn parse_hex(text: &str) -> Option<u64> {
    let values = text.bytes().map(|byte| HEX_DIGITS[usize::from(byte)]);
    let (number, seen) =
        values.fold((0, 0), |(number, seen), value| (number << 4 | u64::from(value), seen | value));
    ((1..=16).contains(&text.len()) && seen < 16).then_some(number)
}

/// Hex text in JSON, where a 64-bit number would lose digits, and a plain number in binary formats.
macro_rules! hex_id {
    ($(#[$attribute:meta])* $name:ident, $format:literal, $code:expr, $what:literal) => {
        $(#[$attribute])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u64);

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(formatter, $format, self.0)
            }
        }

        impl FromStr for $name {
            type Err = Fault;

            fn from_str(text: &str) -> Result<Self, Fault> {
                let malformed = || Fault::new($code, concat!($what, " is 1 to 16 hex digits"));
                parse_hex(text).map(Self).ok_or_else(malformed)
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                if serializer.is_human_readable() {
                    serializer.collect_str(self)
                } else {
                    serializer.serialize_u64(self.0)
                }
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                if deserializer.is_human_readable() {
                    String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
                } else {
                    u64::deserialize(deserializer).map(Self)
                }
            }
        }
    };
}

hex_id! {
    /// A needle's number within its volume. Ids start at 1.
    #[derive(Debug, Default)]
    NeedleId, "{:x}", Code::BadAddress, "a needle id"
}

hex_id! {
    /// What a reader must present.
    Cookie, "{:016x}", Code::BadCookie, "a cookie"
}

hex_id! {
    /// A Store keeps its id on its disks, so that it is known again at a new address.
    #[derive(Debug)]
    NodeId, "{:016x}", Code::BadRequest, "a node id"
}

hex_id! {
    /// Tells one cluster's nodes and volumes from another's.
    #[derive(Debug)]
    ClusterId, "{:016x}", Code::BadRequest, "a cluster id"
}

hex_id! {
    /// One data folder of a Store.
    #[derive(Debug)]
    DiskId, "{:016x}", Code::BadRequest, "a disk id"
}
hex_id! {
    /// The part of a token that is no secret.
    #[derive(Debug)]
    TokenId, "{:016x}", Code::BadRequest, "a token id"
}

hex_id! {
    /// A bucket's namespace in the catalog. A later bucket of the same name has another.
    #[derive(Debug)]
    BucketId, "{:016x}", Code::BadRequest, "a bucket id"
}

hex_id! {
    /// Orders the versions of one key, and its multipart uploads.
    #[derive(Debug, Default)]
    Sequence, "{:016x}", Code::BadRequest, "a version or upload id"
}

hex_id! {
    /// One encoding of some volumes. Encoding them again gives another.
    #[derive(Debug)]
    StripeId, "{:016x}", Code::BadRequest, "a stripe id"
}

impl BucketId {
    /// The native keys.
    pub const PHOTOS: Self = Self(0);
    /// It has no name and no objects, and holds the uploads by tus.
    pub const RESUMABLE: Self = Self(1);
}

impl Sequence {
    /// By the clock if that is later than `newest`. Its random part tells racing writers apart.
    pub fn after(newest: Option<Self>) -> Self {
        let floor = newest.map_or(0, |newest| newest.0.saturating_add(1));
        Self(floor.max(Timestamp::now().0 << 16).saturating_add(random_u64() >> 50))
    }

    /// For a photo that was stored with none, as those of 0.2.0 were.
    pub fn implied(created: Timestamp, needle: NeedleId) -> Self {
        Self(created.0 << 16 | needle.0 & 0xffff)
    }
}

impl Cookie {
    pub fn random() -> Self {
        Self(random_u64())
    }
}

/// Hidden, so that no log line can carry a cookie by way of a struct that holds one.
impl fmt::Debug for Cookie {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Cookie(..)")
    }
}

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct VolumeId(pub u32);

impl fmt::Display for VolumeId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl FromStr for VolumeId {
    type Err = Fault;

    fn from_str(text: &str) -> Result<Self, Fault> {
        let is_decimal = text.bytes().all(|byte| byte.is_ascii_digit());
        is_decimal.then(|| text.parse().ok().map(Self)).flatten().ok_or_else(|| {
            Fault::new(Code::BadAddress, "a volume id is a decimal number below 4294967296")
        })
    }
}

/// Which size of a photo a needle holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Alternate(pub u8);

impl Alternate {
    pub const ORIGINAL: Self = Self(0);

    /// A size's number follows from its name, so that a read needs no look at the original. The
    /// needle has the name too, since two can share a number. This is part of the format.
    pub fn named(name: &str) -> Self {
        match ["thumb", "small", "medium", "large"].iter().position(|&usual| usual == name) {
            Some(at) => Self(at as u8 + 1),
            None => {
                Self(5 + name.bytes().fold(0, |sum, byte| (sum * 31 + u32::from(byte)) % 251) as u8)
            }
        }
    }
}

/// Rises whenever the Directory changes a volume's membership.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Epoch(pub u32);

impl Epoch {
    const PER_ERA: u32 = 1 << 16;

    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    /// A merge begins a new one, in which a replica in sync may lack what another has.
    pub fn era(self) -> u32 {
        self.0 / Self::PER_ERA
    }

    pub fn next_era(self) -> Self {
        Self((self.era() + 1).saturating_mul(Self::PER_ERA))
    }
}

/// Rises within a second of any change to the Directory's data. Stores keep the latest, which
/// shows up an old copy of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Revision(pub u64);

/// Where a photo is. The bytes at an address never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Address {
    pub volume: VolumeId,
    pub needle: NeedleId,
    pub cookie: Cookie,
}

impl Address {
    /// Parses `volume/needle/cookie`.
    pub fn from_segments(text: &str) -> Result<Self, Fault> {
        let mut segments = text.split('/');
        match (segments.next(), segments.next(), segments.next(), segments.next()) {
            (Some(volume), Some(needle), Some(cookie), None) => Ok(Self {
                volume: volume.parse()?,
                needle: needle.parse()?,
                cookie: cookie.parse()?,
            }),
            _ => Err(Fault::new(Code::BadAddress, "an address is /blobs/VOLUME/NEEDLE/COOKIE")),
        }
    }

    /// `volume/needle/cookie`.
    pub fn segments(&self) -> String {
        format!("{}/{}/{}", self.volume, self.needle, self.cookie)
    }

    /// The path that reads it.
    pub fn path(&self) -> String {
        format!("/blobs/{}", self.segments())
    }
}

/// Parses what [`Address::path`] makes.
impl FromStr for Address {
    type Err = Fault;

    fn from_str(text: &str) -> Result<Self, Fault> {
        Self::from_segments(text.strip_prefix("/blobs/").unwrap_or(text))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cookies_compare_as_numbers() {
        assert_eq!("C0FFEE".parse::<Cookie>().unwrap(), "0000000000c0ffee".parse().unwrap());
        for bad in ["", "+1", "-1", "0x1", "g", " 1", "00000000000000001"] {
            assert_eq!(bad.parse::<Cookie>().unwrap_err().code, Code::BadCookie, "{bad:?}");
        }
    }

    #[test]
    fn addresses_round_trip_and_hide_their_cookie_from_logs() {
        let address: Address = "/blobs/3/1f4a/9f3c27d1e4b8a650".parse().unwrap();
        assert_eq!(address.path(), "/blobs/3/1f4a/9f3c27d1e4b8a650");
        assert!(!format!("{address:?}").contains(&address.cookie.0.to_string()));
        for bad in ["3/1", "3/1/2/4", "+3/1/2", "a/1/2", "4294967296/1/2", "3//2"] {
            assert!(bad.parse::<Address>().is_err(), "{bad:?}");
        }
    }
}
