//! Serving HTTP.

pub(crate) mod exchange;
mod openapi;
mod problem;
mod query;
mod routes;
mod server;
mod socket;

pub use openapi::{Parameter, Shape};
pub use query::Query;
pub use routes::{Operation, Routes, json_body};
pub use server::{Handler, Settings, serve};
