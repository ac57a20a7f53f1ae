//! The Cache's ways to the rest of the cluster: its copy of the map, its leases, and the replicas of
//! a volume.
//!
//! It uses only `hayloft-common`. It reports a photo as missing only on the word of a replica that
//! must be current, and a write as done only once every replica in sync has it.

pub mod fates;
pub mod ids;
pub mod jobs;
pub mod links;
pub mod map;
pub mod placement;
pub mod volumes;
