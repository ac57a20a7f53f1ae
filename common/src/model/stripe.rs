//! Stripes: k sealed volumes, and m parity files over their bytes at equal offsets.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::model::extent::BLOCK_BYTES;
use crate::model::fault::Fault;
use crate::model::ids::{StripeId, VolumeId};
use crate::model::units::{GIB, MIB};

pub const MEMBERS: RangeInclusive<u8> = 2..=16;
pub const PARITY_ROWS: RangeInclusive<u8> = 1..=4;
/// A member keeps a checksum for each stretch of this length, and so can vouch for it alone.
pub const SEGMENT_BYTES: u64 = MIB;
/// Those checksums must fit in one note.
pub const SEALED_BYTES_MAX: u64 = 1024 * GIB;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scheme {
    pub members: u8,
    pub parity_rows: u8,
}

impl Scheme {
    /// How many failure domains a stripe takes.
    pub fn width(self) -> usize {
        usize::from(self.members) + usize::from(self.parity_rows)
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}+{}", self.members, self.parity_rows)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Erasure {
    Off,
    On(Scheme),
}

impl Erasure {
    pub fn scheme(self) -> Option<Scheme> {
        match self {
            Self::Off => None,
            Self::On(scheme) => Some(scheme),
        }
    }
}

impl FromStr for Erasure {
    type Err = Fault;

    fn from_str(text: &str) -> Result<Self, Fault> {
        if text.trim().eq_ignore_ascii_case("off") {
            return Ok(Self::Off);
        }
        let malformed = || Fault::bad_request("it is `off`, or K+M such as 4+2");
        let (members, parity_rows) = text.split_once('+').ok_or_else(malformed)?;
        let count = |text: &str, range: RangeInclusive<u8>, what: &str| {
            let digits = Some(text.trim())
                .filter(|it| !it.is_empty() && it.bytes().all(|byte| byte.is_ascii_digit()));
            let count =
                digits.ok_or_else(malformed)?.parse().ok().filter(|count| range.contains(count));
            count.ok_or_else(|| {
                Fault::bad_request(format!("{what} is from {} to {}", range.start(), range.end()))
            })
        };
        Ok(Self::On(Scheme {
            members: count(members, MEMBERS, "K, the number of volumes in a stripe,")?,
            parity_rows: count(parity_rows, PARITY_ROWS, "M, the number of parity files,")?,
        }))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stripe {
    pub id: StripeId,
    pub volumes: Vec<VolumeId>,
    pub parity_rows: u8,
}

impl Stripe {
    pub fn scheme(&self) -> Scheme {
        Scheme {
            members: u8::try_from(self.volumes.len()).unwrap_or(u8::MAX),
            parity_rows: self.parity_rows,
        }
    }

    pub fn place_of(&self, volume: VolumeId) -> Option<usize> {
        self.volumes.iter().position(|&member| member == volume)
    }
}

/// Which file was sealed, and at what length. Files with one seal have each needle at one offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seal {
    pub salt: u64,
    pub bytes: u64,
}

/// The sealed bytes of a member as one stripe reads them, with what was dead then as zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SealedBody {
    pub seal: Seal,
    pub digest: u64,
}

/// All that a stripe's parity depends on. It never changes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    pub stripe: Stripe,
    /// One for each volume.
    pub bodies: Vec<SealedBody>,
}

impl Layout {
    /// Of the longest member.
    pub fn bytes(&self) -> u64 {
        self.bodies.iter().map(|body| body.seal.bytes).max().unwrap_or(0)
    }

    pub fn is_valid(&self) -> bool {
        let Scheme { members, parity_rows } = self.stripe.scheme();
        let is_sound = |body: &SealedBody| {
            body.seal.bytes <= SEALED_BYTES_MAX && body.seal.bytes.is_multiple_of(BLOCK_BYTES)
        };
        MEMBERS.contains(&members)
            && PARITY_ROWS.contains(&parity_rows)
            && self.bodies.len() == self.stripe.volumes.len()
            && self.bodies.iter().all(is_sound)
    }
}

/// What a sealed file says of itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SealReport {
    pub seal: Seal,
    /// It has the index and the fates, and none of the sealed bytes.
    pub is_witness: bool,
    /// The stripes that depend on its bytes.
    pub pledges: Vec<(Stripe, SealedBody)>,
    /// What only a new encoding can erase. Missing while the last one is still taking effect.
    pub dead_bytes: Option<u64>,
    /// Segments that no longer match their checksums.
    pub rotten_segments: u64,
}

impl SealReport {
    pub fn body_in(&self, stripe: StripeId) -> Option<SealedBody> {
        self.pledges.iter().find(|(pledged, _)| pledged.id == stripe).map(|&(_, body)| body)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BodyBytes {
    pub bytes: Bytes,
    /// They are a whole segment, and match the checksum that was taken when its records were verified.
    pub is_verified: bool,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scheme_out_of_range_is_refused_with_the_reason() {
        assert_eq!("OFF".parse(), Ok(Erasure::Off));
        assert_eq!(" 10 + 4".parse(), Ok(Erasure::On(Scheme { members: 10, parity_rows: 4 })));
        for (text, reason) in [
            ("1+1", "2 to 16"),
            ("999+1", "2 to 16"),
            ("4+0", "1 to 4"),
            ("4+5", "1 to 4"),
            ("4", "K+M"),
            ("4++2", "K+M"),
            ("", "K+M"),
        ] {
            assert!(text.parse::<Erasure>().unwrap_err().detail.contains(reason), "{text}");
        }
    }
}
