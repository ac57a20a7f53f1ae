//! Keeps release 0.1.0 out of a file that has a journal, whose commits it would lose.
//!
//! Meanwhile the data has another table, and the table that 0.1.0 reads has a type that it refuses.
//! redb's error quotes the type's name, so that says what to do.

use redb::{Database, ReadableDatabase, TableDefinition, TableError, TypeName, Value};

pub const TABLE: TableDefinition<'_, &[u8], &[u8]> = TableDefinition::new("journalled");
const PLAIN: TableDefinition<'_, &[u8], &[u8]> = TableDefinition::new("metadata");
const GUARD: TableDefinition<'_, (), Notice> = TableDefinition::new("metadata");

#[derive(Debug)]
struct Notice;

impl Value for Notice {
    type SelfType<'a> = Self;
    type AsBytes<'a> = [u8; 0];

    fn fixed_width() -> Option<usize> {
        Some(0)
    }

    fn from_bytes<'a>(_: &'a [u8]) -> Self
    where
        Self: 'a,
    {
        Self
    }

    fn as_bytes<'a, 'b: 'a>(_: &'a Self) -> [u8; 0]
    where
        Self: 'b,
    {
        []
    }

    fn type_name() -> TypeName {
        TypeName::new("a newer Hayloft did not stop cleanly; start that one, and stop it")
    }
}

/// Also makes the table of a new file.
pub fn raise(database: &Database) -> Result<(), redb::Error> {
    if !matches!(database.begin_read()?.open_table(TABLE), Err(TableError::TableDoesNotExist(_))) {
        return Ok(());
    }
    let transaction = database.begin_write()?;
    transaction.open_table(PLAIN)?;
    transaction.rename_table(PLAIN, TABLE)?;
    transaction.open_table(GUARD)?;
    Ok(transaction.commit()?)
}

pub fn lower(database: &Database) -> Result<(), redb::Error> {
    let transaction = database.begin_write()?;
    transaction.delete_table(GUARD)?;
    transaction.rename_table(TABLE, PLAIN)?;
    Ok(transaction.commit()?)
}
