//! A client that writes at random and remembers what it was told, so that it can hold the store to it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::{Api, Reply, needle_of, noise, volume_of};

const KEYS: usize = 40;
const BUCKET: &str = "/ledger";

/// The seed of a photo's bytes, or none for a photo that is not there.
type Content = Option<u64>;

/// A volume and an id.
type Needle = (u64, u64);

/// Each name has one writer, so its history is a sequence.
struct Name {
    path: String,
    /// What was last acknowledged, and what has been tried since with no clear answer.
    possible: Vec<Content>,
    /// When the first of those tries began.
    unclear_since: Option<Instant>,
    /// Of the last upload that was acknowledged.
    volume: Option<u64>,
    /// Every upload to it, and the needle that it was given if it was acknowledged.
    uploads: Vec<(u64, Option<Needle>)>,
}

/// What has happened that Hayloft does not promise to hide.
#[derive(Default)]
pub struct Disasters {
    /// Each with the time by which it took no more uploads.
    pub lost_volumes: BTreeMap<u64, Instant>,
    /// When the last rebuild was over for every Cache, or will be.
    pub rebuilt_by: Option<Instant>,
    /// Needles that were queued for deletion in a database that was then lost.
    pub forgotten_deletions: BTreeSet<Needle>,
}

pub struct Ledger {
    random: Rng,
    names: Vec<Name>,
    /// Every `volume/needle` that an upload was given.
    pub issued: Vec<String>,
    pub acknowledged: u64,
    pub failed: u64,
    pub slowest: Duration,
    pub disasters: Arc<Mutex<Disasters>>,
}

fn photo(seed: u64) -> Vec<u8> {
    noise(seed, 16 + (seed % 60_000) as usize)
}

fn call(api: &Api, method: &str, path: &str, body: &[u8]) -> reqwest::Result<Reply> {
    match method {
        _ if path.starts_with(BUCKET) => api.s3().try_send(method, path, &[], body),
        "GET" => api.try_send(api.request(method, path)),
        _ => api.try_call(method, path, body),
    }
}

impl Name {
    fn new(path: String, content: Content, volume: Option<u64>) -> Self {
        Self { path, possible: vec![content], unclear_since: None, volume, uploads: Vec::new() }
    }

    #[track_caller]
    fn check(&self, reply: &Reply, disasters: &Mutex<Disasters>) {
        let disasters = disasters.lock().unwrap_or_else(PoisonError::into_inner);
        let is_there = |(&lost, &by)| {
            self.volume == Some(lost) || self.unclear_since.is_some_and(|since| since < by)
        };
        let may_be_lost = disasters.lost_volumes.iter().any(is_there);
        // A Directory that is rebuilt from nothing no longer knows what was written off.
        let has_rebuilt = disasters.rebuilt_by.is_some();
        if may_be_lost && (reply.status == 410 || has_rebuilt && reply.status == 404) {
            return;
        }
        let fits = |content: &Content| match content {
            Some(seed) => reply.status == 200 && reply.body == photo(*seed),
            None => reply.status == 404,
        };
        if self.possible.iter().any(fits) {
            return;
        }
        let path = &self.path;
        let possible = &self.possible;
        let Some(&(seed, given)) = self.uploads.iter().find(|(seed, _)| fits(&Some(*seed))) else {
            let text = if reply.status == 200 { b"other bytes" } else { &reply.body[..] };
            panic!("{path} should be one of {possible:?}, and gives {}", text.escape_ascii());
        };
        // A rebuild brings to light a needle that nothing has ended, but never in a newer one's place.
        let served = reply.needle();
        let is_left_over = given != Some(served) || disasters.forgotten_deletions.contains(&served);
        let has_no_newer = may_be_lost || possible.contains(&None);
        assert!(
            is_left_over
                && disasters.rebuilt_by.is_some_and(|by| has_no_newer || Instant::now() < by),
            "{path} should be one of {possible:?}, and gives the earlier {seed} from {served:?}, \
             which was acknowledged as {given:?}"
        );
    }
}

impl Ledger {
    pub fn new(seed: u64) -> Self {
        let name = |key| Name::new(format!("/photos/{seed}/{key}?cookie=1"), None, None);
        let names = (0..KEYS).map(name).collect();
        Self {
            random: Rng::with_seed(seed),
            names,
            issued: Vec::new(),
            acknowledged: 0,
            failed: 0,
            slowest: Duration::ZERO,
            disasters: Arc::default(),
        }
    }

    /// One that speaks S3, in a bucket that it makes.
    pub fn for_s3(seed: u64, api: &Api) -> Self {
        api.s3().put(BUCKET, "");
        Self {
            names: (0..KEYS)
                .map(|key| Name::new(format!("{BUCKET}/{seed}/{key}"), None, None))
                .collect(),
            ..Self::new(seed)
        }
    }

