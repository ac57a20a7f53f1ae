//! The tables of redb's file.
//!
//! Releases 0.1.0 and 0.2.0 read no log, and would lose its latest commits. So the rows are in a table
//! that they do not know, and the one that they read has only a cluster's row which they refuse.

use std::path::Path;

use hayloft_common::model::position::Position;
use redb::{
    Database, ReadTransaction, ReadableDatabase, ReadableTable, TableDefinition, TableError,
    TableHandle, WriteTransaction,
};

use crate::metadata::embedded::earlier::{journal, mirror};
use crate::metadata::{LOST_COMMITS, schema};

pub type Rows<'a> = TableDefinition<'a, &'static [u8], &'static [u8]>;

pub const ROWS: Rows<'_> = TableDefinition::new("logged");
/// Empty while it is being filled. Missing in a file that no log has led to.
const POSITION: TableDefinition<'_, (), &[u8]> = TableDefinition::new("position");
/// The rows as an earlier release leaves them at a clean stop, and at any other time.
const PLAIN: Rows<'_> = TableDefinition::new("metadata");
const JOURNALLED: Rows<'_> = TableDefinition::new("journalled");
/// How far into its journal a file of 0.2.0 reaches.
const JOURNAL: TableDefinition<'_, (), (u64, u64)> = TableDefinition::new("journal");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contents {
    /// Or only the first part of a copy.
    Nothing,
    /// The rows of an earlier release.
    Unnumbered,
    At(Position),
}

fn has_table(transaction: &ReadTransaction, name: &str) -> Result<bool, redb::Error> {
    Ok(transaction.list_tables()?.any(|table| table.name() == name))
}

fn replay_journal(
    before: &ReadTransaction,
    transaction: &WriteTransaction,
    folder: &Path,
) -> Result<(), redb::Error> {
    if !has_table(before, JOURNAL.name())? {
        return Ok(());
    }
    let Some((salt, sequence)) = before.open_table(JOURNAL)?.get(())?.map(|it| it.value()) else {
        return Ok(());
    };
    let replayed = journal::replay(folder, salt, sequence)?;
    let mut rows = transaction.open_table(ROWS)?;
    for (key, value) in &replayed.changes {
        write_row(&mut rows, key, value.as_deref())?;
    }
    if replayed.has_gap {
        write_row(&mut rows, LOST_COMMITS, Some(&[]))?;
    }
    Ok(())
}

/// Makes the tables of a new file, or takes over those of an earlier release, all in one commit.
pub fn prepare(database: &Database, folder: &Path) -> Result<(), redb::Error> {
    let before = database.begin_read()?;
    if has_table(&before, ROWS.name())? {
        return Ok(());
    }
    let transaction = database.begin_write()?;
    let earlier = if has_table(&before, JOURNALLED.name())? { JOURNALLED } else { PLAIN };
    transaction.open_table(earlier)?;
    transaction.rename_table(earlier, ROWS)?;
    replay_journal(&before, &transaction, folder)?;
    transaction.delete_table(JOURNAL)?;
    transaction.delete_table(PLAIN)?;
    let notice = b"a newer Hayloft has this database";
    write_row(&mut transaction.open_table(PLAIN)?, &schema::cluster(), Some(notice))?;
    Ok(transaction.commit()?)
}

/// Undoes [`prepare`].
pub fn hand_back(database: &Database) -> Result<(), redb::Error> {
    let transaction = database.begin_write()?;
    let mut rows = transaction.open_table(ROWS)?;
    for table in schema::HISTORY_TABLES {
        let range = schema::under(vec![table]);
        rows.retain_in(&range.start[..]..&range.end[..], |_, _| false)?;
    }
    drop(rows);
    for table in [PLAIN, JOURNALLED] {
        transaction.delete_table(table)?;
    }
    transaction.delete_table(JOURNAL)?;
    transaction.delete_table(POSITION)?;
    transaction.rename_table(ROWS, PLAIN)?;
    Ok(transaction.commit()?)
}

pub fn contents(database: &Database) -> Result<Contents, redb::Error> {
    let transaction = database.begin_read()?;
    match transaction.open_table(POSITION) {
        Err(TableError::TableDoesNotExist(_)) => {}
        table => {
            let position = table?.get(())?.and_then(|it| Position::from_bytes(it.value()));
            return Ok(position.map_or(Contents::Nothing, Contents::At));
        }
    }
    let rows = transaction.open_table(ROWS)?;
    let is_unfilled = rows.get(&mirror::joining_key()[..])?.is_some();
    let has_rows =
        rows.last()?.is_some_and(|(key, _)| key.value() >= &[schema::ABOUT_COPY + 1][..]);
    Ok(if has_rows && !is_unfilled { Contents::Unnumbered } else { Contents::Nothing })
}

pub fn write_row(
    rows: &mut redb::Table<'_, &[u8], &[u8]>,
    key: &[u8],
    value: Option<&[u8]>,
) -> Result<(), redb::Error> {
    match value {
        Some(value) => rows.insert(key, value)?,
        None => rows.remove(key)?,
    };
    Ok(())
}

pub fn write_position(
    transaction: &WriteTransaction,
    position: Option<Position>,
) -> Result<(), redb::Error> {
    let bytes = position.map(Position::to_bytes);
    transaction.open_table(POSITION)?.insert((), bytes.as_ref().map_or(&[][..], |it| it))?;
    Ok(())
}
