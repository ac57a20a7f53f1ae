//! Data folders that a running process was given, and has no Store in.

use std::collections::{BTreeMap, BTreeSet};

use super::State;
use crate::cluster::map::StoreRow;

/// Each by its process's URL and its own label.
pub struct AbsentFolders<'a>(BTreeSet<(&'a str, &'a str)>);

impl<'a> AbsentFolders<'a> {
    pub fn of(state: &State<'a>) -> Self {
        let mut given = BTreeMap::new();
        let mut in_use = BTreeSet::new();
        for store in state.cluster.stores.values() {
            let Some(report) = state.observed.store(store.id) else { continue };
            for folder in &report.given_folders {
                given.insert((&*store.url, &*folder.path), &*folder.label);
            }
            in_use.extend(report.disks.iter().map(|disk| (&*store.url, &*disk.path)));
        }
        let absent = given.into_iter().filter(|(place, _)| !in_use.contains(place));
        Self(absent.map(|((url, _), label)| (url, label)).collect())
    }

    pub fn has_folder_of(&self, store: &StoreRow) -> bool {
        store.folder.as_deref().is_some_and(|folder| self.0.contains(&(&store.url, folder)))
    }

    /// The labels of those in which the map knows of no Store.
    pub fn unknown(mut self, state: &State<'a>) -> Vec<&'a str> {
        for store in state.cluster.stores.values() {
            if let Some(folder) = &store.folder {
                self.0.remove(&(&store.url, folder));
            }
        }
        self.0.into_iter().map(|(_, label)| label).collect()
    }
}
