//! Draws the next request for a name.

use hayloft_common::model::units::MIB;

use crate::oracle::history::{Condition, Request, Version};
use crate::oracle::ledger::{Kind, Ledger, NameId};
use crate::oracle::photos::{Photo, usual_size};
use crate::world::chance;

/// Over this a body is stored in chunks.
const CHUNKED_BYTES: u64 = 8 * MIB;

pub fn upload(ledger: &mut Ledger, name: NameId, is_large: bool) -> Request {
    let bytes = if is_large { CHUNKED_BYTES + chance::number(1..=MIB) } else { usual_size() };
    Request::Put(ledger.add_photo(name, bytes), Condition::None)
}

/// Mostly one of the last, which is the likeliest to be current.
fn recent<T: Copy>(all: &[T]) -> Option<T> {
    let reach = chance::one_of(&[1, 1, 2, 6]);
    chance::any_of(&all[all.len().saturating_sub(reach)..])
}

fn acknowledged(ledger: &Ledger, name: NameId) -> Vec<Version> {
    let mut versions: Vec<Version> = ledger.name(name).receipts.keys().copied().collect();
    versions.sort_by_key(|&(Version::Photo(photo) | Version::Marker(photo))| photo);
    versions
}

fn recent_photo(ledger: &Ledger, name: NameId) -> Option<Photo> {
    recent(&acknowledged(ledger, name))?.photo()
}

/// `None` if what was drawn does not suit the name.
fn draw(ledger: &mut Ledger, name: NameId) -> Option<Request> {
    let kind = ledger.name(name).kind;
    let has_key = !matches!(kind, Kind::Blob | Kind::Token | Kind::S3Key);
    let has_addresses = matches!(kind, Kind::Blob | Kind::Key);
    let mut put = |condition| Request::Put(ledger.add_photo(name, usual_size()), condition);
    Some(match chance::number(1..=100) {
        1..=22 if has_key => put(Condition::None),
        23..=30 if has_key => put(Condition::Absent),
        31..=40 if has_key => {
            let condition = Condition::Is(recent_photo(ledger, name)?);
            Request::Put(ledger.add_photo(name, usual_size()), condition)
        }
        41..=49 if has_key => {
            Request::Delete { marker: ledger.add_photo(name, 0), condition: Condition::None }
        }
        50..=53 if has_key && !kind.is_listed() => {
            let condition = Condition::Is(recent_photo(ledger, name)?);
            Request::Delete { marker: ledger.add_photo(name, 0), condition }
        }
        54..=61 if has_addresses || kind.is_listed() || kind.is_credential() => {
            let version = recent(&acknowledged(ledger, name))?;
            Request::Remove { version, is_purge: has_addresses && chance::percent(40) }
        }
        62..=69 if has_addresses => Request::Restore(recent_photo(ledger, name)?),
        70..=79 if kind.is_listed() => Request::List,
        70..=75 if kind == Kind::Key => Request::EmptyTrash,
        80..=100 => Request::Read,
        _ => return None,
    })
}

pub fn next_request(ledger: &mut Ledger, name: NameId) -> Request {
    loop {
        if let Some(request) = draw(ledger, name) {
            return request;
        }
    }
}
