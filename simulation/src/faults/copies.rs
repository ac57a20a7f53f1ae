//! The Directory's database is spoilt, or one copy of its log. Either is made again from the other,
//! with no command, and nothing is lost.

use super::losses::Keepsakes;
use super::processes::{any_ending, downtime};
use crate::site::{Bay, DATA_FOLDER, DATABASE_FOLDER, Duty, LOG_FOLDER, Site};
use crate::world::chance;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Harm {
    Lost,
    Old,
    Rotten,
    CutShort,
}

impl Harm {
    fn any() -> Self {
        chance::one_of(&[Self::Lost, Self::Old, Self::Rotten, Self::Rotten, Self::CutShort])
    }

    fn inflict(self, bay: &Bay, folder: &str, keepsakes: &Keepsakes) {
        bay.note(&format!("has its {folder} {self:?}"));
        let drive = bay.drive();
        let prefix = format!("{DATA_FOLDER}/{folder}/");
        let mut files = drive.files();
        files.retain(|(path, length)| {
            path.starts_with(&prefix) && !path.ends_with("reserve") && *length > 0
        });
        match (self, chance::any_of(&files)) {
            (Self::Lost, _) => drive.remove(DATA_FOLDER, folder),
            (Self::Old, _) => {
                if let Some(old) = keepsakes.any_of(bay) {
                    drive.put_back(DATA_FOLDER, folder, old);
                }
            }
            (_, None) => {}
            (Self::CutShort, Some((path, length))) => {
                drive.cut_short(&path, chance::number(0..=length - 1));
            }
            (Self::Rotten, Some((path, length))) => {
                for _ in 0..chance::number(1..=20) {
                    // Headers, and the first pages, are few bytes on which much depends.
                    let reach = length.min(chance::one_of(&[200, 100_000, u64::MAX]));
                    drive.flip_bit(&path, chance::number(0..=reach - 1));
                }
            }
        }
    }
}

/// On any number of drives, while its process runs or is down.
pub async fn spoil_database(site: &Site, keepsakes: &Keepsakes) {
    let harm = Harm::any();
    let can_go_on = matches!(harm, Harm::Lost | Harm::Rotten) && chance::percent(50);
    let _down = (!can_go_on).then(|| site.head().end(any_ending()));
    for bay in site.catalog_bays().iter().filter(|_| chance::percent(80)) {
        harm.inflict(bay, DATABASE_FOLDER, keepsakes);
    }
    downtime().await;
}

async fn spoil_shipped_log(site: &Site, keepsakes: &Keepsakes) {
    let bay = &site.bays[chance::index(site.bays.len())];
    let stores = site.all(Duty::Store);
    let store = stores.iter().find(|store| store.machine == bay.machine);
    let _down = store.expect("a drive is in a Store").end(any_ending());
    Harm::any().inflict(bay, LOG_FOLDER, keepsakes);
    downtime().await;
}

/// The only copy has the last commits alone, until a clean stop has put them in the database.
pub async fn spoil_log(site: &Site, keepsakes: &Keepsakes) {
    if !site.is_one_process() && chance::percent(50) {
        return spoil_shipped_log(site, keepsakes).await;
    }
    let node = site.head();
    let bays = site.catalog_bays();
    let was_running = node.machine.is_running();
    let _down = if bays.len() > 1 { node.end(any_ending()) } else { node.stop().await };
    if bays.len() > 1 || was_running && node.machine.exit() == Some(Ok(())) {
        Harm::any().inflict(&bays[chance::index(bays.len())], LOG_FOLDER, keepsakes);
    }
    downtime().await;
}
