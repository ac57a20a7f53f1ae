//! One commit's changes to the versions of one key. The current one has a row of its own, so that no
//! number of older ones slows a read or a listing.
//!
//! Invariant: every change to any version of a key rewrites that row, and is conditional on it.

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{BucketId, Sequence};
use hayloft_common::model::key::Namespace;
use hayloft_common::model::needle::Version;
use hayloft_common::model::s3::{ObjectKey, ObjectRow, Usage, VersionId};
use hayloft_common::protocol::buckets::Refusal;
use hayloft_common::protocol::lost::{LostRow, Reason};

use super::current::{self, Current};
use super::keys::{self, Table};
use super::rows::{Decided, Rows, encode};
use super::{census, lost, usage};
use crate::catalog::owners::{Deletion, Owner, enqueue, owner_key};
use crate::metadata::{Batch, schema, stamps};

pub struct Edit<'a> {
    rows: &'a Rows,
    bucket: BucketId,
    key: &'a ObjectKey,
    pub batch: Batch,
    pub current: Option<Current>,
    pub usage: Usage,
    /// That of the row which was read, if it has the old form.
    old_usage: Option<Usage>,
    /// A Directory of 0.2.0 may yet read what this writes.
    writes_old_form: bool,
    /// An invariant that it would break. It then commits nothing.
    broken: Option<&'static str>,
}

impl<'a> Edit<'a> {
    pub async fn begin(
        rows: &'a Rows,
        bucket: BucketId,
        key: &'a ObjectKey,
    ) -> Result<Self, Fault> {
        let stored = rows.engine.get(Table::current(bucket).prefix(key.as_str())).await?;
        Self::supposing(rows, bucket, key, stored).await
    }

    /// Reads nothing of the key. The commit fails unless its row is `stored`.
    pub async fn supposing(
        rows: &'a Rows,
        bucket: BucketId,
        key: &'a ObjectKey,
        stored: Option<Vec<u8>>,
    ) -> Result<Self, Fault> {
        let current = stored.as_deref().map(Current::decode).transpose()?;
        let is_old = stored.as_deref().is_some_and(current::is_old);
        let old_usage = current.as_ref().filter(|_| is_old).map(|it| usage::of(&it.row));
        let mut batch = Batch::default();
        batch.expect(Table::current(bucket).prefix(key.as_str()), stored);
        let writes_old_form =
            bucket == BucketId::PHOTOS && !rows.has_one_catalog(&mut batch).await?;
        let usage = Usage::default();
        Ok(Self {
            rows,
            bucket,
            key,
            batch,
            current,
            usage,
            old_usage,
            writes_old_form,
            broken: None,
        })
    }

    fn require(&mut self, holds: bool, invariant: &'static str) {
        if !holds {
            self.broken = Some(invariant);
        }
    }

    fn noncurrent_key(&self, sequence: Sequence) -> Vec<u8> {
        keys::noncurrent(self.bucket, self.key.as_str(), sequence)
    }

    pub fn current_row(&self) -> Option<&ObjectRow> {
        self.current.as_ref().map(|it| &it.row)
    }

    pub async fn at(&self, sequence: Sequence) -> Result<Option<ObjectRow>, Fault> {
        match &self.current {
            Some(current) if current.row.info.sequence == sequence => Ok(Some(current.row.clone())),
            Some(current) if current.noncurrent > 0 && current.row.info.sequence > sequence => {
                self.rows.get(self.noncurrent_key(sequence)).await
            }
            _ => Ok(None),
        }
    }

    pub async fn find(&self, version: VersionId) -> Result<Option<ObjectRow>, Fault> {
        let Some(current) = &self.current else { return Ok(None) };
        let sequence = match version {
            VersionId::Of(sequence) => sequence,
            VersionId::Null => current.null.unwrap_or(current.row.info.sequence),
        };
        Ok(self.at(sequence).await?.filter(|row| row.info.version_id() == version))
    }

    /// Whether what has been read is all of one moment. A version moves when it becomes current.
    pub async fn is_consistent(&self) -> Result<bool, Fault> {
        Ok(self.current.as_ref().is_none_or(|it| it.noncurrent == 0)
            || read_current(self.rows, self.bucket, self.key.as_str()).await? == self.current)
    }

    pub fn own(&mut self, row: &ObjectRow) -> Result<(), Fault> {
        let owner = if self.writes_old_form {
            Owner::Key(Namespace::default(), self.key.as_str().parse()?)
        } else {
            Owner::Object(self.bucket, self.key.clone(), row.info.sequence)
        };
        self.batch.put(owner_key(row.address), schema::encode(&owner));
        Ok(())
    }

    /// No other version may have its sequence or its id.
    pub fn insert(&mut self, mut row: ObjectRow) -> Result<(), Fault> {
        let is_taken = self.current_row().is_some_and(|it| it.info.sequence == row.info.sequence);
        self.require(!is_taken, "no two versions share a sequence");
        let has_null = self.current.as_ref().is_some_and(Current::has_null);
        self.require(row.info.is_versioned || !has_null, "a key has one null version at most");
        self.usage += usage::of(&row);
        self.own(&row)?;
        // A needle that has been restored has the same owner as before it was deleted.
        if row.bound_at > Version::COMPLETED {
            stamps::note_change(&mut self.batch, &owner_key(row.address));
        }
        let Some(current) = &mut self.current else {
            self.current = Some(Current::alone(row));
            return Ok(());
        };
        if row.info.sequence > current.row.info.sequence {
            std::mem::swap(&mut row, &mut current.row);
        }
        current.noncurrent += 1;
        if !row.info.is_versioned {
            current.null = Some(row.info.sequence);
        }
        self.batch.put(self.noncurrent_key(row.info.sequence), encode(&row));
        Ok(())
    }

