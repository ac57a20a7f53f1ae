//! The rows of a log that is being loaded which make the map and the credentials. Those are in use
//! meanwhile, so they change all at once, at its end.

use std::collections::BTreeMap;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{TokenId, VolumeId};
use hayloft_common::protocol::log::LogMark;
use hayloft_log::{Change, Changes};
use serde::de::DeserializeOwned;

use crate::cluster::ControlPlane;
use crate::cluster::credentials::Credentials;
use crate::cluster::map::{Cluster, OwnCredentials, Recovery, Root, StoreRow, VolumeRow};
use crate::metadata::schema::{self, ACCESS_KEYS, STORES, TOKENS, USERS, VOLUMES, decode_json};

pub fn holds(key: &[u8]) -> bool {
    matches!(key.first(), Some(&STORES | &VOLUMES | &TOKENS | &ACCESS_KEYS | &USERS))
        || matches!(key, [_] if [schema::cluster(), schema::format(), schema::credentials()].contains(&key.to_vec()))
}

/// A key without its letter, and its value or none.
type RowChange<'a, Row> = (&'a [u8], Option<Row>);

pub struct MapRows {
    changes: Changes,
    /// They are all that the log has, and not only what has changed since some position.
    are_all: bool,
}

/// Records them, since a later load could not tell them from those of this one.
async fn name_own_credentials(control: &ControlPlane) -> Result<Vec<String>, Fault> {
    match control.topology.fresh().await?.root.own_credentials.clone() {
        None => return Ok(Vec::new()),
        Some(OwnCredentials::Named(names)) => return Ok(names),
        Some(OwnCredentials::All) => {}
    }
    let credentials = control.keyring.fresh().await?;
    let tokens = credentials.tokens.keys().map(ToString::to_string);
    let others = credentials.access_keys.keys().chain(credentials.users.keys()).cloned();
    let names = Vec::from_iter(tokens.chain(others));
    let record = |cluster: &mut Cluster| {
        cluster.root.own_credentials = Some(OwnCredentials::Named(names.clone()));
        Ok(())
    };
    control.topology.edit_if(control.leadership.lease(), record).await?;
    Ok(names)
}

impl MapRows {
    pub fn new(are_all: bool) -> Self {
        Self { changes: Changes::new(), are_all }
    }

    pub fn note(&mut self, (key, value): Change<'_>) {
        // A volume's key changes with it, so most of these are gone again.
        if value.is_none() && (self.are_all || key[0] == VOLUMES) {
            self.changes.remove(key);
        } else {
            self.changes.insert(key.to_vec(), value.map(<[u8]>::to_vec));
        }
    }

    fn table<Row: DeserializeOwned>(&self, letter: u8) -> Result<Vec<RowChange<'_, Row>>, Fault> {
        let rows = self.changes.range(schema::under(vec![letter]));
        rows.map(|(key, value)| Ok((&key[1..], value.as_deref().map(decode_json).transpose()?)))
            .collect()
    }

    fn change_table<Id: Ord + ToString, Row: DeserializeOwned>(
        &self,
        letter: u8,
        table: &mut BTreeMap<Id, Row>,
        id_of: impl Fn(&[u8]) -> Option<Id>,
        own: &[String],
    ) -> Result<(), Fault> {
        if self.are_all {
            table.retain(|id, _| own.contains(&id.to_string()));
        }
        for (key, row) in self.table(letter)? {
            let id = id_of(key).ok_or_else(schema::unreadable)?;
            match row {
                Some(row) => table.insert(id, row),
                None => table.remove(&id),
            };
        }
        Ok(())
    }

    fn change_credentials(
        &self,
        credentials: &mut Credentials,
        own: &[String],
    ) -> Result<(), Fault> {
        let token = |key: &[u8]| Some(TokenId(u64::from_be_bytes(key.try_into().ok()?)));
        let name = |key: &[u8]| String::from_utf8(key.to_vec()).ok();
        self.change_table(TOKENS, &mut credentials.tokens, token, own)?;
        self.change_table(ACCESS_KEYS, &mut credentials.access_keys, name, own)?;
        self.change_table(USERS, &mut credentials.users, name, own)
    }

    /// What the Stores have said since is later than the log: their addresses, and any later epoch.
    fn change_map(&self, cluster: &mut Cluster) -> Result<(), Fault> {
        for row in self.table::<StoreRow>(STORES)?.into_iter().filter_map(|(_, row)| row) {
            let known = cluster.stores_mut().entry(row.id).or_insert_with(|| row.clone());
            known.read_only = row.read_only;
            known.draining = row.draining;
        }
        let rows = self.table::<VolumeRow>(VOLUMES)?.into_iter().filter_map(|(_, row)| row);
        let latest: BTreeMap<VolumeId, VolumeRow> = rows.map(|row| (row.id, row)).collect();
        for (id, row) in latest {
            let heard = cluster.volumes.get(&id).map(|known| known.membership.clone());
            let later = heard.filter(|heard| heard.epoch > row.membership.epoch);
            cluster.volumes.insert(id, later.map_or(row.clone(), |later| row.on_word_of(later)));
        }
        let Some(Some(stored)) = self.changes.get(&schema::cluster()) else { return Ok(()) };
        let theirs = Root::decode(stored)?;
        let ours = &mut cluster.root;
        ours.revision = ours.revision.max(theirs.revision);
        ours.last_volume = ours.last_volume.max(theirs.last_volume);
        ours.format = ours.format.max(theirs.format);
        ours.has_stripes |= theirs.has_stripes;
        ours.limits = theirs.limits;
        // Flags that this run was given have been recorded, and are the later word.
        ours.replication = ours.replication.filter(|_| self.are_all).or(theirs.replication);
        ours.erasure = ours.erasure.filter(|_| self.are_all).or(theirs.erasure);
        ours.log_holders = theirs.log_holders;
        Ok(())
    }

    /// Ends the loading.
    pub async fn apply(&self, control: &ControlPlane, loaded: LogMark) -> Result<(), Fault> {
        let lease = || control.leadership.lease();
        control.topology.edit_if(lease(), |cluster| self.change_map(cluster)).await?;
        let own = name_own_credentials(control).await?;
        control.keyring.edit(|credentials| self.change_credentials(credentials, &own)).await?;
        let search = |cluster: &mut Cluster| {
            cluster.root.recovery =
                Some(Recovery::Searching { loaded: Some(loaded), is_vouched: false });
            Ok(())
        };
        control.topology.edit_if(lease(), search).await
    }
}
