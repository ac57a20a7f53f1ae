//! The planner against Stores that exist only as their reports.

mod mishaps;
mod replicas;
mod stores;
mod stripes;
