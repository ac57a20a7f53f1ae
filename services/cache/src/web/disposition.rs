//! `Content-Disposition`, as uploads and the parts of forms have it, and as reads give it.

use hayloft_common::model::key::RESERVED;
use http::HeaderMap;
use http::header::CONTENT_DISPOSITION;
use percent_encoding::{percent_decode, utf8_percent_encode};

/// Far more than any name that is accepted. It bounds the time that parsing takes.
const BYTES_MAX: usize = 8 << 10;

#[derive(Debug, Default)]
pub struct Disposition {
    pub is_attachment: bool,
    /// Of a form's field.
    pub name: String,
    pub file_name: Option<String>,
    /// It has `filename=""`, as a browser sends when no file was chosen.
    pub is_blank: bool,
}

impl Disposition {
    /// Lenient, since a file that is taken for a text field would be dropped.
    pub fn of(headers: &HeaderMap) -> Self {
        let value = headers.get(CONTENT_DISPOSITION).map_or(&[][..], |value| value.as_bytes());
        let (kind, mut rest) = split_before(&value[..value.len().min(BYTES_MAX)], b";");
        let mut name = None;
        let mut plain = None;
        let mut extended = None;
        while let [_, parameter @ ..] = rest {
            let attribute;
            (attribute, rest) = split_before(parameter, b"=;");
            let [b'=', after @ ..] = rest else { continue };
            let value;
            (value, rest) = take_value(after.trim_ascii_start());
            match &*attribute.trim_ascii().to_ascii_lowercase() {
                b"name" => name = name.or(Some(text(value))),
                b"filename" => plain = plain.or(Some(text(value))),
                b"filename*" => extended = extended.or(Some(decode_extended(&value))),
                _ => {}
            }
        }
        Self {
            is_attachment: kind.trim_ascii().eq_ignore_ascii_case(b"attachment"),
            name: name.unwrap_or_default(),
            is_blank: extended.is_none() && plain.as_deref() == Some(""),
            // Browsers write a quote so, and leave a percent sign as it is.
            file_name: extended.or(plain.map(|name| name.replace("%22", "\""))),
        }
    }
}

fn split_before<'a>(bytes: &'a [u8], stops: &[u8]) -> (&'a [u8], &'a [u8]) {
    bytes.split_at(bytes.iter().position(|byte| stops.contains(byte)).unwrap_or(bytes.len()))
}

/// A parameter's value, and all from the next semicolon on. Browsers do not escape a backslash, so
/// one escapes only a backslash, or a quote that is not the last.
fn take_value(bytes: &[u8]) -> (Vec<u8>, &[u8]) {
    let Some(mut rest) = bytes.strip_prefix(b"\"") else {
        let (token, rest) = split_before(bytes, b";");
        return (token.trim_ascii().to_vec(), rest);
    };
    let mut value = Vec::new();
    loop {
        let byte;
        (byte, rest) = match rest {
            [b'\\', byte @ (b'"' | b'\\'), after @ ..] if after.contains(&b'"') => (*byte, after),
            [] | [b'"', ..] => return (value, split_before(rest, b";").1),
            [byte, after @ ..] => (*byte, after),
        };
        value.push(byte);
    }
}

/// What is not UTF-8 is taken for Latin-1.
fn text(bytes: Vec<u8>) -> String {
    String::from_utf8(bytes)
        .unwrap_or_else(|error| error.into_bytes().into_iter().map(char::from).collect())
}

/// RFC 8187's `charset'language'name`.
fn decode_extended(value: &[u8]) -> String {
    let encoded = value.splitn(3, |&byte| byte == b'\'').last().unwrap_or_default();
    text(percent_decode(encoded).collect())
}

/// RFC 6266: the exact name, and a plain one for clients that know no better.
pub fn with_file_name(kind: &str, name: &str) -> String {
    let plain =
        name.replace(|letter| !matches!(letter, ' '..='~') || "\"\\%/".contains(letter), "_");
    format!(
        "{kind}; filename=\"{plain}\"; filename*=UTF-8''{}",
        utf8_percent_encode(name, RESERVED)
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_name_is_found_however_it_is_written() {
        for (parameters, expected) in [
            (&b"name=f; filename=a.png"[..], Some("a.png")),
            (b"NAME = \"f\" ;FileName = \"a; b.png\"", Some("a; b.png")),
            (b"name=f; filename*=UTF-8''%C3%A9.png", Some("é.png")),
            (b"filename*=iso-8859-1'fr'%E9.png; filename=\"e.png\"; name=f", Some("é.png")),
            (b"name=f; filename=\"\xe9.png\"", Some("é.png")),
            (b"filename=\"my name=x\"; odd; name=\"f\"", Some("my name=x")),
            (br#"name=f; filename="a\"b\\c\d%22""#, Some(r#"a"b\c\d""#)),
            (br#"name=f; filename="a\""#, Some(r"a\")),
            (b"name=f; filename=\"open", Some("open")),
            (b"name=f; note=\"; filename=x\";", None),
        ] {
            let value = [b"form-data; ", parameters].concat().try_into().unwrap();
            let found = Disposition::of(&HeaderMap::from_iter([(CONTENT_DISPOSITION, value)]));
            assert_eq!((&*found.name, found.file_name.as_deref()), ("f", expected));
        }
    }
}
