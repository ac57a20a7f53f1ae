//! Reading a request's XML into a tree, and writing an answer's.

use std::fmt::{self, Display, Write};
use std::str::FromStr;

use axum::response::Response;
use http::HeaderValue;
use http::header::CONTENT_TYPE;
use quick_xml::Reader;
use quick_xml::escape::unescape;
use quick_xml::events::Event;

pub const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n";
const DEPTH_MAX: usize = 12;
/// Enough for 10,000 parts, each with its number, ETag and checksums.
const ELEMENTS_MAX: usize = 100_000;
/// More than an element takes in a tree, with its name and its share of its parent's list.
const ELEMENT_BYTES: usize = 256;

/// Each element that has children, from the outer one on, and their names. Only a name that ends in
/// `*` may be repeated. Any other element holds only text.
pub type Schema = &'static [(&'static str, &'static str)];

/// How much memory a document's tree can take.
pub fn tree_bytes(document: &[u8]) -> usize {
    let starts = document.windows(2).filter(|pair| pair[0] == b'<' && pair[1] != b'/').count();
    document.len() + starts.min(ELEMENTS_MAX) * ELEMENT_BYTES
}

#[derive(Debug)]
pub struct Malformed(pub String);

fn malformed(cause: impl Display) -> Malformed {
    Malformed(cause.to_string())
}

/// Namespaces and attributes are left out, since no request's meaning depends on them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Element {
    pub name: String,
    pub text: String,
    pub children: Vec<Element>,
}

impl Element {
    /// A document whose outer element has one of those names. It may declare no entities.
    pub fn parse(document: &[u8], names: &[&str]) -> Result<Self, Malformed> {
        let mut reader = Reader::from_str(str::from_utf8(document).map_err(malformed)?);
        reader.config_mut().expand_empty_elements = true;
        let mut open = vec![Self::default()];
        let mut count = 0;
        loop {
            let depth = open.len() - 1;
            match reader.read_event().map_err(malformed)? {
                Event::Start(_) if depth == DEPTH_MAX || count == ELEMENTS_MAX => {
                    return Err(malformed("it has too many elements"));
                }
                Event::Start(start) => {
                    count += 1;
                    open.push(Self { name: start.local_name().to_string(), ..Self::default() });
                }
                Event::End(_) if depth > 0 => {
                    let ended = open.remove(depth);
                    open[depth - 1].children.push(ended);
                }
                Event::Text(text) => open[depth].text += &text.xml10_content(),
                Event::CData(text) => open[depth].text += &text.xml10_content(),
                Event::GeneralRef(name) => {
                    open[depth].text += &unescape(&format!("&{};", &*name)).map_err(malformed)?
                }
                Event::Decl(_) | Event::Comment(_) | Event::PI(_) => {}
                Event::Eof if depth == 0 => break,
                _ => return Err(malformed("it is cut short, or has a DOCTYPE")),
            }
        }
        let mut roots = open.remove(0).children;
        let root = roots.pop().filter(|root| roots.is_empty() && names.contains(&&*root.name));
        root.ok_or_else(|| malformed(format_args!("it must be one <{}>", names[0])))
    }

    /// A document with nothing in it that `schema` lacks, so that nothing is passed over.
    pub fn parse_as(document: &[u8], schema: Schema) -> Result<Self, Malformed> {
        let root = Self::parse(document, &Vec::from_iter(schema[0].0.split(' ')))?;
        root.check(schema)?;
        Ok(root)
    }

    fn check(&self, schema: Schema) -> Result<(), Malformed> {
        let name = &self.name;
        let entry = schema.iter().find(|(names, _)| names.split(' ').any(|it| it == name));
        if entry.is_some() && !self.text.trim().is_empty() {
            return Err(malformed(format_args!("<{name}> cannot hold text")));
        }
        let allowed = entry.map_or("", |it| it.1);
        let mut seen = Vec::new();
        for child in &self.children {
            let inner = &child.name;
            match allowed.split(' ').find(|it| it.trim_end_matches('*') == inner) {
                None => return Err(malformed(format_args!("<{name}> cannot hold <{inner}>"))),
                Some(it) if it.ends_with('*') => {}
                Some(it) if seen.contains(&it) => {
                    return Err(malformed(format_args!("<{name}> has <{inner}> twice")));
                }
                Some(it) => seen.push(it),
            }
            child.check(schema)?;
        }
        Ok(())
    }

    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Self> {
        self.children.iter().filter(move |it| it.name == name)
    }

