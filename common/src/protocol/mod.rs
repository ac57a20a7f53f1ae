//! What the services say to each other and to clients, who may say it, and how a volume's replicas
//! are reached.
//!
//! It uses `model` and `runtime`. A message may gain fields, and a node of the release before must
//! still understand it: `encoding` has the rules.

pub mod access_log;
pub mod api;
pub mod auth;
pub mod buckets;
pub mod directories;
pub mod directory;
pub mod encoding;
pub mod labels;
pub mod log;
pub mod lost;
pub mod peers;
pub mod replicas;
pub mod routes;
pub mod rpc;
pub mod s3_signer;
pub mod store;
pub mod stripes;