    /// Uploads, replaces or deletes one photo, and says whether that was acknowledged.
    pub fn write(&mut self, api: &Api) -> bool {
        let seed = self.random.u64(..);
        let is_done = match self.random.u8(..10) {
            0..2 => self.post(api, seed),
            2..7 => {
                let at = self.random.usize(..KEYS);
                self.change(api, at, Some(seed))
            }
            _ => {
                let at = self.random.usize(..self.names.len());
                self.change(api, at, None)
            }
        };
        *(if is_done { &mut self.acknowledged } else { &mut self.failed }) += 1;
        is_done
    }

    fn post(&mut self, api: &Api, seed: u64) -> bool {
        let reply = self.answer(api.try_call("POST", "/blobs", &photo(seed)));
        let name = |reply: &Reply| {
            Name::new(reply.field("address"), Some(seed), Some(volume_of(&reply.field("address"))))
        };
        self.names.extend(reply.as_ref().map(name));
        reply.is_some()
    }

    fn change(&mut self, api: &Api, at: usize, content: Content) -> bool {
        let path = &self.names[at].path;
        let began = Instant::now();
        let reply = match content {
            Some(seed) => call(api, "PUT", path, &photo(seed)),
            None => call(api, "DELETE", path, b""),
        };
        // A catalog that is not trusted deletes nothing.
        let is_turned_away = |it: &Reply| {
            it.status == 503 && String::from_utf8_lossy(&it.body).contains("cannot be trusted")
        };
        if content.is_none() && at < KEYS && reply.as_ref().is_ok_and(is_turned_away) {
            return false;
        }
        let reply = self.answer(reply);
        let name = &mut self.names[at];
        let given = reply.as_ref().filter(|it| it.status < 204).map(|it| needle_of(&it.address()));
        name.uploads.extend(content.map(|seed| (seed, given)));
        match &reply {
            Some(reply) if reply.status >= 404 => {
                name.check(reply, &self.disasters);
                name.possible.retain(|possible| possible.is_none() || at < KEYS);
            }
            Some(_) => {
                name.possible.clear();
                name.unclear_since = None;
                name.volume = given.map(|(volume, _)| volume).or(name.volume);
            }
            None => _ = name.unclear_since.get_or_insert(began),
        }
        name.possible.push(content);
        reply.is_some()
    }

    /// A clear answer, as opposed to a 5xx or none.
    fn answer(&mut self, reply: reqwest::Result<Reply>) -> Option<Reply> {
        let reply = reply.ok().filter(|reply| reply.status < 500)?;
        assert!(
            [200, 201, 204, 404, 410].contains(&reply.status),
            "{}",
            String::from_utf8_lossy(&reply.body)
        );
        if reply.status < 204 {
            self.issued.push(reply.address().rsplit_once('/').unwrap().0.to_owned());
        }
        Some(reply)
    }

    /// Reads one photo, and says whether it got an answer. A wrong answer is a panic.
    #[track_caller]
    pub fn read(&mut self, api: &Api) -> bool {
        let name = &self.names[self.random.usize(..self.names.len())];
        let reply = call(api, "GET", &name.path, b"").ok().filter(|it| it.status < 500);
        reply.inspect(|reply| name.check(reply, &self.disasters)).is_some()
    }

    /// One write and one read, timed.
    pub fn work(&mut self, api: &Api) {
        let began = Instant::now();
        self.write(api);
        let write_time = began.elapsed();
        let began = Instant::now();
        self.failed += u64::from(!self.read(api));
        self.slowest = self.slowest.max(write_time).max(began.elapsed());
    }

    #[track_caller]
    pub fn check_all(&self, api: &Api) {
        for name in &self.names {
            name.check(&call(api, "GET", &name.path, b"").unwrap(), &self.disasters)
        }
    }
}

/// Keeps each ledger at work, through one of `fronts`, for as long as `events` runs.
pub fn under_load(ledgers: &mut [Ledger], fronts: &[Api], events: impl FnOnce()) {
    const ROUNDS_MAX: usize = 200_000;
    // Dropped when `events` ends, even by a panic.
    let running = std::sync::Arc::new(());
    let watch = &std::sync::Arc::downgrade(&running);
    std::thread::scope(|scope| {
        let _running = running;
        for (ledger, front) in ledgers.iter_mut().zip(fronts.iter().cycle()) {
            scope.spawn(move || {
                for _ in (0..ROUNDS_MAX).take_while(|_| watch.strong_count() > 0) {
                    ledger.work(front);
                    std::thread::sleep(Duration::from_millis(40));
                }
            });
        }
        events();
    });
}
