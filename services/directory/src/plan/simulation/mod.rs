//! The planner against Stores that exist only as their reports.

mod replicas;
mod stores;
mod stripes;
