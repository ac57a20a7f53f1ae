//! Which operation a request is.
//!
//! Invariant: once [`parse`] has passed a request, each parameter and header in it that could change
//! its meaning is one that its operation acts on. A policy therefore judges what will be done.

mod headers;
mod operation;
mod query;

pub use self::operation::{Operation, Property, Setting};
use super::auth::Caller;
use super::error::Result;
use super::request::Request;

/// For a request whose signature has been checked.
pub fn parse(request: &mut Request, caller: &Caller) -> Result<Operation> {
    let operation = Operation::of(request, query::subresource(request)?)?;
    query::check(request, caller, operation)?;
    headers::check(request, caller, operation)?;
    Ok(operation)
}

/// A form has its signature and its headers in its body.
pub fn is_form(request: &Request) -> Result<bool> {
    let is_post_to_bucket =
        request.method == http::Method::POST && request.bucket.is_some() && request.key.is_none();
    Ok(is_post_to_bucket && query::subresource(request)?.is_empty())
}

/// For the POST that carries a form, before its body is read.
pub fn check_envelope(request: &Request) -> Result<()> {
    query::check(request, &Caller::default(), Operation::PostObject)?;
    headers::check_envelope(request)
}

/// For a form whose fields have become the request's headers.
pub fn parse_form(request: &mut Request, caller: &Caller) -> Result<Operation> {
    headers::check(request, caller, Operation::PostObject)?;
    Ok(Operation::PostObject)
}
