//! Reading a query string.

use std::borrow::Cow;

use http::Uri;
use percent_encoding::percent_decode_str;

use crate::model::fault::Fault;

/// A request's query string.
#[derive(Clone, Copy)]
pub struct Query<'a>(&'a str);

impl<'a> Query<'a> {
    pub fn of(uri: &'a Uri) -> Self {
        Self(uri.query().unwrap_or_default())
    }

    /// Refuses any other parameter, so that a misspelt option cannot be silently ignored.
    pub fn allow_only(self, known: &[&str]) -> Result<(), Fault> {
        match self.pairs().find(|(name, _)| !known.contains(name)) {
            None => Ok(()),
            Some((name, _)) => Err(Fault::bad_request(format!(
                "unknown parameter {name:?}; this request takes {known:?}"
            ))),
        }
    }

    fn pairs(self) -> impl Iterator<Item = (&'a str, &'a str)> {
        let pairs = self.0.split('&').filter(|pair| !pair.is_empty());
        pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")))
    }

    /// The value as a form encodes it, where `+` is a space.
    pub fn text(self, name: &str) -> Result<Option<Cow<'a, str>>, Fault> {
        let mut values = self.pairs().filter(|pair| pair.0 == name).map(|pair| pair.1);
        let Some(value) = values.next() else { return Ok(None) };
        if values.next().is_some() {
            return Err(Fault::bad_request(format!("the parameter {name} is given twice")));
        }
        if !value.contains(['%', '+']) {
            return Ok(Some(value.into()));
        }
        match percent_decode_str(&value.replace('+', " ")).decode_utf8() {
            Ok(decoded) => Ok(Some(decoded.into_owned().into())),
            Err(_) => Err(Fault::bad_request(format!("the parameter {name} is not UTF-8"))),
        }
    }

    pub fn parse<T>(
        self,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, Fault>,
    ) -> Result<Option<T>, Fault> {
        let named = |fault: Fault| Fault::new(fault.code, format!("bad {name}: {fault}"));
        self.text(name)?.map(|text| parse(&text).map_err(named)).transpose()
    }
}
