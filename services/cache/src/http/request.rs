//! What several handlers read from a request: its key or address, and its token.

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::Address;
use hayloft_common::model::key::Key;
use hayloft_common::protocol::auth::Grant;
use hayloft_common::runtime::web::Query;
use http::Uri;
use http::request::Parts;

pub fn key_after(prefix: &str, uri: &Uri) -> Result<Key, Fault> {
    Key::from_path(uri.path().strip_prefix(prefix).unwrap_or_default())
}

/// No proxy decodes these, or takes them for the end of a segment.
fn is_plain(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"._-+~".contains(&byte)
}

/// An extension that is not plain stays on. A proxy may resolve `A.%2F..%2FB` to `B`, and would
/// keep the answer as `B`'s.
pub fn without_extension(segments: &str) -> &str {
    let last = segments.bytes().rposition(|byte| byte == b'/').unwrap_or(0);
    let dot = segments.bytes().skip(last).position(|byte| byte == b'.');
    dot.map(|dot| segments.split_at(last + dot))
        .filter(|(_, extension)| extension.bytes().all(is_plain))
        .map_or(segments, |(stem, _)| stem)
}

/// Parses `volume/needle/cookie[/size][.extension]`. An address with no cookie names no photo.
pub fn parse_address(segments: &str) -> Result<(Address, Option<&str>), Fault> {
    let segments = without_extension(segments);
    if segments.contains('.') {
        let detail =
            "an address has no dot but in its extension, which is letters, digits and ._-+~";
        return Err(Fault::new(Code::BadAddress, detail));
    }
    let mut parts = segments.splitn(4, '/');
    let (Some(volume), Some(needle)) = (parts.next(), parts.next()) else {
        return Address::from_segments(segments).map(|address| (address, None));
    };
    let volume = volume.parse()?;
    let needle = needle.parse()?;
    let cookie =
        parts.next().filter(|cookie| !cookie.is_empty()).ok_or_else(Fault::no_such_photo)?;
    Ok((Address { volume, needle, cookie: cookie.parse()? }, parts.next()))
}

pub fn address_after(prefix: &str, uri: &Uri) -> Result<Address, Fault> {
    match parse_address(uri.path().strip_prefix(prefix).unwrap_or_default())? {
        (address, None) => Ok(address),
        (_, Some(_)) => {
            Err(Fault::bad_request("this acts on a photo in all its sizes; leave the size out"))
        }
    }
}

/// False if it is left out.
pub fn flag(query: Query<'_>, name: &'static str) -> Result<bool, Fault> {
    let parse = |text: &str| text.parse().map_err(|_| Fault::bad_request("it is true or false"));
    Ok(query.parse(name, parse)?.unwrap_or(false))
}

/// What the request's token allows.
pub fn grant(head: &Parts) -> Grant {
    head.extensions.get().cloned().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_may_have_a_size_and_an_extension() {
        let address = "3/1f/c0".parse().unwrap();
        assert_eq!(parse_address("3/1F/00c0.tar.gz"), Ok((address, None)));
        assert_eq!(parse_address("3/1f/c0/thumb.jpg"), Ok((address, Some("thumb"))));
        let code = |segments| parse_address(segments).unwrap_err().code;
        assert_eq!([code("3/1f"), code("3/1f/")], [Code::NotFound; 2]);
        assert_eq!([code(""), code("3"), code("x/1/2"), code("3/1.5/2")], [Code::BadAddress; 4]);
        assert_eq!(code("3/1f/xyz"), Code::BadCookie);
        for odd in [".%2F..%2Fc1", ".a%5c..", ".\\..\\c1", ".a;b", "/thumb.%2f..", "/../c1"] {
            assert_eq!(parse_address(&format!("3/1f/c0{odd}")).unwrap_err().code, Code::BadAddress);
        }
    }
}
