//! The first step of a merge, which comes before any Store of the other side is heard: its map and its
//! credentials. `jobs/merge` then takes in its catalog.
//!
//! A replica that either side had in sync is in sync afterwards, in a new era. Each then takes the others'
//! fates before it serves, and fetches the needles that it lacks.

use std::collections::{BTreeMap, BTreeSet};

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{Revision, VolumeId};
use hayloft_common::model::membership::{Membership, Replica, ReplicaState};
use hayloft_common::model::position::Index;

use super::credentials::{self, Credentials, Keyring};
use super::leases::Leases;
use super::map::{Afterwards, Cluster, MergeReport, Merging, Root, VolumeRow};
use super::topology::{self, Topology};
use crate::metadata::schema::{self, ACCESS_KEYS, STORES, TOKENS};
use crate::metadata::{Engine, Fork, stamps};

/// The keys of the rows that each side has changed since they parted.
struct Changed {
    ours: BTreeSet<Vec<u8>>,
    theirs: BTreeSet<Vec<u8>>,
}

async fn changed_rows(engine: &dyn Engine, since: Index) -> Result<BTreeSet<Vec<u8>>, Fault> {
    let mut keys = BTreeSet::new();
    for table in [TOKENS, ACCESS_KEYS, STORES] {
        keys.extend(stamps::changed_in(engine, table, since).await?);
    }
    Ok(keys)
}

/// Which side's credentials count, apart from revocations.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Authority {
    Both,
    /// It has been through a salvage since, which may have lost the revocation of any that the other has.
    Ours,
    Theirs,
}

impl Changed {
    /// A row that one side has removed, or that both have given different values, goes.
    fn unite<Id: Ord + Clone, Row: PartialEq + Clone>(
        &self,
        ours: &mut BTreeMap<Id, Row>,
        theirs: &BTreeMap<Id, Row>,
        key_of: impl Fn(&Id) -> Vec<u8>,
        authority: Authority,
    ) {
        for id in BTreeSet::from_iter(ours.keys().chain(theirs.keys()).cloned()) {
            let key = key_of(&id);
            let united = match (self.ours.contains(&key), self.theirs.contains(&key)) {
                _ if ours.get(&id) == theirs.get(&id) => continue,
                (true, true) => None,
                (_, true) if !theirs.contains_key(&id) => None,
                (true, _) if !ours.contains_key(&id) => None,
                _ if authority == Authority::Ours => continue,
                (_, true) => theirs.get(&id),
                _ if authority == Authority::Theirs => theirs.get(&id),
                (_, false) => continue,
            };
            match united {
                Some(row) => ours.insert(id, row.clone()),
                None => ours.remove(&id),
            };
        }
    }

    fn unite_credentials(&self, ours: &mut Credentials, theirs: &Credentials, by: Authority) {
        self.unite(&mut ours.tokens, &theirs.tokens, |&id| schema::token(id), by);
        let key_of = |id: &String| schema::by_name(ACCESS_KEYS, id);
        self.unite(&mut ours.access_keys, &theirs.access_keys, key_of, by);
        ours.users.extend(theirs.users.clone());
    }

    fn unite_stores(&self, ours: &mut Cluster, theirs: &Cluster) {
        for store in theirs.stores.values() {
            let key = schema::store(store.id);
            let is_changed = self.theirs.contains(&key) && !self.ours.contains(&key);
            let is_named =
                || theirs.volumes.values().any(|it| it.membership.replica(store.id).is_some());
            if is_changed || !ours.stores.contains_key(&store.id) && is_named() {
                ours.stores_mut().insert(store.id, store.clone());
            }
        }
    }
}

pub fn unite_memberships(ours: &Membership, theirs: &Membership) -> Membership {
    let (later, earlier) = if theirs.epoch > ours.epoch { (theirs, ours) } else { (ours, theirs) };
    let mut united = Membership { epoch: later.epoch.next_era(), ..later.clone() };
    united.min_replicas = later.min_replicas.min(earlier.min_replicas).max(1);
    let is_in_sync = |replica: &Replica| replica.state == ReplicaState::InSync;
    for replica in earlier.replicas.iter().filter(|it| is_in_sync(it)) {
        match united.replicas.iter_mut().find(|it| it.node == replica.node) {
            Some(known) if is_in_sync(known) => known.since = known.since.min(replica.since),
            Some(known) => *known = *replica,
            None => united.replicas.push(*replica),
        }
    }
    // What it has fetched so far lacks the other side's writes.
    for joining in united.replicas.iter_mut().filter(|it| it.state == ReplicaState::Joining) {
        joining.state = ReplicaState::Behind;
    }
    united
}

fn unite_rows(ours: &VolumeRow, theirs: &VolumeRow) -> VolumeRow {
    VolumeRow {
        membership: unite_memberships(&ours.membership, &theirs.membership),
        read_only: ours.read_only || theirs.read_only,
        is_warm: ours.is_warm || theirs.is_warm,
        kept_copies: ours.kept_copies.max(theirs.kept_copies),
        leaving: None,
        ..ours.clone()
    }
}

