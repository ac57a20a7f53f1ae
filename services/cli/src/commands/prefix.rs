//! The start of some keys, as people type it: native keys, or after `s3://` those of a bucket.

use std::fmt;
use std::str::FromStr;

use hayloft_client::{Fault, ObjectName, Photo};
use hayloft_common::model::s3::{PHOTOS, check_bucket_name};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Prefix {
    /// `s3://photos/…` is one too, since that bucket holds the native keys.
    Keys(String),
    Objects {
        bucket: String,
        start: String,
    },
    /// `s3://` alone.
    EveryBucket,
}

pub fn after_scheme(text: &str) -> Option<&str> {
    let (scheme, rest) = text.split_once("://")?;
    scheme.eq_ignore_ascii_case("s3").then_some(rest)
}

/// For where only a native key will do, and `s3://…` must not be taken for one.
pub fn native<T: FromStr<Err: fmt::Display>>(text: &str) -> Result<T, String> {
    if after_scheme(text).is_some() {
        return Err("this takes native keys, and not s3://; an S3 client reaches a bucket".into());
    }
    text.parse().map_err(|error: T::Err| error.to_string())
}

impl FromStr for Prefix {
    type Err = Fault;

    fn from_str(text: &str) -> Result<Self, Fault> {
        let Some(place) = after_scheme(text) else { return Ok(Self::Keys(text.into())) };
        if place.is_empty() {
            return Ok(Self::EveryBucket);
        }
        let (bucket, start) = place.split_once('/').unwrap_or((place, ""));
        check_bucket_name(bucket)?;
        Ok(match bucket {
            PHOTOS => Self::Keys(start.into()),
            _ => Self::Objects { bucket: bucket.into(), start: start.into() },
        })
    }
}

/// In quotes.
impl fmt::Display for Prefix {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Keys(start) => write!(formatter, "{start:?}"),
            Self::Objects { bucket, start } => {
                write!(formatter, "{:?}", format!("s3://{bucket}/{start}"))
            }
            Self::EveryBucket => formatter.write_str("\"s3://\""),
        }
    }
}

impl Prefix {
    /// A variable that is not set must not stand for every photo.
    pub fn not_empty(text: &str) -> Result<Self, Fault> {
        if text.is_empty() {
            return Err(Fault::bad_request("an empty prefix would mean every photo"));
        }
        text.parse()
    }

    pub fn has_key(&self, key: &str) -> bool {
        matches!(self, Self::Keys(start) if key.starts_with(start))
    }

    pub fn has_object(&self, name: &ObjectName) -> bool {
        match self {
            Self::Keys(_) => false,
            Self::Objects { bucket, start } => {
                name.bucket.as_ref() == Some(bucket) && name.key.starts_with(start)
            }
            Self::EveryBucket => true,
        }
    }

    pub fn has(&self, photo: &Photo) -> bool {
        photo.key.as_ref().is_some_and(|key| self.has_key(key.as_str()))
            || photo.object.as_ref().is_some_and(|name| self.has_object(name))
    }

    /// Its bucket if it has one, and the start of the keys.
    pub fn in_one_place(&self) -> Result<(Option<&str>, &str), Fault> {
        match self {
            Self::Keys(start) => Ok((None, start)),
            Self::Objects { bucket, start } => Ok((Some(bucket), start)),
            Self::EveryBucket => Err(Fault::bad_request(
                "name a bucket, as in s3://BUCKET/; `hayloft ls s3://` lists them",
            )),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_scheme_makes_a_bucket() {
        let objects = |start: &str| Prefix::Objects { bucket: "album".into(), start: start.into() };
        for (text, prefix) in [
            ("s3://album", objects("")),
            ("S3://album//a", objects("/a")),
            ("s3://photos/s3://a", Prefix::Keys("s3://a".into())),
            ("s3:/album", Prefix::Keys("s3:/album".into())),
            ("s3://", Prefix::EveryBucket),
        ] {
            assert_eq!(text.parse(), Ok(prefix));
        }
        assert!("s3:///a".parse::<Prefix>().is_err());
    }
}
