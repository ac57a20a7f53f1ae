//! Tokens, sessions, S3 keys and users. They have tables of their own, and a change to them is no
//! change of the volume map.
//!
//! Invariants:
//! - Every change is one commit, which replaces their stamp on the condition that it has not moved.
//! - This process's gate has the tokens of the latest state that was read or written.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use hayloft_common::model::fault::Fault;
use hayloft_common::model::format::Format;
use hayloft_common::model::ids::{TokenId, random_u64};
use hayloft_common::protocol::auth::{Gate, TokenRecord};
use hayloft_common::protocol::buckets::AccessKey;
use hayloft_common::protocol::directory::{MapVersion, Roster};
use parking_lot::{Mutex, RwLock};

use super::map::Cluster;
use super::tables::{read_table, write_table};
use super::topology::Topology;
use crate::metadata::schema::{self, ACCESS_KEYS, TOKENS, TRIES_MAX, USERS};
use crate::metadata::{Batch, Engine, Outcome};

/// Another Directory may have revoked a key.
const AGE_MAX: Duration = Duration::from_millis(250);

/// Tells one state of the credentials from every other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stamp {
    /// Until the format number rises. Directories of 0.2.0 mark and notice a change only there.
    InMap(MapVersion),
    /// Random, so that a restored database repeats none. It is missing until the first change.
    Own(Option<u64>),
}

#[derive(Clone)]
pub struct Credentials {
    /// With the sessions of the dashboard.
    pub tokens: BTreeMap<TokenId, TokenRecord>,
    pub access_keys: BTreeMap<String, AccessKey>,
    /// Each name is its own value.
    pub users: BTreeMap<String, String>,
    stamp: Stamp,
}

impl Credentials {
    /// Also makes its user, if that is new.
    pub fn add_access_key(&mut self, key: AccessKey) {
        self.users.insert(key.user.clone(), key.user.clone());
        self.access_keys.insert(key.id.clone(), key);
    }

    /// `None` if `known` is the version of the roster that a node would be given.
    pub fn roster_unless(&self, cluster: &Cluster, known: Option<MapVersion>) -> Option<Roster> {
        let version = match self.stamp {
            // Of the tokens that are sent, so that a node asks again if the map was read later.
            Stamp::InMap(version) => version.min(cluster.root.roster_changed),
            Stamp::Own(stamp) => MapVersion(cluster.root.roster_changed.0 ^ stamp.unwrap_or(0)),
        };
        (known != Some(version)).then(|| Roster {
            version,
            stores: cluster.store_urls(),
            tokens: self.tokens.values().cloned().collect(),
        })
    }

    fn changes_from(&self, before: &Self) -> Batch {
        let mut batch = Batch::default();
        write_table(&mut batch, &before.tokens, &self.tokens, |&id| schema::token(id));
        write_table(&mut batch, &before.access_keys, &self.access_keys, |id| {
            schema::by_name(ACCESS_KEYS, id)
        });
        write_table(&mut batch, &before.users, &self.users, |name| schema::by_name(USERS, name));
        batch
    }
}

pub struct Keyring {
    engine: Arc<dyn Engine>,
    topology: Arc<Topology>,
    gate: Gate,
    current: RwLock<Arc<Credentials>>,
    /// Held while `current` is replaced, so that it never goes back.
    turn: tokio::sync::Mutex<()>,
    /// When the latest look at the database began.
    confirmed: Mutex<Instant>,
    has_changed: AtomicBool,
}

impl Keyring {
    pub async fn open(
        engine: Arc<dyn Engine>,
        topology: Arc<Topology>,
        gate: Gate,
    ) -> Result<Self, Fault> {
        let confirmed = Instant::now().into();
        let credentials = load(&*engine, &topology).await?;
        gate.set_directory_tokens(credentials.tokens.values().cloned().collect());
        Ok(Self {
            engine,
            topology,
            gate,
            current: RwLock::new(Arc::new(credentials)),
            turn: Default::default(),
            confirmed,
            has_changed: AtomicBool::new(false),
        })
    }

    /// Whether this Directory has changed any since this was last asked.
    pub fn take_changed(&self) -> bool {
        self.has_changed.swap(false, Ordering::Relaxed)
    }

    fn current(&self) -> Arc<Credentials> {
        self.current.read().clone()
    }

    fn publish(&self, credentials: Credentials) {
        self.gate.set_directory_tokens(credentials.tokens.values().cloned().collect());
        *self.current.write() = Arc::new(credentials);
    }

    /// No older than this call.
    pub async fn fresh(&self) -> Result<Arc<Credentials>, Fault> {
        let began = Instant::now();
        if read_stamp(&*self.engine, &self.topology).await? != self.current().stamp {
            let _turn = self.turn.lock().await;
            self.catch_up().await?;
        }
        *self.confirmed.lock() = began;
        Ok(self.current())
    }

    /// With no look at the database, unless others can change that.
    pub async fn recent(&self) -> Result<Arc<Credentials>, Fault> {
        if self.engine.is_shared() && self.confirmed.lock().elapsed() > AGE_MAX {
            return Box::pin(self.fresh()).await;
        }
        Ok(self.current())
    }