    /// At most once in an edit, and before any insert.
    pub async fn remove(&mut self, row: &ObjectRow) -> Result<(), Fault> {
        let may_hold_it = |current: &Current| {
            current.row.address == row.address
                || current.noncurrent > 0 && row.info.sequence < current.row.info.sequence
        };
        let is_its_own = self.current.as_ref().is_some_and(may_hold_it);
        self.require(is_its_own, "a key loses only a version that it has");
        self.usage += -usage::of(row);
        self.claim(row);
        let Some(mut current) = self.current.take().filter(|it| it.noncurrent > 0) else {
            return Ok(());
        };
        let mut leaving = row.info.sequence;
        if current.row.info.sequence == leaving {
            let range = self.noncurrent_key(leaving)
                ..Table::noncurrent(self.bucket).after(self.key.as_str());
            // There is none only if another edit has come between, and this one will then fail.
            let Some((_, next)) = self.rows.scan::<ObjectRow>(range, 1).await?.pop() else {
                return Ok(());
            };
            leaving = next.info.sequence;
            current.row = next;
        }
        self.batch.delete(self.noncurrent_key(leaving));
        current.noncurrent -= 1;
        current.null.take_if(|null| *null == leaving);
        self.current = Some(current);
        Ok(())
    }

    /// Takes the place of the version with its sequence.
    pub fn replace(&mut self, row: ObjectRow) {
        stamps::note_change(&mut self.batch, &owner_key(row.address));
        match &mut self.current {
            Some(current) if current.row.info.sequence == row.info.sequence => current.row = row,
            _ => _ = self.batch.put(self.noncurrent_key(row.info.sequence), encode(&row)),
        }
    }

    /// No write can go beneath this: the condition of a later one would have seen it, and failed.
    pub fn floor(&self) -> Option<Sequence> {
        let current = self.current.as_ref()?;
        let newest = current.row.info.sequence;
        // Every native write has a condition, and the short forms of a row have no room to say so.
        if self.bucket == BucketId::PHOTOS {
            return Some(newest);
        }
        current.conditional.map(|conditional| conditional.min(newest))
    }

    pub fn raise_floor(&mut self) {
        if let Some(current) = self.current.as_mut().filter(|_| self.bucket != BucketId::PHOTOS) {
            current.conditional = Some(current.row.info.sequence);
        }
    }

    /// Queues the needle of a version that has left the key, or has found no place in it.
    pub fn discard(&mut self, row: &ObjectRow, deletion: Deletion) {
        let is_current = self.current_row().is_some_and(|it| it.address == row.address);
        self.require(!is_current, "the needle of a current version is never deleted");
        enqueue(&mut self.batch, row.address, deletion);
        self.claim(row);
    }

    /// Has lost-and-found keep a version that has left the key, or has found no place in it.
    pub fn shelve(&mut self, row: &ObjectRow, reason: Reason) {
        let item = LostRow { bucket: self.bucket, key: self.key.clone(), row: row.clone(), reason };
        lost::write(&mut self.batch, &item);
    }

    /// Its write may come late, or twice, and must not bind a needle that is deleted.
    fn claim(&mut self, row: &ObjectRow) {
        self.batch.put(owner_key(row.address), schema::encode(&Owner::Claimed(row.bound_at)));
    }

    /// Says whether its conditions held.
    pub async fn commit(mut self) -> Decided<bool> {
        if let Some(invariant) = self.broken {
            return Ok(Box::pin(self.give_up(invariant)).await.map(|()| false)?);
        }
        let entry = Table::current(self.bucket).prefix(self.key.as_str());
        match self.current {
            None => self.batch.delete(entry),
            Some(current) if !self.writes_old_form => {
                self.batch.put(entry, Current { changes: current.changes + 1, ..current }.encode())
            }
            Some(current) if current.is_plain() => self.batch.put(entry, current.encode_old()?),
            Some(_) => return Err(Refusal::AwaitsUpgrade.into()),
        };
        if !self.writes_old_form {
            if let Some(old) = self.old_usage
                && !census::has_passed(self.rows, &mut self.batch, self.key).await?
            {
                self.usage += old;
            }
            usage::record(&mut self.batch, self.bucket, self.usage);
        }
        Ok(self.rows.commit(self.batch).await?)
    }

    /// Fails, unless another edit has come between its reads and so explains it.
    async fn give_up(self, invariant: &str) -> Result<(), Fault> {
        let only_conditions = Batch { conditions: self.batch.conditions, ..Batch::default() };
        if !self.rows.commit(only_conditions).await? {
            return Ok(());
        }
        Err(Fault::new(Code::Internal, format!("a change was refused, since {invariant}")))
    }
}

pub async fn read_current(
    rows: &Rows,
    bucket: BucketId,
    key: &str,
) -> Result<Option<Current>, Fault> {
    let stored = rows.engine.get(Table::current(bucket).prefix(key)).await?;
    stored.as_deref().map(Current::decode).transpose()
}
