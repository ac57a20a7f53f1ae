//! Conditional requests, in the order of RFC 9110, section 13.2.2. Pure functions.

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::directory::Row;

/// The value of `If-Match` or `If-None-Match`.
#[derive(Clone, Debug)]
pub enum Tags {
    Any,
    Listed(Vec<String>),
}

#[derive(Clone, Debug, Default)]
pub struct Conditions {
    pub if_match: Option<Tags>,
    pub if_unmodified_since: Option<Timestamp>,
    pub if_none_match: Option<Tags>,
    pub if_modified_since: Option<Timestamp>,
}

/// Of a photo that exists.
#[derive(Clone, Copy)]
pub struct Validators<'a> {
    pub etag: &'a str,
    /// Missing where its date says nothing of whether it has changed.
    pub modified: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Proceed,
    NotModified,
    Failed,
}

impl Tags {
    fn name(&self, held: Option<Validators<'_>>, is_weak_enough: bool) -> bool {
        let Some(Validators { etag, .. }) = held else { return false };
        match self {
            Self::Any => true,
            Self::Listed(tags) => tags
                .iter()
                .any(|tag| tag == etag || is_weak_enough && tag.strip_prefix("W/") == Some(etag)),
        }
    }
}

impl Conditions {
    pub fn judge(&self, held: Option<Validators<'_>>) -> Verdict {
        let modified = held.and_then(|held| held.modified);
        // A date in HTTP has whole seconds.
        let is_after = |date: Option<Timestamp>| {
            modified.zip(date).map(|(at, date)| at.0 / 1000 > date.0 / 1000)
        };
        let has_failed = match &self.if_match {
            Some(tags) => !tags.name(held, false),
            None => is_after(self.if_unmodified_since) == Some(true),
        };
        let is_known = match &self.if_none_match {
            Some(tags) => tags.name(held, true),
            None => is_after(self.if_modified_since) == Some(false),
        };
        match (has_failed, is_known) {
            (true, _) => Verdict::Failed,
            (false, true) => Verdict::NotModified,
            (false, false) => Verdict::Proceed,
        }
    }

    /// For a write, where `If-Modified-Since` means nothing.
    pub fn require(&self, held: Option<&Row>) -> Result<(), Fault> {
        let etag = held.map(Row::etag);
        let held = held
            .zip(etag.as_deref())
            .map(|(row, etag)| Validators { etag, modified: Some(row.created) });
        let verdict = Self { if_modified_since: None, ..self.clone() }.judge(held);
        if verdict == Verdict::Proceed { Ok(()) } else { Err(verdict.fault()) }
    }
}

impl Verdict {
    pub fn fault(self) -> Fault {
        let detail = match self {
            Self::NotModified => "there is a photo here already, and If-None-Match names it",
            _ => "the photo here now is not the one that If-Match or If-Unmodified-Since asks for",
        };
        Fault::new(Code::PreconditionFailed, detail)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tags_outrank_dates_and_a_failure_outranks_not_modified() {
        let held = Some(Validators { etag: "\"a\"", modified: Some(Timestamp(5999)) });
        let tag = |tag: &str| (!tag.is_empty()).then(|| Tags::Listed(vec![tag.into()]));
        let date = |seconds: u64| (seconds > 0).then_some(Timestamp(seconds * 1000));
        for (if_match, unmodified, if_none_match, modified, verdict) in [
            ("\"a\"", 4, "", 0, Verdict::Proceed),
            ("W/\"a\"", 0, "\"a\"", 0, Verdict::Failed),
            ("", 4, "", 9, Verdict::Failed),
            ("", 5, "W/\"a\"", 1, Verdict::NotModified),
            ("", 0, "\"b\"", 9, Verdict::Proceed),
            ("", 0, "", 5, Verdict::NotModified),
            ("", 0, "", 4, Verdict::Proceed),
        ] {
            let conditions = Conditions {
                if_match: tag(if_match),
                if_unmodified_since: date(unmodified),
                if_none_match: tag(if_none_match),
                if_modified_since: date(modified),
            };
            assert_eq!(conditions.judge(held), verdict, "{conditions:?}");
        }
    }
}
