//! The conditions of a policy's statements.

use std::borrow::Cow;
use std::net::IpAddr;

use ipnet::IpNet;
use serde_json::Value;

use super::acl::SPELLINGS_PER_GRANT;
use super::arn;
use super::pattern::{self, Work};
use crate::s3::text::parse_iso_date;

/// The values of a condition key, by its name in lower case.
pub type Context<'a> = &'a (dyn Fn(&str) -> Vec<String> + Sync);

const KEYS: &str = "aws:currenttime aws:epochtime aws:principalaccount aws:principalarn aws:referer aws:securetransport aws:sourceip \
    aws:useragent aws:userid aws:username s3:authtype s3:delimiter s3:if-match s3:if-none-match s3:max-keys s3:object-lock-legal-hold \
    s3:object-lock-mode s3:object-lock-remaining-retention-days s3:object-lock-retain-until-date s3:prefix s3:requestobjecttagkeys \
    s3:signatureversion s3:versionid s3:x-amz-acl s3:x-amz-content-sha256 s3:x-amz-copy-source s3:x-amz-grant-full-control \
    s3:x-amz-grant-read s3:x-amz-grant-read-acp s3:x-amz-grant-write s3:x-amz-grant-write-acp s3:x-amz-metadata-directive \
    s3:x-amz-server-side-encryption s3:x-amz-server-side-encryption-aws-kms-key-id s3:x-amz-server-side-encryption-customer-algorithm \
    s3:x-amz-storage-class s3:x-amz-website-redirect-location s3:existingobjecttag/ s3:requestobjecttag/";
const VARIABLES: [&str; 2] = ["${aws:username}", "${aws:userid}"];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Test {
    Equals,
    EqualsIgnoringCase,
    Like,
    Bool,
    InNetwork,
    Null,
    Number(&'static [std::cmp::Ordering]),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Quantifier {
    All,
    Any,
}

pub struct Condition {
    test: Test,
    is_negated: bool,
    holds_if_missing: bool,
    quantifier: Option<Quantifier>,
    key: String,
    values: Vec<String>,
}

/// A string, or a list of them. A number or a boolean counts as its text.
pub fn strings(value: &Value) -> Result<Vec<String>, String> {
    let one = |value: &Value| match value {
        Value::String(text) => Ok(text.clone()),
        Value::Bool(_) | Value::Number(_) => Ok(value.to_string()),
        _ => Err(format!("{value} is not a string")),
    };
    match value {
        Value::Array(values) if !values.is_empty() => values.iter().map(one).collect(),
        value => Ok(vec![one(value)?]),
    }
}

pub fn check_variables(text: &str) -> Result<(), String> {
    let is_known = |(at, _)| VARIABLES.iter().any(|name| text[at..].starts_with(name));
    text.match_indices("${")
        .all(is_known)
        .then_some(())
        .ok_or_else(|| format!("the only variables are {}", VARIABLES.join(" and ")))
}

/// `None` if it has a variable and the request has no user. No user's name holds a wildcard.
pub fn substitute<'a>(text: &'a str, context: Context<'_>, work: &Work) -> Option<Cow<'a, str>> {
    if !text.contains("${") {
        return Some(text.into());
    }
    let user = context("aws:username").pop()?;
    let text = VARIABLES.iter().fold(text.to_owned(), |text, name| text.replace(name, &user));
    work.spend(text.len()).then_some(text.into())
}

/// The one that a request has, for each ARN that a `Principal` would take for that user.
fn users_arn(text: String) -> String {
    arn::user_in(&text).map(arn::of_user).unwrap_or(text)
}

fn network(text: &str) -> Option<IpNet> {
    text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))
}

/// A date counts as its seconds since 1970.
fn number(text: &str) -> Option<f64> {
    text.parse().ok().or_else(|| Some(parse_iso_date(text)?.0 as f64 / 1000.0))
}

fn test_named(name: &str) -> Option<Test> {
    use std::cmp::Ordering::{Equal, Greater, Less};
    Some(match name {
        "StringEquals" => Test::Equals,
        "StringEqualsIgnoreCase" => Test::EqualsIgnoringCase,
        "StringLike" | "ArnLike" | "ArnEquals" => Test::Like,
        "Bool" => Test::Bool,
        "IpAddress" => Test::InNetwork,
        "Null" => Test::Null,
        _ => Test::Number(match name.strip_prefix("Numeric").or(name.strip_prefix("Date"))? {
            "Equals" => &[Equal],
            "LessThan" => &[Less],
            "LessThanEquals" => &[Less, Equal],
            "GreaterThan" => &[Greater],
            "GreaterThanEquals" => &[Greater, Equal],
            _ => return None,
        }),
    })
}

