//! One seeded life of a 2+1 stripe. Before every I/O step the power is cut, in a copy of the disks,
//! and each Store is lost in turn: every photo must still be read, and none that was deleted.

use std::sync::Arc;

use fastrand::Rng;
use hayloft_common::model::ids::{Epoch, NeedleId, NodeId, StripeId, VolumeId};
use hayloft_common::model::membership::{Membership, Replica, ReplicaState};
use hayloft_common::model::needle::{Fate, Upload};
use hayloft_common::model::stripe::{Layout, Stripe};
use hayloft_common::runtime::disk::Disk;
use hayloft_volumes::{
    Error, Extent, LocalStripes, ParityDraft, ParityFile, Salvage, Volume, Write, encode_parity,
    list_parity, list_volumes, remove_striping_drafts, segments, settle_moves,
};

use crate::disk::{FakeDisk, Image};
use crate::support::{EPOCH, OWNER, append, membership, photo, serves};

pub const IDS: [VolumeId; 2] = [VolumeId(7), VolumeId(8)];
/// The first two disks have a member each. This one has a replica of both, and then the parity.
pub const PARITY: usize = 2;
/// A second disk of the first Store.
const SLOW: usize = 3;
const SPARE: usize = 4;
const STORES: [&[usize]; 4] = [&[0, SLOW], &[1], &[PARITY], &[SPARE]];

/// The disks, opened as a Store's start opens them.
pub struct Running {
    pub disks: Vec<Arc<dyn Disk>>,
    volumes: Vec<(usize, Arc<Volume>)>,
}

impl Running {
    pub fn start(disks: &[FakeDisk]) -> Self {
        let disks: Vec<Arc<dyn Disk>> =
            disks.iter().map(|disk| Arc::new(disk.clone()) as _).collect();
        let mut volumes = Vec::new();
        for (at, disk) in disks.iter().enumerate() {
            settle_moves(&**disk, |id| list_volumes(&*disks[0]).unwrap().contains(&id)).unwrap();
            remove_striping_drafts(&**disk).unwrap();
            volumes.extend(
                list_volumes(&**disk)
                    .unwrap()
                    .into_iter()
                    .map(|id| (at, Arc::new(Volume::open(disk.clone(), id, OWNER).unwrap().0))),
            );
        }
        let running = Self { disks, volumes };
        let stripes = Arc::new(LocalStripes {
            volumes: running.volumes.iter().map(|it| Arc::downgrade(&it.1)).collect(),
            parity: running.parity(),
        });
        for (_, volume) in &running.volumes {
            volume.rebuild_with(stripes.clone());
        }
        running
    }

    pub fn parity(&self) -> Vec<ParityFile> {
        let disk = &*self.disks[PARITY];
        list_parity(disk)
            .unwrap()
            .iter()
            .map(|name| ParityFile::open(disk, name).unwrap())
            .collect()
    }

    pub fn on(&self, disk: usize, place: usize) -> Option<&Volume> {
        self.volumes
            .iter()
            .find(|(at, volume)| (*at, volume.id()) == (disk, IDS[place]))
            .map(|it| &*it.1)
    }

    pub fn member(&self, place: usize) -> &Volume {
        self.on(place, place).or(self.on(SLOW, place)).unwrap()
    }

    pub fn layout(&self, id: u64) -> Layout {
        let bodies = [0, 1]
            .map(|place| self.member(place).seal_report().unwrap().body_in(StripeId(id)).unwrap());
        Layout { stripe: stripe(id), bodies: bodies.into() }
    }

    fn body(&self, layout: &Layout, place: usize, segment: Extent) -> Result<bytes::Bytes, Error> {
        let own = segments(segment.offset, layout.bodies[place].seal.bytes).next();
        own.map_or(Ok(Default::default()), |own| {
            let found =
                self.member(place).read_body(layout.stripe.id, layout.bodies[place], own)?;
            assert!(found.is_verified);
            Ok(found.bytes)
        })
    }

    pub fn pledge(&self, place: usize, id: u64) -> Result<(), Error> {
        let volume = self.member(place);
        let is_due = volume.seal_report().is_none_or(|it| it.body_in(StripeId(id)).is_none());
        let mut pledging = is_due.then(|| volume.start_pledge(stripe(id))).transpose()?;
        while let Some(rest) = pledging {
            pledging = volume.pledge(rest)?.map(|it| it.0);
        }
        Ok(())
    }

    pub fn encode(&self, id: u64) -> Result<(), Error> {
        let layout = self.layout(id);
        if self.parity().iter().any(|file| *file.layout == layout) {
            return Ok(self.disks[PARITY].sync_folder()?);
        }
        let mut draft = ParityDraft::create(self.disks[PARITY].clone(), layout.clone(), 0)?;
        for segment in segments(0, layout.bytes()) {
            let members = [self.body(&layout, 0, segment)?, self.body(&layout, 1, segment)?];
            draft.push(encode_parity(&layout, segment, &members).unwrap().remove(0).into())?;
        }
        Ok(())
    }