/// A stripe on which the two differ leaves the map, and the planner surveys its files again.
fn unite_volumes(ours: &mut Cluster, theirs: &Cluster) {
    let mut restriped = BTreeSet::<VolumeId>::new();
    for their_row in theirs.volumes.values() {
        let our_row = ours.volumes.get(&their_row.id).cloned();
        let our_stripe = our_row.as_ref().and_then(|row| row.stripe.as_ref());
        if our_stripe != their_row.stripe.as_ref() {
            let stripes = our_stripe.into_iter().chain(&their_row.stripe);
            restriped.extend(stripes.flat_map(|it| &it.stripe.volumes));
        }
        let united = unite_rows(our_row.as_ref().unwrap_or(their_row), their_row);
        ours.volumes.insert(their_row.id, united);
    }
    for id in restriped {
        if let Some(row) = ours.volumes.get_mut(&id) {
            row.stripe = None;
        }
    }
}

fn unite_roots(ours: &mut Root, theirs: &Root) {
    // This side must stay the one that a start goes on from.
    ours.revision = Revision(ours.revision.max(theirs.revision).0 + 1);
    ours.last_volume = ours.last_volume.max(theirs.last_volume);
    ours.needle_floor = ours.needle_floor.max(theirs.needle_floor);
    ours.generation = ours.generation.max(theirs.generation);
    ours.format = ours.format.max(theirs.format);
    ours.has_stripes |= theirs.has_stripes;
    ours.replication = ours.replication.or(theirs.replication);
    ours.erasure = ours.erasure.or(theirs.erasure);
}

/// It can be repeated.
pub async fn begin_merge(
    engine: &dyn Engine,
    topology: &Topology,
    keyring: &Keyring,
    leases: &Leases,
    fork: &Fork,
) -> Result<(), Fault> {
    let ours = topology.fresh().await?;
    if ours.root.is_merging(fork.head) {
        return Ok(());
    }
    let theirs = topology::read_map(&*fork.engine).await?;
    tracing::warn!("{:?} has gone on alone, and is being merged", fork.folder);
    let common = fork.last_common_index(engine).await?;
    let since = common.unwrap_or_default();
    let changed = Changed {
        ours: changed_rows(engine, since).await?,
        theirs: changed_rows(&*fork.engine, since).await?,
    };
    let authority = match common {
        None if ours.root.generation > theirs.root.generation => Authority::Ours,
        None if ours.root.generation < theirs.root.generation => Authority::Theirs,
        _ => Authority::Both,
    };
    let their_credentials = credentials::read_all(&*fork.engine).await?;
    let unite_credentials = |credentials: &mut Credentials| {
        changed.unite_credentials(credentials, &their_credentials, authority);
        Ok(())
    };
    keyring.edit(unite_credentials).await?;
    stamps::carry_over(engine, &Vec::from_iter(changed.theirs.iter().cloned())).await?;
    leases.pass_those_of(&*fork.engine).await?;
    let unite_maps = |cluster: &mut Cluster| {
        changed.unite_stores(cluster, &theirs);
        unite_volumes(cluster, &theirs);
        unite_roots(&mut cluster.root, &theirs.root);
        let root = &mut cluster.root;
        let afterwards = match (root.stale.is_some(), theirs.root.stale.is_some()) {
            (false, false) => Afterwards::Trust,
            (true, true) => Afterwards::Salvage,
            _ => Afterwards::Search,
        };
        let merging = root.merging.get_or_insert(Merging { heads: BTreeSet::new(), afterwards });
        merging.heads.insert(fork.head);
        root.last_merge = Some(MergeReport::begun(&fork.folder));
        root.stale.get_or_insert_with(|| "its data folders have gone on apart".to_owned());
        Ok(())
    };
    topology.edit(unite_maps).await
}

#[cfg(test)]
mod tests {
    use hayloft_common::model::ids::{Epoch, NodeId};

    use super::*;

    fn membership(epoch: u32, states: &[(u64, ReplicaState)]) -> Membership {
        let replicas = states.iter().map(|&(node, state)| Replica::new(NodeId(node), state));
        Membership { epoch: Epoch(epoch), replicas: replicas.collect(), ..Membership::default() }
    }

    #[test]
    fn a_replica_that_either_side_has_in_sync_stays_so_in_a_new_era() {
        use ReplicaState::*;
        let ours = membership(7, &[(1, InSync), (2, Behind), (3, Joining)]);
        let theirs = membership(3, &[(1, Behind), (2, InSync), (4, InSync), (5, Behind)]);
        for united in [unite_memberships(&ours, &theirs), unite_memberships(&theirs, &ours)] {
            assert_eq!(Vec::from_iter(united.in_sync()), [1, 2, 4].map(NodeId));
            assert_eq!(united.state_of(NodeId(3)), Some(Behind));
            assert!(united.epoch.era() > ours.epoch.era());
        }
    }

    #[test]
    fn what_one_side_made_stays_and_what_either_revoked_goes() {
        let keys = |ids: &[u8]| ids.iter().map(|&id| vec![id]).collect();
        let table = |ids: &[u8], value| BTreeMap::from_iter(ids.iter().map(|&id| (id, value)));
        // 1 is untouched, 2 and 3 are revoked, 4 and 5 are new, and both have made 6.
        let changed = Changed { ours: keys(&[2, 4, 6]), theirs: keys(&[3, 5, 6]) };
        let theirs = BTreeMap::from_iter(table(&[1, 2, 5], 0).into_iter().chain([(6, 1)]));
        let cases = [
            (Authority::Both, &[1, 4, 5][..]),
            (Authority::Ours, &[1, 4]),
            (Authority::Theirs, &[1, 5]),
        ];
        for (authority, expected) in cases {
            let mut ours = table(&[1, 3, 4, 6], 0);
            changed.unite(&mut ours, &theirs, |&id| vec![id], authority);
            assert_eq!(ours, table(expected, 0));
        }
    }
}
