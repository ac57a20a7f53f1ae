//! Clients that race on a few names, and leave many more that must keep what they have.

mod answers;
mod choices;
mod credentials;
pub mod http;
mod native;
pub mod s3;
pub mod turns;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;

use self::answers::{Answer, Errand};
use self::turns::Turns;
use crate::oracle::history::{Outcome, Request};
use crate::oracle::ledger::{Kind, Ledger, NameId};
use crate::site::Site;
use crate::world::clock::{self, Moment};
use crate::world::{chance, events, trace};

const KINDS_BESIDE_KEYS: [Kind; 6] =
    [Kind::Blob, Kind::Object, Kind::VersionedObject, Kind::LockedObject, Kind::Token, Kind::S3Key];
const BUSY_NAMES: usize = 5;
/// A Cache trusts what it remembers for 3 seconds, and hears of revocations within about one.
const MEMORY_TIME: Duration = Duration::from_secs(3);

pub struct Clients {
    site: Rc<Site>,
    pub ledger: Rc<RefCell<Ledger>>,
    /// All that this run can have.
    pub kinds: Vec<Kind>,
    /// Those that its clients race on, some more often than others.
    favourites: Vec<Kind>,
    busy: RefCell<Vec<NameId>>,
    large_uploads_left: Cell<usize>,
    /// Since when a Cache may have been cut off from the others.
    pub troubled_since: Cell<Option<Moment>>,
    pub turns: Turns,
}

impl Clients {
    pub fn new(site: Rc<Site>) -> Self {
        let keys: &[Kind] = if site.has_versioned_photos {
            &[Kind::VersionedKey]
        } else {
            &[Kind::Key, Kind::KeyThroughS3]
        };
        let kinds = [keys, &KINDS_BESIDE_KEYS].concat();
        let mut favourites = vec![keys[0]];
        favourites.extend((0..7).map(|_| chance::one_of(&kinds)));
        Self {
            site,
            ledger: Rc::default(),
            kinds,
            favourites,
            busy: RefCell::default(),
            large_uploads_left: Cell::new(usize::from(chance::percent(10))),
            troubled_since: Cell::new(None),
            turns: Turns::default(),
        }
    }

    /// In a cluster the docs let a read by key or by address, and a credential, be out of date.
    fn earliest_moment_shown(&self, kind: Kind) -> Moment {
        let is_remembered =
            !matches!(kind, Kind::Object | Kind::VersionedObject | Kind::LockedObject);
        if self.site.is_one_process() || !is_remembered {
            return clock::now();
        }
        self.troubled_since.get().unwrap_or(clock::now()).saturating_sub(MEMORY_TIME)
    }

    pub async fn ask(&self, name: NameId, request: Request) -> Outcome {
        let kind = self.ledger.borrow().name(name).kind;
        let is_read = request == Request::Read;
        let is_write = !is_read && request != Request::List;
        let Some(_pass) = self.turns.admit(name, is_write) else { return Outcome::Refused };
        let began = if is_read { self.earliest_moment_shown(kind) } else { clock::now() };
        let place = self.ledger.borrow_mut().begin(name, request, began);
        let errand = Errand { site: &self.site, ledger: &self.ledger, name, kind, request };
        let crosses_over = is_read && chance::percent(30);
        let Answer { outcome, route } = match (kind, crosses_over) {
            (Kind::Token | Kind::S3Key, _) => credentials::carry_out(errand).await,
            (Kind::Blob, _)
            | (Kind::Key | Kind::VersionedKey, false)
            | (Kind::KeyThroughS3, true) => native::carry_out(errand).await,
            _ => s3::carry_out(errand).await,
        };
        match (request, &outcome) {
            (Request::Restore(_), Outcome::Done) => trace::count("a photo is restored"),
            (Request::Put(..), Outcome::ConditionFailed) => trace::count("a condition fails"),
            (Request::Put(..), Outcome::Unknown) => trace::count("an upload has no clear answer"),
            (Request::Remove { .. }, Outcome::Done) if kind.is_credential() => {
                trace::count("a credential is revoked");
            }
            _ => {}
        }
        self.ledger.borrow_mut().end(name, place, outcome.clone(), route);
        outcome
    }

    /// Makes a name and its first photo. `None` unless that is acknowledged.
    pub async fn add_name(&self, kind: Kind) -> Option<NameId> {
        let is_large =
            !kind.is_credential() && self.large_uploads_left.get() > 0 && chance::percent(3);
        self.large_uploads_left.update(|left| left - usize::from(is_large));
        let name = self.ledger.borrow_mut().add_name(kind);
        let request = choices::upload(&mut self.ledger.borrow_mut(), name, is_large);
        let is_stored = self.ask(name, request).await == Outcome::Done;
        if is_stored && is_large {
            trace::count("a large blob is stored");
        }
        is_stored.then_some(name)
    }

    async fn race_on(&self, name: NameId) {
        let spread = chance::one_of(&[0, 3, 10, 40]);
        let racers = (0..chance::one_of(&[1, 1, 2, 2, 3, 4])).map(|_| async {
            events::sleep(chance::millis(0..=spread)).await;
            let request = choices::next_request(&mut self.ledger.borrow_mut(), name);
            self.ask(name, request).await;
        });
        join_all(racers).await;
    }

    async fn burst(&self) {
        self.busy.borrow_mut().retain(|&name| self.ledger.borrow().name(name).can_take_more());
        let busy = self.busy.borrow().clone();
        if busy.len() == BUSY_NAMES && chance::percent(80) {
            return self.race_on(chance::one_of(&busy)).await;
        }
        if chance::percent(30) {
            let old = self.ledger.borrow().names_in_use();
            if let Some(name) = chance::any_of(&old) {
                return self.race_on(name).await;
            }
        }
        let Some(name) = self.add_name(chance::one_of(&self.favourites)).await else { return };
        let mut busy = self.busy.borrow_mut();
        if busy.len() == BUSY_NAMES && chance::percent(30) {
            busy.remove(0);
        }
        if busy.len() < BUSY_NAMES {
            busy.push(name);
        }
    }

    /// Until `other` has ended, and each request has its answer or has been given up.
    pub async fn work_during(&self, other: impl Future<Output = ()>) {
        let mut bursts = FuturesUnordered::new();
        let mut other = std::pin::pin!(other);
        let mut pause = Box::pin(events::sleep(Duration::ZERO));
        loop {
            tokio::select! {
                biased;
                () = &mut other => break,
                Some(()) = bursts.next() => {}
                () = &mut pause => {
                    bursts.push(self.burst());
                    pause.set(events::sleep(chance::millis(0..=800)));
                }
            }
        }
        bursts.count().await;
    }
}