    pub fn child(&self, name: &str) -> Option<&Self> {
        self.children.iter().find(|it| it.name == name)
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.child(name).map(|it| &*it.text)
    }

    pub fn required(&self, name: &str) -> Result<&Self, Malformed> {
        self.child(name).ok_or_else(|| malformed(format_args!("<{}> lacks <{name}>", self.name)))
    }

    pub fn value<T: FromStr>(&self, name: &str) -> Result<Option<T>, Malformed> {
        self.text(name)
            .map(|text| {
                text.trim()
                    .parse()
                    .map_err(|_| malformed(format_args!("<{name}> cannot be {text:?}")))
            })
            .transpose()
    }
}

struct Escaping<'a>(&'a mut String);

impl Write for Escaping<'_> {
    fn write_str(&mut self, mut text: &str) -> fmt::Result {
        while let Some(at) = text.bytes().position(|byte| byte < 0x20 || b"&<>\"".contains(&byte)) {
            self.0.push_str(&text[..at]);
            match text.as_bytes()[at] {
                b'&' => self.0.push_str("&amp;"),
                b'<' => self.0.push_str("&lt;"),
                b'>' => self.0.push_str("&gt;"),
                b'"' => self.0.push_str("&quot;"),
                control => write!(self.0, "&#x{control:x};")?,
            }
            text = &text[at + 1..];
        }
        self.0.write_str(text)
    }
}

/// A document that is being written. All text is escaped.
pub struct Xml {
    text: String,
    root: &'static str,
}

impl Xml {
    pub fn new(root: &'static str) -> Self {
        Self {
            text: format!(
                "{DECLARATION}<{root} xmlns=\"http://s3.amazonaws.com/doc/2006-03-01/\">"
            ),
            root,
        }
    }

    /// With no namespace, as errors are.
    pub fn bare(root: &'static str) -> Self {
        Self { text: format!("{DECLARATION}<{root}>"), root }
    }

    pub fn content(&mut self, value: impl Display) -> &mut Self {
        let _ = write!(Escaping(&mut self.text), "{value}");
        self
    }

    pub fn text(&mut self, name: &str, value: impl Display) -> &mut Self {
        self.nest(name, |xml| xml.content(value))
    }

    pub fn maybe(&mut self, name: &str, value: Option<impl Display>) -> &mut Self {
        match value {
            Some(value) => self.text(name, value),
            None => self,
        }
    }

    /// `tag` is a name, and any attributes after it.
    pub fn nest(&mut self, tag: &str, fill: impl FnOnce(&mut Self) -> &mut Self) -> &mut Self {
        self.text.extend(["<", tag, ">"]);
        fill(self).text.extend(["</", tag.split(' ').next().unwrap_or(tag), ">"]);
        self
    }

    pub fn user(&mut self, tag: &str, name: &str) -> &mut Self {
        self.nest(tag, |xml| xml.text("ID", name).text("DisplayName", name))
    }

    /// Copies the children of an element whose names have all been checked.
    pub fn copy(&mut self, element: &Element) -> &mut Self {
        if element.children.is_empty() {
            return self.content(&element.text);
        }
        element
            .children
            .iter()
            .fold(self, |xml, child| xml.nest(&child.name, |xml| xml.copy(child)))
    }

    pub fn finish(mut self) -> String {
        self.text.extend(["</", self.root, ">"]);
        self.text
    }

    pub fn into_response(self) -> Response {
        respond(self.finish())
    }
}

pub fn respond(document: impl Into<axum::body::Body>) -> Response {
    let mut response = Response::new(document.into());
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/xml"));
    response
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_text_comes_back_and_bad_documents_are_refused() {
        let text = " a&<b>\"\r\n\t\u{1}猫 ";
        let mut xml = Xml::new("Delete");
        xml.nest("Object", |xml| xml.text("Key", text));
        let parsed = Element::parse(xml.finish().as_bytes(), &["Delete"]).unwrap();
        assert_eq!(parsed.children[0].text("Key"), Some(text));
        let deep = format!("{}{}", "<A>".repeat(99), "</A>".repeat(99));
        for bad in [
            "",
            "<A>",
            "<A></B>",
            "<A/><A/>",
            "<B/>",
            "<!DOCTYPE A><A/>",
            "<A>&x;</A>",
            "</A>",
            &deep,
        ] {
            assert!(Element::parse(bad.as_bytes(), &["A"]).is_err(), "{bad}");
        }
    }
}
