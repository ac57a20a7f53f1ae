//! Two requests for one name, many times over. The oracle judges each outcome.

use std::time::Duration;

use futures_util::future::{join, join_all, join4};

use crate::oracle::history::{Condition, Request, Version};
use crate::oracle::ledger::{Kind, NameId};
use crate::oracle::photos::Photo;
use crate::site::{Scheme, Site};
use crate::stage::{Stage, play};
use crate::world::{chance, disk, events};

const ROUNDS: usize = 100;
const HANGS: usize = 12;
const READS: usize = 8;
const PHOTO_BYTES: u64 = 100;

async fn fresh_name(stage: &Stage<'_>, kind: Kind) -> (NameId, Photo) {
    let name = stage.clients.add_name(kind).await.expect("nothing is wrong");
    let first = stage.clients.ledger.borrow().name(name).photos().next();
    (name, first.expect("it was made with a photo"))
}

async fn race(stage: &Stage<'_>, name: NameId, one: Request, other: Request) {
    let run = async |request| {
        events::sleep(chance::millis(0..=3)).await;
        stage.clients.ask(name, request).await;
    };
    join(run(one), run(other)).await;
}

fn put(stage: &Stage<'_>, name: NameId, condition: Condition) -> Request {
    Request::Put(stage.clients.ledger.borrow_mut().add_photo(name, PHOTO_BYTES), condition)
}

async fn race_plain_writes_with_conditional(site: Site, kinds: &[Kind]) {
    play(site, async |stage| {
        for _ in 0..ROUNDS {
            let (name, first) = fresh_name(stage, chance::one_of(kinds)).await;
            let plain = put(stage, name, Condition::None);
            race(stage, name, plain, put(stage, name, Condition::Is(first))).await;
        }
    })
    .await;
}

pub async fn no_write_lands_beneath_one_that_had_a_condition() {
    let site = Site::cluster(Scheme::replicated(2), Duration::ZERO);
    race_plain_writes_with_conditional(site, &[Kind::Object, Kind::VersionedObject]).await;
}

pub async fn a_native_write_that_loses_a_race_becomes_the_newest_version() {
    let mut site = Site::one_process(Scheme::replicated(2), Duration::ZERO);
    site.has_versioned_photos = true;
    race_plain_writes_with_conditional(site, &[Kind::VersionedKey]).await;
}

pub async fn a_photo_that_is_deleted_by_its_address_meets_no_condition() {
    let trash = Duration::from_secs(3600);
    play(Site::one_process(Scheme::replicated(2), trash), async |stage| {
        for _ in 0..ROUNDS {
            let (name, first) = fresh_name(stage, Kind::Key).await;
            let delete = Request::Remove { version: Version::Photo(first), is_purge: false };
            let writes = race(stage, name, delete, put(stage, name, Condition::Is(first)));
            let reads = async {
                for _ in 0..READS {
                    stage.clients.ask(name, Request::Read).await;
                }
            };
            join(writes, reads).await;
        }
    })
    .await;
}

pub async fn a_delete_that_finds_nothing_undoes_no_restore() {
    let trash = Duration::from_secs(3600);
    play(Site::one_process(Scheme::replicated(1), trash), async |stage| {
        for _ in 0..ROUNDS {
            let (name, photo) = fresh_name(stage, Kind::Blob).await;
            let delete = Request::Remove { version: Version::Photo(photo), is_purge: false };
            stage.clients.ask(name, delete).await;
            race(stage, name, delete, Request::Restore(photo)).await;
        }
    })
    .await;
}

pub async fn emptying_the_trash_undoes_no_restore() {
    let trash = Duration::from_secs(3600);
    play(Site::cluster(Scheme::replicated(2), trash), async |stage| {
        for _ in 0..ROUNDS {
            let (name, photo) = fresh_name(stage, Kind::Key).await;
            let delete = Request::Remove { version: Version::Photo(photo), is_purge: false };
            stage.clients.ask(name, delete).await;
            let restore = async {
                events::sleep(chance::millis(0..=12)).await;
                stage.clients.ask(name, Request::Restore(photo)).await
            };
            join(stage.clients.ask(name, Request::EmptyTrash), restore).await;
        }
    })
    .await;
}

pub async fn a_photo_that_was_seen_deleted_does_not_return_with_a_hung_disk() {
    let trash = Duration::from_secs(3600);
    play(Site::one_process(Scheme::replicated(2), trash), async |stage| {
        for _ in 0..HANGS {
            let (name, photo) = fresh_name(stage, Kind::Blob).await;
            let drive = stage.site.any_bay().drive();
            drive.set_condition(disk::Condition::Hung);
            let hang = async {
                events::sleep(chance::millis(3000..=5000)).await;
                drive.set_condition(disk::Condition::Sound);
            };
            // These hold up the volume and the catalog, so the delete can neither reach that replica nor drop it.
            let uploads =
                join_all([Kind::Blob, Kind::Key].map(|kind| stage.clients.add_name(kind)));
            let delete = async {
                events::sleep(chance::millis(100..=1500)).await;
                let delete = Request::Remove { version: Version::Photo(photo), is_purge: false };
                stage.clients.ask(name, delete).await;
            };
            let reads = (0..READS as u32).map(|turn| async move {
                events::sleep(Duration::from_secs(2) + turn * Duration::from_millis(400)).await;
                stage.clients.ask(name, Request::Read).await;
            });
            join4(hang, uploads, delete, join_all(reads)).await;
            stage.owner.wait_for_health().await;
        }
    })
    .await;
}
