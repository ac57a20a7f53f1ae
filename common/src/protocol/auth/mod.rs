//! Who may do what: the cluster's secret, tokens, and the gate that checks both.

mod gate;
mod secret;
mod token;

pub use gate::{Access, Gate, Grant};
pub use secret::Secret;
pub use token::TokenRecord;
