//! Reading by address and by key.

use hayloft_common::directory::Row;
use hayloft_common::fault::{Code, Fault};
use hayloft_common::ids::{Address, Alternate, Cookie};
use hayloft_common::key::Key;
use hayloft_common::needle::{Needle, Standing};

use crate::cache::Cache;

/// How many replacements in a row a read by key will follow.
const REPLACEMENTS_MAX: usize = 16;

impl Cache {
    pub(crate) async fn read(&self, address: Address) -> Result<Option<Needle>, Fault> {
        let load = || {
            self.ask(
                address,
                (address, Alternate::ORIGINAL),
                |store, at| store.read(at),
                Option::is_none,
            )
        };
        let holds = async |_| Ok(self.standing(address).await?.is_live());
        let needle = self.needles.get(&address, load, holds).await?;
        Ok(needle.filter(|needle| !needle.head.is_expired()))
    }

    pub(crate) async fn read_by_key(
        &self,
        key: &Key,
        cookie: Cookie,
    ) -> Result<Option<(Address, Needle)>, Fault> {
        let mut missed: Option<Row> = None;
        for _ in 0..REPLACEMENTS_MAX {
            let load = || self.directory.row(key.clone());
            let holds = async |known: Row| Ok(load().await.map_or(true, |row| row == Some(known)));
            let row = self.rows.get(key, load, holds).await?;
            let Some(row) = row.filter(|row| row.cookie == cookie) else { return Ok(None) };
            if let Some(needle) = self.read(row.address).await? {
                return Ok(Some((row.address, needle)));
            }
            self.rows.forget(key);
            if missed.as_ref() == Some(&row) {
                return Box::pin(self.check_not_lost(row.address)).await.map(|()| None);
            }
            missed = Some(row);
        }
        Err(Fault::new(Code::Overloaded, "the photo keeps being replaced; try again shortly"))
    }

    /// The catalog names only needles that were stored, so one that is absent is not a 404.
    async fn check_not_lost(&self, address: Address) -> Result<(), Fault> {
        let Address { volume, needle, .. } = address;
        if self.standing(address).await? != Standing::Absent {
            return Ok(());
        }
        let detail = format!("volume {volume} has lost needle {needle}; restore it from a backup");
        Err(Fault::new(Code::Damaged, detail))
    }
}
