//! A request's body, raw or as a form.

mod form;
mod incoming;

pub use form::{Field, Form};
pub use incoming::{Incoming, too_large};
