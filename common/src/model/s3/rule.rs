//! A lifecycle rule, as its bucket's settings hold it.

use serde::{Deserialize, Serialize};

use super::attributes::Tags;
use crate::model::units::Timestamp;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Rule {
    pub id: String,
    pub prefix: String,
    pub tags: Tags,
    pub larger_than: Option<u64>,
    pub smaller_than: Option<u64>,
    pub days: Option<u32>,
    pub date: Option<Timestamp>,
    pub removes_lone_markers: bool,
    pub noncurrent_days: Option<u32>,
    /// So many of the newest noncurrent versions stay, whatever their age.
    pub noncurrent_kept: u32,
    pub upload_days: Option<u32>,
}
