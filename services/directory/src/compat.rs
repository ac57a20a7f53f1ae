//! The paths of release 0.1.0. Nothing in the workspace uses them.

pub use crate::metadata::dump;