    fn fill(&self, disk: usize, place: usize, id: u64) -> Result<(), Error> {
        let layout = self.layout(id);
        let volume = self.on(disk, place).unwrap();
        let body = layout.bodies[place];
        let mut fill = volume.start_fill(
            self.disks[disk].clone(),
            stripe(id),
            body,
            &volume.sealed_index(body.seal)?,
        )?;
        segments(0, body.seal.bytes).try_for_each(|segment| {
            fill.push(&[Salvage::whole(self.body(&layout, place, segment)?)])
        })?;
        volume.finish_fill(fill)
    }

    fn drop_parity(&self, id: u64) -> Result<(), Error> {
        let disk = &self.disks[PARITY];
        self.parity()
            .iter()
            .filter(|file| file.layout.stripe.id.0 == id)
            .try_for_each(|file| disk.remove(&file.name()))?;
        Ok(disk.sync_folder()?)
    }

    pub fn each(&self, work: impl Fn(&Volume) -> Result<(), Error>) -> Result<(), Error> {
        self.volumes.iter().try_for_each(|(_, volume)| work(volume))
    }
}

fn stripe(id: u64) -> Stripe {
    Stripe { id: StripeId(id), volumes: IDS.into(), parity_rows: 1 }
}

pub fn with_witness(epoch: u32, is_witness: bool) -> Membership {
    Membership {
        replicas: vec![Replica { is_witness, ..Replica::new(NodeId(9), ReplicaState::InSync) }],
        ..membership(Epoch(epoch))
    }
}

struct Life {
    images: Vec<Image>,
    /// Each with its member, and whether it is live. That is open while it is being deleted.
    photos: Vec<(Upload, usize, Option<bool>)>,
    random: Rng,
    crashes: u64,
}

impl Life {
    fn disks(&mut self, images: Vec<Image>) -> Vec<FakeDisk> {
        images.into_iter().map(|image| FakeDisk::new(image, self.random.u64(..), None)).collect()
    }

    fn cut_power(&mut self, images: &[Image]) -> Vec<Image> {
        images.iter().map(|image| image.clone().after_power_cut(&mut self.random)).collect()
    }

    fn judge(&mut self, images: &[Image], what: &str) {
        let images = self.cut_power(images);
        self.crashes += 1;
        for lost in STORES {
            let left = (0..).zip(&images).map(|(at, image)| {
                if lost.contains(&at) { Image::default() } else { image.clone() }
            });
            let running = Running::start(&self.disks(left.collect()));
            running.each(|volume| volume.check_running()).unwrap();
            assert!(
                running.volumes.iter().all(|(_, volume)| volume.usage().is_whole()),
                "a crash in {what} left damage"
            );
            for (photo, place, is_live) in &self.photos {
                let files = running.volumes.iter().filter(|(_, volume)| volume.id() == IDS[*place]);
                let is_served =
                    files.map(|(_, volume)| serves(volume, photo)).any(|it| matches!(it, Ok(true)));
                assert!(
                    is_live.is_none_or(|is_live| is_live == is_served),
                    "needle {} after a crash in {what}, without {lost:?}",
                    photo.id
                );
            }
        }
    }

    /// Does it with a fault, then until a crash, and then to its end.
    fn step(&mut self, what: &str, work: impl Fn(&Running) -> Result<(), Error>) {
        for attempt in 0..3 {
            let disks = self.disks(self.images.clone());
            let running = Running::start(&disks);
            let timeline = FakeDisk::watch_together(&disks);
            for disk in disks.iter().filter(|_| attempt == 0) {
                let state = &mut *disk.0.lock();
                *(if self.random.bool() {
                    &mut state.writes_until_full
                } else {
                    &mut state.syncs_until_failure
                }) = Some(self.random.u32(..5));
            }
            let outcome = work(&running);
            assert!(attempt == 0 || outcome.is_ok(), "{what}: {outcome:?}");
            let mut moments = timeline.moments();
            moments.push(disks.iter().map(FakeDisk::image).collect());
            for images in &moments {
                self.judge(images, what);
            }
            let stopped_at =
                if attempt == 1 { self.random.usize(..moments.len()) } else { moments.len() - 1 };
            self.images = if attempt == 1 {
                self.cut_power(&moments[stopped_at])
            } else {
                moments.swap_remove(stopped_at)
            };
        }
    }

