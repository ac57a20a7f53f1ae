//! One seeded life of a volume. The power is cut, in a copy of the disk, before every I/O step.

use std::collections::BTreeSet;
use std::sync::Arc;

use fastrand::Rng;
use hayloft_common::model::ids::NeedleId;
use hayloft_common::model::needle::{Fate, Standing};
use hayloft_common::model::units::Timestamp;
use hayloft_common::runtime::disk::Disk;
use hayloft_volumes::{Compaction, Error, Recovery, Volume, Write};

use crate::disk::{FakeDisk, Image, Site};
use crate::model::Model;
use crate::rot;
use crate::support::*;

pub const FILE: &str = "7.hay";
pub const INDEX_FILE: &str = "7.idx";
const OPERATIONS: usize = 40;

#[derive(Default)]
pub struct Tally {
    pub crashes: u64,
    pub flips: u64,
    pub syncs: BTreeSet<Site>,
}

/// Opens copies of the disk, and checks them.
struct Judge<'a> {
    random: Rng,
    skipped_sync: Option<Site>,
    /// The states that a crash may leave: before and after each write whose outcome is open.
    models: Vec<Model>,
    ids: u64,
    tally: &'a mut Tally,
}

impl Judge<'_> {
    fn disk(&mut self, image: Image) -> FakeDisk {
        FakeDisk::new(image, self.random.u64(..), self.skipped_sync)
    }

    fn model_of(&self, volume: &Volume) -> Model {
        let found = self.models.iter().find(|model| model.describes(volume, self.ids));
        found.expect("a write was lost, undone or half applied").clone()
    }

    fn cut_power(&mut self, image: Image) -> FakeDisk {
        self.tally.crashes += 1;
        let image = image.after_power_cut(&mut self.random);
        self.disk(image)
    }

    /// Recovers from a power cut and, if `nested`, from another at each step of that recovery.
    fn crash(&mut self, image: Image, nested: bool) -> Recovery {
        let disk = self.cut_power(image);
        if nested && self.random.u8(..4) == 0 {
            disk.remove(INDEX_FILE).unwrap();
        }
        let (volume, recovery) = Volume::open(Arc::new(disk.clone()), ID, OWNER).unwrap();
        volume.check_running().unwrap();
        self.model_of(&volume);
        self.tally.syncs.extend(&disk.0.lock().syncs_seen);
        if let Some(name) = &recovery.torn_tail {
            let later = disk.image().after_power_cut(&mut self.random);
            assert!(later.content(name) == disk.image().content(name), "a torn tail was not kept");
        }
        for moment in disk.take_moments().into_iter().filter(|_| nested) {
            self.crash(moment, false);
        }
        recovery
    }
}

struct Run<'a> {
    judge: Judge<'a>,
    random: Rng,
    disk: FakeDisk,
    volume: Volume,
    compaction: Option<Compaction>,
}

pub fn run(seed: u64, skipped_sync: Option<Site>, tally: &mut Tally) {
    let mut random = Rng::with_seed(seed);
    let models = vec![Model::new()];
    let mut judge = Judge { random: random.fork(), skipped_sync, models, ids: 0, tally };
    let disk = judge.disk(Image::default());
    let volume = create(Arc::new(disk.clone())).unwrap();
    for moment in disk.take_moments() {
        let after = judge.cut_power(moment);
        if after.open(FILE).is_ok() {
            judge.crash(after.image(), false);
        }
    }
    let mut run = Run { judge, random, disk, volume, compaction: None };
    for _ in 0..OPERATIONS {
        run.operate();
    }
    let model = run.judge.model_of(&run.volume);
    run.judge.tally.flips += rot::check(run.disk.image(), &model, &mut run.random);
}

