//! Serving HTTP: connections and their limits, and what is noted of each request.

mod exchange;
mod problem;
mod query;
mod server;
mod socket;

pub use exchange::Redact;
pub use problem::Problem;
pub use query::Query;
pub use server::{Handler, Server, Settings, serve};