    fn purge_some(&mut self) {
        let chosen: Vec<usize> = (0..3).map(|_| self.random.usize(..self.photos.len())).collect();
        for &at in &chosen {
            let _ = self.photos[at].2.take_if(|is_live| *is_live);
        }
        let ids: Vec<(VolumeId, NeedleId)> =
            chosen.iter().map(|&at| (IDS[self.photos[at].1], self.photos[at].0.id)).collect();
        self.step("a purge", |it| {
            it.each(|volume| {
                let fates = ids
                    .iter()
                    .filter(|it| it.0 == volume.id())
                    .map(|it| (it.1, Fate::Gone))
                    .collect();
                volume.commit(&[Write::Change(volume.epoch(), fates)]).remove(0).map(drop)
            })
        });
        for &at in &chosen {
            self.photos[at].2 = Some(false);
        }
    }
}

/// Returns the number of crashes.
pub fn run(seed: u64) -> u64 {
    let mut life = Life {
        images: vec![Image::default(); 5],
        photos: Vec::new(),
        random: Rng::with_seed(seed),
        crashes: 0,
    };
    let disks = life.disks(life.images.clone());
    for (place, id) in IDS.into_iter().enumerate() {
        let replicas = [place, PARITY].map(|disk| {
            Volume::create(Arc::new(disks[disk].clone()), id, OWNER, membership(EPOCH)).unwrap()
        });
        for number in 1..life.random.u64(4..9) {
            // Some reach into a second segment.
            let bytes = if (seed % 6, place, number) == (5, 0, 2) {
                1_100_000
            } else {
                [40, 700, 3000, 9000][life.random.usize(..4)]
            };
            let photo =
                photo(number + 100 * place as u64, &[bytes, 300][..life.random.usize(1..3)]);
            for replica in &replicas {
                append(replica, &photo);
            }
            life.photos.push((photo, place, Some(true)));
        }
    }
    life.images = disks.iter().map(FakeDisk::image).collect();
    let both = |work: &dyn Fn(usize) -> Result<(), Error>| work(0).and_then(|()| work(1));
    let erase = |it: &Running| it.each(|volume| (0..9).try_for_each(|_| volume.erase()));

    life.purge_some();
    life.step("sealing", |it| both(&|place| it.pledge(place, 1)));
    life.step("encoding", |it| it.encode(1));
    life.step("naming the witnesses", |it| it.each(|volume| volume.assign(with_witness(2, true))));
    life.step("giving up the copies", |it| {
        both(&|place| {
            let seal = it.layout(1).bodies[place].seal;
            it.on(PARITY, place).unwrap().become_witness(
                Epoch(2),
                seal,
                &it.member(place).sealed_index(seal)?,
            )
        })
    });
    life.purge_some();
    life.step("erasing too soon", erase);
    life.step("a checkpoint", |it| it.each(Volume::checkpoint));
    life.step("pledging again", |it| both(&|place| it.pledge(place, 2)));
    life.step("encoding again", |it| it.encode(2));
    life.step("switching", |it| {
        both(&|place| it.member(place).release(Epoch(2), StripeId(1)))
            .and_then(|()| it.drop_parity(1))
    });
    life.step("erasing", erase);
    for (photo, place, _) in life.photos.iter().filter(|it| it.2 == Some(false)) {
        let file = life.images[*place].content(&format!("{}.hay", IDS[*place])).unwrap();
        assert!(
            file.windows(16).all(|bytes| *bytes != photo.parts[0].data[..16]),
            "purged bytes are still there"
        );
    }
    life.step("moving to a slow disk", |it| {
        let Some(volume) = it.on(0, 0) else { return Ok(()) };
        let mut relocation = volume.start_relocation(it.disks[SLOW].clone())?;
        while volume.relocate(&mut relocation)?.is_some() {}
        volume.finish_relocation(relocation)
    });
    life.step("making a witness", |it| {
        let seal = it.layout(2).bodies[1].seal;
        let disk = it.disks[SPARE].clone();
        let create = || {
            Volume::create_witness(
                disk,
                IDS[1],
                OWNER,
                with_witness(2, true),
                seal,
                &it.member(1).sealed_index(seal)?,
            )
        };
        it.on(SPARE, 1).is_none().then(create).transpose().map(drop)
    });
    life.purge_some();
    life.step("rebuilding a member", |it| it.fill(SPARE, 1, 2));
    life.step("dissolving", |it| both(&|place| it.fill(PARITY, place, 2)));
    life.step("ending the stripe", |it| {
        it.each(|volume| volume.assign(with_witness(3, false)))?;
        it.each(|volume| volume.release(Epoch(3), StripeId(2)))?;
        it.drop_parity(2)?;
        it.each(|volume| volume.unseal(Epoch(3)))
    });
    life.step("erasing as replicas", erase);
    life.step("compacting", |it| it.each(Volume::compact_all));
    life.crashes
}
