//! The little that an engine reads of the cluster's row. `cluster/map.rs` has all its forms.

use hayloft_common::model::format::Format;
use hayloft_common::model::ids::{ClusterId, Revision};
use serde::Deserialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RootSummary {
    pub cluster: ClusterId,
    pub revision: Revision,
    pub format: Format,
}

#[derive(Deserialize)]
struct Fields {
    cluster: ClusterId,
    tick: Revision,
}

#[derive(Deserialize)]
struct Wrapped {
    #[serde(default)]
    format: Format,
    #[serde(alias = "with_buckets", alias = "with_stripes")]
    root: Fields,
}

impl RootSummary {
    pub fn of(stored: &[u8]) -> Option<Self> {
        let bare = |root| Wrapped { format: Format::UNNUMBERED, root };
        let read =
            serde_json::from_slice(stored).or_else(|_| serde_json::from_slice(stored).map(bare));
        let Wrapped { format, root } = read.ok()?;
        Some(Self { cluster: root.cluster, revision: root.tick, format })
    }
}
