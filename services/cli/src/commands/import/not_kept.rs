//! What a source has and its import does not keep.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::output::printable;

const NAMED_MAX: usize = 20;

#[derive(Default, Serialize)]
struct Instances {
    count: u64,
    /// The first few.
    names: Vec<String>,
}

/// By what kind of thing it is, in the plural.
#[derive(Default, Serialize)]
pub struct NotKept(BTreeMap<String, Instances>);

impl NotKept {
    pub fn add(&mut self, kind: &str, name: impl Into<String>) {
        let instances = self.0.entry(kind.to_owned()).or_default();
        instances.count += 1;
        if instances.names.len() < NAMED_MAX {
            instances.names.push(name.into());
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// `always` is what no import of this kind keeps.
    pub fn report(&self, always: &str) {
        for (kind, Instances { count, names }) in &self.0 {
            eprintln!("not kept: {kind} ({count})");
            for name in names {
                eprintln!("  {}", printable(name));
            }
            if *count > names.len() as u64 {
                eprintln!("  and {} more", count - names.len() as u64);
            }
        }
        eprintln!("not kept: {always}");
    }
}