impl Condition {
    pub fn parse(operator: &str, key: &str, values: &Value) -> Result<Self, String> {
        let (quantifier, name) = match operator.split_once(':') {
            Some(("ForAllValues", name)) => (Some(Quantifier::All), name),
            Some(("ForAnyValue", name)) => (Some(Quantifier::Any), name),
            _ => (None, operator),
        };
        let (holds_if_missing, name) =
            name.strip_suffix("IfExists").map_or((false, name), |name| (true, name));
        let test = test_named(&name.replacen("Not", "", 1))
            .ok_or_else(|| format!("the operator {operator} is not known"))?;
        let lower_key = key.to_lowercase();
        let stem = lower_key.split_inclusive('/').next().unwrap_or_default();
        if !KEYS.split(' ').any(|known| known == stem) {
            return Err(format!("the condition key {key} is not supported"));
        }
        let mut values = strings(values)?;
        if stem == "aws:principalarn" {
            values = values.into_iter().map(users_arn).collect();
        }
        for value in &values {
            check_variables(value)?;
            let fits = match test {
                Test::Bool | Test::Null => {
                    !name.contains("Not")
                        && ["true", "false"].iter().any(|it| it.eq_ignore_ascii_case(value))
                }
                Test::InNetwork => network(value).is_some(),
                Test::Number(_) => number(value).is_some(),
                _ => true,
            };
            if !fits {
                return Err(format!("{operator} cannot take {value:?}"));
            }
        }
        Ok(Self {
            test,
            is_negated: name.contains("Not"),
            holds_if_missing,
            quantifier,
            key: lower_key,
            values,
        })
    }

    fn matches(&self, wanted: &str, found: &str, work: &Work) -> bool {
        let steps = match self.test {
            Test::Equals | Test::Like => 1,
            _ => wanted.len() + found.len(),
        };
        if !work.spend(steps) {
            return false;
        }
        match self.test {
            Test::Equals => wanted == found,
            Test::EqualsIgnoringCase | Test::Bool | Test::Null => {
                wanted.to_lowercase() == found.to_lowercase()
            }
            Test::Like => pattern::matches(wanted, found, work),
            Test::InNetwork => network(wanted)
                .zip(found.parse::<IpAddr>().ok())
                .is_some_and(|(network, ip)| network.contains(&ip)),
            Test::Number(orders) => number(found)
                .zip(number(wanted))
                .and_then(|(found, wanted)| found.partial_cmp(&wanted))
                .is_some_and(|it| orders.contains(&it)),
        }
    }

    pub fn holds(&self, context: Context<'_>, work: &Work) -> bool {
        if work.is_spent() {
            return false;
        }
        let found = context(&self.key);
        work.spend(found.iter().map(String::len).sum());
        let passes = |found: &String| {
            self.is_negated
                != self
                    .values
                    .iter()
                    .filter_map(|it| substitute(it, context, work))
                    .any(|wanted| self.matches(&wanted, found, work))
        };
        match self.quantifier.unwrap_or(if self.is_negated {
            Quantifier::All
        } else {
            Quantifier::Any
        }) {
            _ if self.test == Test::Null => passes(&found.is_empty().to_string()),
            _ if found.is_empty() && self.holds_if_missing => true,
            Quantifier::All if self.judges_each_grant() && !found.is_empty() => {
                found.chunks(SPELLINGS_PER_GRANT).any(|grant| grant.iter().all(passes))
            }
            Quantifier::All => found.iter().all(passes),
            Quantifier::Any => found.iter().any(passes),
        }
    }

    /// One grant that is not on a list is enough, whatever others come with it.
    fn judges_each_grant(&self) -> bool {
        self.is_negated && self.key.starts_with("s3:x-amz-grant-")
    }

    pub fn key(&self) -> &str {
        &self.key
    }

    /// Whether its author has said, with `IfExists`, what becomes of a request that lacks the key.
    pub fn is_optional(&self) -> bool {
        self.holds_if_missing
    }

    pub fn holds_without_key(&self) -> bool {
        self.holds(&|_| Vec::new(), &Work::default())
    }

    /// Refuses a test that no value of its key could ever pass.
    pub fn check_can_match(&self) -> Result<(), String> {
        let key = &*self.key;
        let can_match = match self.test {
            Test::InNetwork => key == "aws:sourceip",
            Test::Number(_) => {
                key != "aws:sourceip"
                    && self.values.iter().all(|it| number(it).is_some_and(f64::is_finite))
            }
            // An address is no network, and only `IpAddress` knows that one lies in the other.
            Test::Equals | Test::EqualsIgnoringCase | Test::Like if key == "aws:sourceip" => {
                !self.values.iter().any(|it| it.contains('/'))
            }
            _ => true,
        };
        if can_match && !key.ends_with("tag/") {
            return Ok(());
        }
        Err(format!("no value of {key} could pass its condition"))
    }

    /// Whether it admits only certain users or networks, so that its statement is not public.
    pub fn names_callers(&self) -> bool {
        let is_fixed = |value: &String| match &*self.key {
            "aws:sourceip" => {
                network(value).is_some_and(|it| it.prefix_len() >= it.max_prefix_len() / 4)
            }
            "aws:userid" | "aws:username" | "aws:principalarn" | "aws:principalaccount" => {
                value.to_lowercase() != "anonymous" && !value.contains(['*', '?', '$'])
            }
            _ => false,
        };
        !self.is_negated
            && !self.holds_if_missing
            && self.test != Test::Null
            && self.quantifier != Some(Quantifier::All)
            && self.values.iter().all(is_fixed)
    }
}