impl Run<'_> {
    fn operate(&mut self) {
        match self.random.u8(..12) {
            0 => self.disk.0.lock().writes_until_full = Some(self.random.u32(..3)),
            1 => self.disk.0.lock().syncs_until_failure = Some(self.random.u32(..3)),
            _ => {}
        }
        let before = self.judge.models[0].clone();
        let (after, outcome) = self.act(&before);
        let mut state = self.disk.0.lock();
        state.writes_until_full = None;
        state.syncs_until_failure = None;
        self.judge.tally.syncs.extend(&state.syncs_seen);
        drop(state);

        self.judge.models = vec![before.clone(), after.clone()];
        let moments = self.disk.take_moments();
        for moment in &moments {
            drop(self.judge.crash(moment.clone(), true));
        }
        if self.random.u8(..6) == 0
            && let Some(moment) = self.random.choice(moments)
        {
            return self.restart(moment);
        }
        if self.volume.check_running().is_ok() {
            self.judge.models = vec![if outcome.is_ok() { after } else { before }];
        } else {
            assert!(outcome.is_err());
            self.judge.crash(self.disk.image(), true);
            self.volume.reopen().unwrap();
        }
        self.settle();
    }

    /// Goes on from a moment at which the process was killed, or the power cut.
    fn restart(&mut self, moment: Image) {
        self.compaction = None;
        self.disk =
            if self.random.bool() { self.judge.cut_power(moment) } else { self.judge.disk(moment) };
        self.volume = Volume::open(Arc::new(self.disk.clone()), ID, OWNER).unwrap().0;
        self.settle();
    }

    /// What readers can see now must outlast any crash.
    fn settle(&mut self) {
        for moment in self.disk.take_moments() {
            self.judge.crash(moment, false);
        }
        self.judge.models = vec![self.judge.model_of(&self.volume)];
        self.judge.crash(self.disk.image(), true);
    }

    fn act(&mut self, model: &Model) -> (Model, Result<(), Error>) {
        let outcome = match self.random.u8(..20) {
            0..9 => {
                let writes: Vec<Write> =
                    (0..self.random.u8(1..5)).map(|_| self.write(model)).collect();
                let outcomes = self.volume.commit(&writes);
                return (
                    model.after(&writes),
                    outcomes.into_iter().try_for_each(|it| it.map(drop)),
                );
            }
            9 => {
                let epoch = model.epoch.next();
                return (Model { epoch, ..model.clone() }, self.volume.assign(membership(epoch)));
            }
            10 => {
                let purged = self.volume.purge_due(Timestamp(1), ..=Timestamp(1), || ());
                return (model.with_trash_emptied(), purged.map(drop));
            }
            11 => self.volume.mark_durable(Default::default()),
            12 | 13 => self.checkpoint(),
            14 | 15 => self.compact(),
            16 | 17 => self.erase(model),
            18 => self.volume.free_gaps(drop).map(drop),
            _ => self.scrub(),
        };
        (model.clone(), outcome)
    }

    fn write(&mut self, model: &Model) -> Write {
        let random = &mut self.random;
        if self.judge.ids == 0 || random.u8(..5) < 3 {
            self.judge.ids += 1;
            let mut size = || [0, 40, 700, 3000, 9000][random.usize(..5)];
            let sizes = [size(), size(), size()];
            return Write::Append(
                model.epoch,
                vec![photo(self.judge.ids, &sizes[..random.usize(1..4)])],
            );
        }
        let version = version(random.u32(1..9));
        let until = Timestamp(random.u64(1..3));
        let fates =
            [Fate::Gone, Fate::Gone, Fate::Trashed { version, until }, Fate::Restored { version }];
        let change = |_| (NeedleId(random.u64(1..=self.judge.ids)), fates[random.usize(..4)]);
        Write::Change(model.epoch, (0..2).map(change).collect())
    }

    fn recovery_now(&mut self) -> Recovery {
        self.judge.crash(self.disk.image(), false)
    }

    fn checkpoint(&mut self) -> Result<(), Error> {
        let before = self.disk.0.lock().moments.len();
        self.volume.checkpoint()?;
        if self.disk.0.lock().moments.len() > before {
            let recovery = self.recovery_now();
            assert!(recovery.used_index_file && recovery.scanned_bytes == 0, "the index was lost");
        }
        Ok(())
    }

    /// Other operations come between its start and its end.
    fn compact(&mut self) -> Result<(), Error> {
        self.compaction = match self.compaction.take() {
            None => Some(self.volume.start_compaction()?),
            Some(compaction) => self.volume.compact(compaction)?.map(|(next, _)| next),
        };
        Ok(())
    }

    fn erase(&mut self, model: &Model) -> Result<(), Error> {
        while self.volume.has_unerased() {
            self.volume.erase()?;
        }
        let image = self.disk.image().after_power_cut(&mut self.random);
        let purged = model.photos.values().filter(|it| model.standing(it.id) == Standing::Gone);
        for part in purged.flat_map(|photo| &photo.parts).filter(|part| part.data.len() >= 16) {
            let mut stretches = image.content(FILE).unwrap().windows(16);
            assert!(
                stretches.all(|bytes| *bytes != part.data[..16]),
                "purged bytes are still there"
            );
        }
        Ok(())
    }

    fn scrub(&mut self) -> Result<(), Error> {
        let at = [20, 4096 + 50][self.random.usize(..2)];
        self.disk.0.lock().image.rot(FILE, |bytes| bytes[at] = !bytes[at]);
        let outcome = self.volume.scrub_all();
        if outcome.is_ok() {
            assert_eq!(self.recovery_now().superblocks_rewritten, 0);
        }
        outcome
    }
}
