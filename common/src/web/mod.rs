//! Serving HTTP.

mod openapi;
mod problem;
mod query;
mod routes;
mod server;
mod socket;

pub use openapi::{Parameter, Shape};
pub use query::Query;
pub use routes::{Access, Operation, Routes};
pub use server::{Handler, Settings, serve};
