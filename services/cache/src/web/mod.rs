//! What the native API and S3 both need of HTTP: bodies, forms, ranges and conditions.
//!
//! It uses only the types of `objects`.

pub mod body;
mod digests;
pub mod disposition;
pub mod headers;
pub mod ranges;
