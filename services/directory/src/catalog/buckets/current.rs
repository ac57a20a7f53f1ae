//! The row of a key's current version, and the forms that it is stored in.
//!
//! | First byte | Form                                                       | Written                    |
//! |------------|------------------------------------------------------------|----------------------------|
//! | 1          | A [`Row`] of `photos`, which its usage may not yet include | Until there is one catalog |
//! | 2          | A plain photo that is its key's only version               | Where it loses nothing     |
//! | Any other  | The named encoding                                         | Otherwise                  |
//!
//! The second is a fifth of the size of the third, and most keys of `photos` have it.

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::Sequence;
use hayloft_common::model::s3::ObjectRow;
use hayloft_common::protocol::directory::Row;
use hayloft_common::protocol::encoding::{Encoding, checked, with_checksum};
use serde::{Deserialize, Serialize};

use super::rows;
use crate::metadata::schema::{self, ROW_VERSION};

const OLD: u8 = ROW_VERSION;
const SHORT: u8 = 2;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Current {
    pub row: ObjectRow,
    pub noncurrent: u64,
    /// Where the null version is, if it is noncurrent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub null: Option<Sequence>,
    /// The last version whose write had a condition, which was judged with no other write beneath it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub conditional: Option<Sequence>,
    pub changes: u64,
}

/// Positional, so it can never gain a field.
#[derive(Clone, Serialize, Deserialize)]
struct Short {
    row: Row,
    sequence: Sequence,
    rebuilds: u32,
    changes: u64,
}

impl Short {
    fn of(current: &Current) -> Option<Self> {
        let info = &current.row.info;
        if !current.is_plain() || current.row.summary.is_none() {
            return None;
        }
        let row = Row::of_object(current.row.clone()).ok().filter(|it| it.digests.is_none())?;
        let Current { changes, .. } = *current;
        let short = Self { row, sequence: info.sequence, rebuilds: info.access_as_of, changes };
        (short.clone().expand() == *current).then_some(short)
    }

    fn expand(self) -> Current {
        let mut row = self.row.into_object();
        row.info.sequence = self.sequence;
        row.info.access_as_of = self.rebuilds;
        row.info.lock_as_of = self.rebuilds;
        Current { changes: self.changes, ..Current::alone(row) }
    }

    fn decode(bytes: &[u8]) -> Result<Self, Fault> {
        let encoded = checked(bytes).and_then(|it| it.strip_prefix(&[SHORT]));
        encoded.and_then(|it| Encoding::Positional.read(it).ok()).ok_or_else(schema::unreadable)
    }
}

pub fn is_old(bytes: &[u8]) -> bool {
    bytes.first() == Some(&OLD)
}

/// What the native API sees of a key of `photos`. Reads are many, so it makes no [`Current`] that
/// it can do without.
pub fn photo(bytes: &[u8]) -> Result<Option<Row>, Fault> {
    let row: Row = match bytes.first() {
        Some(&OLD) => schema::decode(bytes)?,
        Some(&SHORT) => Short::decode(bytes)?.row,
        _ => match Current::decode(bytes)?.row {
            marker if marker.info.is_delete_marker => return Ok(None),
            row => Row::of_object(row)?,
        },
    };
    Ok(Some(row).filter(|row| !row.is_expired()))
}

impl Current {
    pub fn alone(row: ObjectRow) -> Self {
        Self { row, noncurrent: 0, null: None, conditional: None, changes: 0 }
    }

    pub fn has_null(&self) -> bool {
        self.null.is_some() || !self.row.info.is_versioned
    }

    /// Whether the old form can hold it.
    pub fn is_plain(&self) -> bool {
        self.noncurrent == 0 && self.row.info.is_plain()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Fault> {
        match bytes.first() {
            Some(&OLD) => Ok(Self::alone(schema::decode::<Row>(bytes)?.into_object())),
            Some(&SHORT) => Ok(Short::decode(bytes)?.expand()),
            _ => rows::decode(bytes),
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let Some(short) = Short::of(self) else { return rows::encode(self) };
        let encoded = Encoding::Positional.write(&short, vec![SHORT]);
        with_checksum(encoded.expect("plain data always encodes"))
    }

    /// It loses its sequence, and is then ordered by its date.
    pub fn encode_old(self) -> Result<Vec<u8>, Fault> {
        assert!(self.is_plain(), "the old form would lose a version, a tag or an ACL");
        Ok(schema::encode(&Row::of_object(self.row)?))
    }
}
