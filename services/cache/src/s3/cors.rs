//! A bucket's CORS rules: reading them, and the headers that they give.

use axum::response::Response;
use hayloft_common::model::s3::{Bucket, Configured, CorsRule};
use http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
    ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE, VARY,
};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::error::{Code, Result};
use super::request::Request;
use super::xml::{Element, Xml};
use crate::web::headers::header_value;

const RULES_MAX: usize = 100;
/// Each header that a preflight asks for is tried on every pattern, so there must be few.
const ASKED_MAX: usize = 100;
const ASKED_BYTES_MAX: usize = 8 << 10;

fn rule(element: &Element) -> Result<CorsRule> {
    ["AllowedOrigin", "AllowedMethod"]
        .iter()
        .try_for_each(|name| element.required(name).map(drop))?;
    let all = |name| element.all(name).map(|it| it.text.trim().to_owned()).collect::<Vec<_>>();
    let rule = CorsRule {
        origins: all("AllowedOrigin"),
        methods: all("AllowedMethod"),
        headers: all("AllowedHeader"),
        exposed: all("ExposeHeader"),
        max_age_seconds: element.value("MaxAgeSeconds")?,
    };
    Code::InvalidRequest.unless(
        rule.methods.iter().all(|it| ["GET", "PUT", "POST", "DELETE", "HEAD"].contains(&&**it)),
        "an allowed method is GET, PUT, POST, DELETE or HEAD",
    )?;
    Code::InvalidRequest.unless(
        rule.origins.iter().chain(&rule.headers).all(|it| it.matches('*').count() <= 1),
        "an origin or a header has one * at most",
    )?;
    Code::InvalidRequest.unless(
        rule.exposed.iter().all(|it| HeaderName::try_from(it).is_ok()),
        "ExposeHeader must name one header",
    )?;
    Ok(rule)
}

pub fn parse(root: &Element) -> Result<Configured<CorsRule>> {
    Code::MalformedXML.unless(
        (1..=RULES_MAX).contains(&root.children.len()),
        "there are from 1 to 100 CORS rules",
    )?;
    let rules = root.children.iter().map(rule).collect::<Result<_>>()?;
    let mut xml = Xml::new("CORSConfiguration");
    xml.copy(root);
    Ok(Configured { rules, xml: xml.finish() })
}

fn fits(pattern: &str, text: &str) -> bool {
    pattern.split_once('*').map_or(pattern == text, |(start, end)| {
        text.strip_prefix(start).is_some_and(|rest| rest.ends_with(end))
    })
}

fn fits_ignoring_case(pattern: &str, name: &str) -> bool {
    let Some((start, end)) = pattern.split_once('*') else {
        return pattern.eq_ignore_ascii_case(name);
    };
    let name = name.as_bytes();
    name.len() >= start.len() + end.len()
        && name[..start.len()].eq_ignore_ascii_case(start.as_bytes())
        && name[name.len() - end.len()..].eq_ignore_ascii_case(end.as_bytes())
}

/// The headers that the first rule for this origin and method gives.
fn leave(bucket: &Bucket, request: &Request) -> Option<HeaderMap> {
    let origin = request.header("origin")?;
    let method = request.header("access-control-request-method").unwrap_or(request.method.as_str());
    let asked = request.header("access-control-request-headers").unwrap_or_default();
    let names = asked.split(',').map(str::trim).filter(|it| !it.is_empty());
    if asked.len() > ASKED_BYTES_MAX || names.clone().count() > ASKED_MAX {
        return None;
    }
    let names: Vec<&str> = names.collect();
    let rule = bucket.settings.cors.as_ref()?.rules.iter().find(|rule| {
        let is_allowed = |name: &&str| rule.headers.iter().any(|it| fits_ignoring_case(it, name));
        rule.origins.iter().any(|it| fits(it, origin))
            && rule.methods.iter().any(|it| it == method)
            && names.iter().all(is_allowed)
    })?;
    let is_for_anyone = rule.origins.iter().any(|it| it == "*");
    let values = [
        (ACCESS_CONTROL_ALLOW_ORIGIN, if is_for_anyone { "*" } else { origin }.into()),
        (ACCESS_CONTROL_ALLOW_CREDENTIALS, if is_for_anyone { "" } else { "true" }.into()),
        (ACCESS_CONTROL_ALLOW_METHODS, rule.methods.join(", ")),
        (ACCESS_CONTROL_ALLOW_HEADERS, asked.to_ascii_lowercase()),
        (ACCESS_CONTROL_EXPOSE_HEADERS, rule.exposed.join(", ")),
        (ACCESS_CONTROL_MAX_AGE, rule.max_age_seconds.map(|it| it.to_string()).unwrap_or_default()),
    ];
    Some(
        values
            .into_iter()
            .filter(|(_, value)| !value.is_empty())
            .map(|(name, value)| (name, header_value(value)))
            .collect(),
    )
}

/// Every answer varies, so that a CDN does not hand one that had no origin to a script.
pub fn mark(headers: &mut HeaderMap, bucket: &Bucket, request: &Request) {
    if bucket.settings.cors.is_none() {
        return;
    }
    headers.extend(leave(bucket, request).unwrap_or_default());
    headers.append(
        VARY,
        HeaderValue::from_static(
            "Origin, Access-Control-Request-Headers, Access-Control-Request-Method",
        ),
    );
}

/// The answer gets its headers from [`mark`], as any other does.
pub fn preflight(bucket: &Bucket, request: &Request) -> Result<Response> {
    let is_preflight = ["origin", "access-control-request-method"]
        .iter()
        .all(|name| request.headers.contains_key(*name));
    Code::BadRequest
        .unless(is_preflight, "OPTIONS needs Origin and Access-Control-Request-Method")?;
    Code::AccessForbidden.unless(
        leave(bucket, request).is_some(),
        "no CORS rule of the bucket's allows this origin, method and headers",
    )?;
    Ok(Response::default())
}
