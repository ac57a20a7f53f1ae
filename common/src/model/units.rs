//! Sizes and times.

use std::fmt;
use std::str::FromStr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::model::fault::Fault;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;

/// Clocks that differ by no more than this count as the same.
pub const CLOCK_TOLERANCE: Duration = Duration::from_secs(60);

/// A number of bytes as people type and read it. Every unit is a power of 1,024.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ByteSize(pub u64);

const UNITS: [&str; 6] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];

impl FromStr for ByteSize {
    type Err = Fault;

    fn from_str(text: &str) -> Result<Self, Fault> {
        let malformed = || Fault::bad_request("a size is a number and a unit, such as 256MiB");
        let text = text.trim();
        let number = text.trim_end_matches(|letter: char| letter.is_ascii_alphabetic());
        let unit = text[number.len()..].to_ascii_lowercase();
        let power = match unit.as_bytes() {
            b"" | b"b" => 0,
            [prefix] | [prefix, b'b'] | [prefix, b'i'] | [prefix, b'i', b'b'] => {
                1 + b"kmgtp".iter().position(|known| known == prefix).ok_or_else(malformed)?
            }
            _ => return Err(malformed()),
        };
        let number: f64 = number.trim_end().parse().map_err(|_| malformed())?;
        let bytes = number * (1u64 << (10 * power)) as f64;
        (0.0..u64::MAX as f64).contains(&bytes).then_some(Self(bytes as u64)).ok_or_else(malformed)
    }
}

impl fmt::Display for ByteSize {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = (self.0.max(1).ilog2() as usize / 10).min(UNITS.len() - 1);
        let unit = 1u64 << (10 * power);
        let decimals = usize::from(!self.0.is_multiple_of(unit));
        write!(formatter, "{:.decimals$} {}", self.0 as f64 / unit as f64, UNITS[power])
    }
}

/// Parses `90s`, `12h`, `1h 30m` and the like.
pub fn parse_duration(text: &str) -> Result<Duration, Fault> {
    // A term at a time, since humantime's own sum can overflow and panic.
    let terms = text
        .trim()
        .as_bytes()
        .chunk_by(|one, next| one.is_ascii_digit() || *one == b'.' || !next.is_ascii_digit());
    let mut times = terms.map(|term| humantime::parse_duration(str::from_utf8(term).ok()?).ok());
    let total = times
        .next()
        .flatten()
        .and_then(|first| times.try_fold(first, |sum, time| sum.checked_add(time?)));
    total.ok_or_else(|| {
        Fault::bad_request("a duration is a number and a unit, such as 90s, 10m, 12h or 30d")
    })
}

/// To the second.
pub fn format_duration(duration: Duration) -> impl fmt::Display {
    humantime::format_duration(Duration::from_secs(duration.as_secs()))
}

/// Milliseconds since 1970, by the wall clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Timestamp(pub u64);

impl Timestamp {
    /// The end of the year 9999, past which dates cannot be written.
    pub const MAX: Self = Self(253_402_300_799_000);

    pub fn now() -> Self {
        Self(0).plus(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default())
    }

    /// Saturates, so that a very long time never wraps to a short one.
    pub fn plus(self, duration: Duration) -> Self {
        let sum = u128::from(self.0) + duration.as_millis();
        Self(sum.min(u128::from(Self::MAX.0)) as u64)
    }

    pub fn minus(self, duration: Duration) -> Self {
        Self(u128::from(self.0).saturating_sub(duration.as_millis()) as u64)
    }

    /// Zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }
}

/// RFC 3339, in UTC.
impl fmt::Display for Timestamp {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = UNIX_EPOCH + Duration::from_millis(self.0.min(Self::MAX.0));
        humantime::format_rfc3339_seconds(time).fmt(formatter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_as_people_type_them() {
        let cases = [("0", 0), ("8MiB", 8 * MIB), ("256M", 256 * MIB), ("2gb", 2 * GIB)];
        for (text, bytes) in cases.into_iter().chain([("1.5 GiB", 3 * GIB / 2), ("12 B", 12)]) {
            assert_eq!(text.parse(), Ok(ByteSize(bytes)), "{text}");
        }
        for bad in ["", "MiB", "-1", "1x", "1,5G", "inf", "nan", "99999999P"] {
            assert!(bad.parse::<ByteSize>().is_err(), "{bad:?}");
        }
        assert_eq!(ByteSize(3 * GIB / 2).to_string(), "1.5 GiB");
    }

    #[test]
    fn a_very_long_time_saturates() {
        assert_eq!(Timestamp::now().plus(Duration::MAX), Timestamp::MAX);
        assert_eq!(Timestamp(u64::MAX).to_string(), "9999-12-31T23:59:59Z");
        assert_eq!(parse_duration("0"), Ok(Duration::ZERO));
    }
}
