//! Reading a lifecycle configuration. A rule deletes data, so nothing in one is ever passed over.

use std::collections::BTreeSet;

use hayloft_common::model::ids::random_u64;
use hayloft_common::model::s3::Configured;
use hayloft_common::model::s3::lifecycle::{DAY_MILLISECONDS, Rule};
use hayloft_common::model::units::Timestamp;

use super::attributes::{OBJECT_TAGS_MAX, tags_in};
use crate::s3::error::{Code, Result};
use crate::s3::text::parse_iso_date;
use crate::s3::xml::{Element, Xml};

const RULES_MAX: usize = 1000;
const ACTIONS: [&str; 3] =
    ["Expiration", "NoncurrentVersionExpiration", "AbortIncompleteMultipartUpload"];

fn count(parent: Option<&Element>, name: &str) -> Result<Option<u32>> {
    let given = parent.map(|it| it.value::<i32>(name)).transpose()?.flatten();
    given
        .map(|count| {
            u32::try_from(count)
                .ok()
                .filter(|it| *it > 0)
                .ok_or_else(|| Code::InvalidArgument.because(format!("{name} must be 1 or more")))
        })
        .transpose()
}

/// A rule with only its filter filled in.
fn filter(rule: &Element) -> Result<Rule> {
    let filter = match (rule.child("Filter"), rule.text("Prefix")) {
        (Some(filter), None) => filter,
        (None, prefix) => {
            return Ok(Rule { prefix: prefix.unwrap_or_default().into(), ..Rule::default() });
        }
        _ => return Code::MalformedXML.fail("a rule has a Filter or a Prefix, and not both"),
    };
    Code::MalformedXML.unless(
        filter.children.len() <= 1,
        "a Filter holds one condition; put several in an And",
    )?;
    let all = filter.child("And").unwrap_or(filter);
    let prefix = all.text("Prefix").unwrap_or_default().into();
    let tags = tags_in(all, OBJECT_TAGS_MAX)?;
    Ok(Rule {
        prefix,
        tags,
        larger_than: all.value("ObjectSizeGreaterThan")?,
        smaller_than: all.value("ObjectSizeLessThan")?,
        ..Rule::default()
    })
}

fn midnight(text: &str) -> Result<Timestamp> {
    parse_iso_date(text).filter(|it| it.0 % DAY_MILLISECONDS == 0).ok_or_else(|| {
        Code::InvalidArgument.because("a Date is a midnight in UTC, such as 2030-01-01T00:00:00Z")
    })
}

/// `None` if it is sound and disabled.
fn rule(element: &Element) -> Result<Option<Rule>> {
    // What no server would take is the client's fault, and not something that is missing here.
    for date in element.all("Transition").filter_map(|it| it.text("Date")) {
        midnight(date)?;
    }
    Code::NotImplemented.unless(
        !element.children.iter().any(|it| it.name.ends_with("Transition")),
        "transitions between storage classes are not supported",
    )?;
    let status = &*element.required("Status")?.text;
    let [expiration, noncurrent, uploads] = ACTIONS.map(|name| element.child(name));
    Code::MalformedXML.unless(
        ["Enabled", "Disabled"].contains(&status),
        "a rule's Status is Enabled or Disabled",
    )?;
    Code::InvalidRequest
        .unless(expiration.or(noncurrent).or(uploads).is_some(), "a rule needs something to do")?;
    if let Some(it) = expiration {
        let stated = it.children.iter().filter(|it| it.text != "false").count();
        Code::MalformedXML.unless(
            stated <= 1 && !it.children.is_empty(),
            "an Expiration has one of Days, Date and ExpiredObjectDeleteMarker",
        )?;
    }
    noncurrent.map(|it| it.required("NoncurrentDays")).transpose()?;
    uploads.map(|it| it.required("DaysAfterInitiation")).transpose()?;
    let rule = Rule {
        id: element.text("ID").unwrap_or_default().into(),
        days: count(expiration, "Days")?,
        date: expiration.and_then(|it| it.text("Date")).map(midnight).transpose()?,
        removes_lone_markers: expiration
            .map(|it| it.value("ExpiredObjectDeleteMarker"))
            .transpose()?
            == Some(Some(true)),
        noncurrent_days: count(noncurrent, "NoncurrentDays")?,
        noncurrent_kept: count(noncurrent, "NewerNoncurrentVersions")?.unwrap_or(0),
        upload_days: count(uploads, "DaysAfterInitiation")?,
        ..filter(element)?
    };
    let has_only_prefix = rule.tags.is_empty() && rule.larger_than.or(rule.smaller_than).is_none();
    Code::InvalidRequest.unless(
        has_only_prefix || uploads.is_none() && !rule.removes_lone_markers,
        "uploads and delete markers have no tags or sizes to filter by",
    )?;
    Ok((status == "Enabled").then_some(rule))
}

pub fn parse(mut root: Element) -> Result<Configured<Rule>> {
    Code::MalformedXML.unless(
        (1..=RULES_MAX).contains(&root.children.len()),
        "there are from 1 to 1,000 rules",
    )?;
    let mut ids = BTreeSet::new();
    let mut rules = Vec::new();
    for element in &mut root.children {
        if element.child("ID").is_none() {
            element.children.insert(
                0,
                Element {
                    name: "ID".into(),
                    text: format!("{:016x}", random_u64()),
                    children: Vec::new(),
                },
            );
        }
        let id = element.text("ID").unwrap_or_default();
        Code::InvalidArgument.unless(
            id.len() <= 255 && ids.insert(id.to_owned()),
            "each rule has an ID of its own, of up to 255 characters",
        )?;
        rules.extend(rule(element)?);
    }
    let mut xml = Xml::new("LifecycleConfiguration");
    xml.copy(&root);
    Ok(Configured { rules, xml: xml.finish() })
}
