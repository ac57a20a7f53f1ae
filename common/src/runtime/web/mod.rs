//! Serving HTTP: connections and their limits, and what is noted of each request.

mod allowance;
mod connection;
mod exchange;
mod http1;
mod http2;
mod problem;
mod query;
mod server;
mod socket;
mod tied;
mod wire;

pub use connection::{Handler, Settings};
pub use exchange::Redact;
pub use problem::Problem;
pub use query::Query;
pub use server::{Server, serve};
pub use tied::tied;
