//! The forms that S3 gives to times and digests. Pure functions.

use std::fmt::Display;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use hayloft_common::model::units::Timestamp;

fn system_time(at: Timestamp) -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(at.min(Timestamp::MAX).0)
}

fn timestamp(time: SystemTime) -> Option<Timestamp> {
    Some(Timestamp(0).plus(time.duration_since(UNIX_EPOCH).ok()?))
}

pub fn iso_date(at: Timestamp) -> impl Display {
    humantime::format_rfc3339_millis(system_time(at))
}

/// To the second, so that a listing and a header agree.
pub fn modified_date(at: Timestamp) -> impl Display {
    iso_date(Timestamp(at.0 / 1000 * 1000))
}

pub fn http_date(at: Timestamp) -> String {
    httpdate::fmt_http_date(system_time(at))
}

/// Also with a zone of `+0000` or `-0000`, as some signers write it.
pub fn parse_http_date(text: &str) -> Option<Timestamp> {
    timestamp(
        httpdate::parse_http_date(&text.replace("+0000", "GMT").replace("-0000", "GMT")).ok()?,
    )
}

/// RFC 3339, with any offset.
pub fn parse_iso_date(text: &str) -> Option<Timestamp> {
    let text = Some(text.trim()).filter(|text| text.is_ascii())?;
    if text.ends_with('Z') {
        return timestamp(humantime::parse_rfc3339(text).ok()?);
    }
    let (local, offset) = text.split_at(text.len().checked_sub(6)?);
    let (hours, minutes) = offset[1..].split_once(':')?;
    let shift = Duration::from_secs(
        u64::from(hours.parse::<u8>().ok()?) * 3600 + u64::from(minutes.parse::<u8>().ok()?) * 60,
    );
    let local = timestamp(humantime::parse_rfc3339(&format!("{local}Z")).ok()?)?;
    match &offset[..1] {
        "+" => Some(local.minus(shift)),
        "-" => Some(local.plus(shift)),
        _ => None,
    }
}

/// As in `20130524T000000Z`.
pub fn parse_compact_date(text: &str) -> Option<Timestamp> {
    let text = Some(text).filter(|text| text.len() == 16 && text.is_ascii())?;
    parse_iso_date(
        &[&text[..4], "-", &text[4..6], "-", &text[6..11], ":", &text[11..13], ":", &text[13..]]
            .concat(),
    )
}

pub fn hex(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(2 * bytes.len());
    text.extend(
        bytes
            .iter()
            .flat_map(|byte| [byte >> 4, byte & 15])
            .map(|digit| char::from(b"0123456789abcdef"[usize::from(digit)])),
    );
    text
}

pub fn unhex(text: &str) -> Option<Vec<u8>> {
    let digit = |byte: u8| char::from(byte).to_digit(16);
    let (pairs, rest) = text.as_bytes().as_chunks();
    rest.is_empty().then(|| {
        pairs.iter().map(|&[high, low]| Some((digit(high)? << 4 | digit(low)?) as u8)).collect()
    })?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates() {
        let noon = parse_compact_date("20130524T120000Z");
        assert_eq!(noon, Some(Timestamp(1_369_396_800_000)));
        assert_eq!(
            [
                parse_iso_date("2013-05-24T13:30:00.000+01:30"),
                parse_http_date("Fri, 24 May 2013 12:00:00 -0000")
            ],
            [noon; 2]
        );
        assert_eq!([parse_iso_date("2013-05-24"), parse_compact_date("猫猫猫猫猫Z")], [None; 2]);
    }
}