    /// The caller has the turn.
    async fn catch_up(&self) -> Result<(), Fault> {
        if read_stamp(&*self.engine, &self.topology).await? != self.current().stamp {
            self.publish(load(&*self.engine, &self.topology).await?);
        }
        Ok(())
    }

    /// Commits what `change` does to a fresh copy. It may be called more than once.
    pub async fn edit<T>(
        &self,
        change: impl Fn(&mut Credentials) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let _turn = self.turn.lock().await;
        for _ in 0..TRIES_MAX {
            self.catch_up().await?;
            let before = self.current();
            let mut after = (*before).clone();
            let value = change(&mut after)?;
            let batch = after.changes_from(&before);
            if batch.writes.is_empty() {
                return Ok(value);
            }
            if let Some(stamp) = self.commit(before.stamp, batch).await? {
                self.publish(Credentials { stamp, ..after });
                return Ok(value);
            }
        }
        Err(schema::contended())
    }

    /// Returns the new stamp, or `None` if it has moved from `seen`.
    async fn commit(&self, seen: Stamp, mut batch: Batch) -> Result<Option<Stamp>, Fault> {
        let seen = match seen {
            Stamp::Own(seen) => seen,
            Stamp::InMap(seen) => {
                return Ok(self.topology.commit_with_roster(seen, batch).await?.map(Stamp::InMap));
            }
        };
        let stamp = random_u64();
        batch.expect(schema::credentials(), seen.as_ref().map(schema::encode));
        batch.put(schema::credentials(), schema::encode(&stamp));
        let outcome = self.engine.commit(batch).await;
        self.has_changed.store(true, Ordering::Relaxed);
        Ok((outcome? == Outcome::Committed).then_some(Stamp::Own(Some(stamp))))
    }
}

async fn read_stamp(engine: &dyn Engine, topology: &Topology) -> Result<Stamp, Fault> {
    if topology.current().root.format == Format::UNNUMBERED {
        let cluster = topology.fresh().await?;
        if cluster.root.format == Format::UNNUMBERED {
            return Ok(Stamp::InMap(cluster.root.roster_changed));
        }
    }
    let stored = engine.get(schema::credentials()).await?;
    Ok(Stamp::Own(stored.as_deref().map(schema::decode).transpose()?))
}

/// Of an engine that nothing changes meanwhile.
pub async fn read_all(engine: &dyn Engine) -> Result<Credentials, Fault> {
    let table = |letter: u8| schema::under(vec![letter]);
    Ok(Credentials {
        tokens: read_table(engine, table(TOKENS), |it: &TokenRecord| it.id).await?,
        access_keys: read_table(engine, table(ACCESS_KEYS), |it: &AccessKey| it.id.clone()).await?,
        users: read_table(engine, table(USERS), String::clone).await?,
        stamp: Stamp::Own(None),
    })
}

/// As of one moment.
async fn load(engine: &dyn Engine, topology: &Topology) -> Result<Credentials, Fault> {
    for _ in 0..TRIES_MAX {
        let stamp = read_stamp(engine, topology).await?;
        let credentials = read_all(engine).await?;
        if read_stamp(engine, topology).await? == stamp {
            return Ok(Credentials { stamp, ..credentials });
        }
    }
    Err(schema::contended())
}

#[cfg(test)]
mod tests {
    use hayloft_common::protocol::api::TokenRole;
    use hayloft_common::protocol::auth::Secret;

    use super::*;
    use crate::cluster::map::Root;
    use crate::metadata::Redb;

    async fn directory_on(engine: &Arc<dyn Engine>) -> Keyring {
        let topology = Arc::new(Topology::open(engine.clone(), None).await.unwrap());
        Keyring::open(engine.clone(), topology, Gate::new(Secret::random())).await.unwrap()
    }

    async fn add_token(keyring: &Keyring) {
        let (token, _) = TokenRecord::new(String::new(), TokenRole::Write);
        keyring.edit(|it| Ok(it.tokens.insert(token.id, token.clone()))).await.unwrap();
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn a_change_reaches_every_node_and_moves_the_map_only_until_the_format_rises() {
        let folder = tempfile::tempdir().unwrap();
        let engine: Arc<dyn Engine> = Arc::new(Redb::open(folder.path()).await.unwrap());
        let mut founding = Batch::default();
        let root = Root { format: Format::UNNUMBERED, ..Cluster::empty().root };
        founding.put(schema::cluster(), root.encode());
        engine.commit(founding).await.unwrap();
        let one = directory_on(&engine).await;
        let other = directory_on(&engine).await;

        let mut known = None;
        for (tokens, has_risen) in [(2, false), (4, false), (6, true), (8, true)] {
            if has_risen {
                one.topology.edit(Cluster::raise_format).await.unwrap();
            }
            let before = one.topology.fresh().await.unwrap().root.clone();
            tokio::join!(add_token(&one), add_token(&other));
            let cluster = other.topology.fresh().await.unwrap();
            assert_eq!(cluster.root == before, has_risen);
            assert_eq!(engine.get(schema::credentials()).await.unwrap().is_some(), has_risen);

            let roster = other.fresh().await.unwrap().roster_unless(&cluster, known).unwrap();
            assert_eq!(roster.tokens.len(), tokens);
            known = Some(roster.version);
            assert!(one.fresh().await.unwrap().roster_unless(&cluster, known).is_none());
        }
    }
}
