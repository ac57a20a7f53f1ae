//! Acts on an engine's finding that it lacks commits which were acknowledged.

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::TokenId;

use super::credentials::{Credentials, Keyring};
use super::map::{Afterwards, Cluster};
use super::topology::Topology;
use crate::metadata::{Batch, Engine, LOST_COMMITS, schema};

pub async fn take_in(
    engine: &dyn Engine,
    topology: &Topology,
    keyring: &Keyring,
) -> Result<(), Fault> {
    for (key, revoked) in engine.scan(schema::under(LOST_COMMITS.to_vec()), usize::MAX).await? {
        let revoke = |credentials: &mut Credentials| {
            for &id in revoked.as_chunks().0 {
                credentials.tokens.remove(&TokenId(u64::from_be_bytes(id)));
            }
            Ok(())
        };
        keyring.edit(revoke).await?;
        let mark = |cluster: &mut Cluster| {
            if let Some(merging) = &mut cluster.root.merging {
                merging.afterwards = Afterwards::Salvage;
            }
            cluster.root.stale.get_or_insert_with(|| "it lacks some of its commits".to_owned());
            Ok(())
        };
        topology.edit(mark).await?;
        let mut noted = Batch::default();
        noted.delete(key);
        engine.commit(noted).await?;
    }
    Ok(())
}
