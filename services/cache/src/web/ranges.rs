//! `Range` and `If-Range`, by RFC 9110, section 14. Pure functions.

use std::ops::Range;

use hayloft_common::model::needle::ByteRange;

/// `None` for what is to be ignored: another unit, a malformed range, or several.
pub fn parse(header: &str) -> Option<ByteRange> {
    let (_, ranges) =
        header.split_once('=').filter(|(unit, _)| unit.eq_ignore_ascii_case("bytes"))?;
    let mut ranges = ranges.split(',').map(str::trim).filter(|range| !range.is_empty());
    let (first, last) = ranges.next().filter(|_| ranges.next().is_none())?.split_once('-')?;
    // A number too long to hold is past any end.
    let number = |text: &str| {
        (!text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()))
            .then(|| text.parse().unwrap_or(u64::MAX))
    };
    match (first, last) {
        ("", _) => Some(ByteRange::Last(number(last)?)),
        (_, "") => Some(ByteRange::Between(number(first)?, u64::MAX)),
        _ => {
            let first = number(first)?;
            let last = number(last)?;
            (first <= last).then_some(ByteRange::Between(first, last.saturating_add(1)))
        }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Selection {
    Whole,
    Part(Range<u64>),
    Unsatisfiable,
}

pub fn select(range: Option<ByteRange>, length: u64) -> Selection {
    match range {
        None => Selection::Whole,
        // It can be satisfied, and no `Content-Range` could say so.
        Some(ByteRange::Last(1..)) if length == 0 => Selection::Whole,
        Some(range) if range.within(length).is_empty() => Selection::Unsatisfiable,
        Some(range) => Selection::Part(range.within(length)),
    }
}

#[cfg(test)]
mod tests {
    use super::Selection::*;
    use super::*;

    #[test]
    fn ranges_of_ten_bytes_and_of_none() {
        for (header, length, expected) in [
            ("bytes=0-0", 10, Part(0..1)),
            ("BYTES=3-, ", 10, Part(3..10)),
            ("bytes=9-99999999999999999999999", 10, Part(9..10)),
            ("bytes=-4", 10, Part(6..10)),
            ("bytes=-40", 10, Part(0..10)),
            ("bytes=10-", 10, Unsatisfiable),
            ("bytes=-0", 10, Unsatisfiable),
            ("bytes=0-", 0, Unsatisfiable),
            ("bytes=-1", 0, Whole),
            ("bytes=5-4", 10, Whole),
            ("bytes=+1-2", 10, Whole),
            ("bytes=-", 10, Whole),
            ("bytes=0-1,4-5", 10, Whole),
            ("items=0-1", 10, Whole),
        ] {
            assert_eq!(select(parse(header), length), expected, "{header}");
        }
    }
}
