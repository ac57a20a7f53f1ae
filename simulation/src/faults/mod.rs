//! What goes wrong. Each fault begins, lasts a while, and is over when its future ends.

mod chores;
mod copies;
pub mod database;
mod drives;
mod losses;
mod network;
mod processes;

use crate::clients::turns::Turns;
use crate::owner::Owner;
use crate::site::Site;
use crate::world::{chance, trace};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    LostMessages,
    SlowMessages,
    RepeatedMessages,
    Partition,
    Crash,
    CrashAmidFileWork,
    PowerCutEverywhere,
    Restart,
    NewFlags,
    Pause,
    ClockJump,
    Chore,
    FailingSyncs,
    FullDrive,
    HungDrive,
    DriveAway,
    DrivesAwayInTurn,
    AllDrivesAway,
    DriveCloned,
    DriveEmptied,
    DriveDies,
    OldDrive,
    Rot,
    FileCutShort,
    LossBesideFullDrive,
    DatabaseSpoilt,
    LogSpoilt,
    CatalogLost,
    CatalogLostAmidOutage,
    RebuildInterrupted,
    NeedlessRebuild,
}

/// How faults combine in one episode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// It destroys nothing, and any number can overlap.
    Passing,
    /// It keeps drives from their work for a while. An episode has one of these or of the next three.
    Mishap,
    /// It destroys what the settings promise to outlast, at a moment when the health is `ok`.
    Loss,
    /// Likewise, where that is the database or one copy of the log, which any settings outlast.
    Spoiling,
    Rebuild,
}

impl Fault {
    pub const ALL: [Self; 31] = [
        Self::LostMessages,
        Self::SlowMessages,
        Self::RepeatedMessages,
        Self::Partition,
        Self::Crash,
        Self::CrashAmidFileWork,
        Self::PowerCutEverywhere,
        Self::Restart,
        Self::NewFlags,
        Self::Pause,
        Self::ClockJump,
        Self::Chore,
        Self::FailingSyncs,
        Self::FullDrive,
        Self::HungDrive,
        Self::DriveAway,
        Self::DrivesAwayInTurn,
        Self::AllDrivesAway,
        Self::DriveCloned,
        Self::DriveEmptied,
        Self::DriveDies,
        Self::OldDrive,
        Self::Rot,
        Self::FileCutShort,
        Self::LossBesideFullDrive,
        Self::DatabaseSpoilt,
        Self::LogSpoilt,
        Self::CatalogLost,
        Self::CatalogLostAmidOutage,
        Self::RebuildInterrupted,
        Self::NeedlessRebuild,
    ];

    pub fn class(self) -> Class {
        match self {
            Self::FailingSyncs
            | Self::FullDrive
            | Self::HungDrive
            | Self::DriveAway
            | Self::DrivesAwayInTurn
            | Self::AllDrivesAway
            | Self::DriveCloned => Class::Mishap,
            Self::DriveEmptied
            | Self::DriveDies
            | Self::OldDrive
            | Self::Rot
            | Self::FileCutShort
            | Self::LossBesideFullDrive => Class::Loss,
            Self::DatabaseSpoilt | Self::LogSpoilt => Class::Spoiling,
            Self::CatalogLost
            | Self::CatalogLostAmidOutage
            | Self::RebuildInterrupted
            | Self::NeedlessRebuild => Class::Rebuild,
            _ => Class::Passing,
        }
    }

    /// No status can know of it until the scrub has come by.
    pub fn is_silent(self) -> bool {
        matches!(self, Self::Rot | Self::FileCutShort) || self.class() == Class::Spoiling
    }

    pub fn loses_every_log(self, site: &Site) -> bool {
        self == Self::RebuildInterrupted || site.is_one_process() && self == Self::CatalogLost
    }

    /// What it expects of Hayloft holds only if nothing else is wrong.
    pub fn comes_alone(self) -> bool {
        matches!(self, Self::LossBesideFullDrive | Self::RebuildInterrupted)
    }

    /// What an owner sets on one side and takes back on the other would still be set after the merge.
    pub fn can_come_with(self, other: Self) -> bool {
        (self, other) != (Self::DrivesAwayInTurn, Self::Chore)
    }

    fn suits(self, site: &Site) -> bool {
        match self {
            Self::Partition
            | Self::RepeatedMessages
            | Self::CatalogLostAmidOutage
            | Self::RebuildInterrupted => !site.is_one_process(),
            Self::DriveAway | Self::DrivesAwayInTurn => {
                site.is_one_process() && site.bays.len() > 1
            }
            Self::LossBesideFullDrive => site.is_one_process() && site.losses > 0,
            _ => self.class() != Class::Loss || site.losses > 0,
        }
    }

    /// The kinds that one run has. With all at once, most would hide each other.
    pub fn draw_kinds(site: &Site, allowed: &[Self]) -> Vec<Self> {
        let share = chance::one_of(&[25, 50, 80]);
        let mut kinds = Vec::from(Self::ALL);
        kinds.retain(|fault| chance::percent(share) && fault.suits(site));
        kinds.retain(|fault| allowed.contains(fault));
        kinds
    }

    pub async fn inflict(self, owner: &Owner<'_>, keepsakes: &Keepsakes, turns: &Turns) {
        let site = owner.site;
        trace::note("fault", format_args!("{self:?} begins"));
        match self {
            Self::LostMessages => network::lose_messages().await,
            Self::SlowMessages => network::delay_messages().await,
            Self::RepeatedMessages => network::repeat_messages().await,
            Self::Partition => network::partition(site).await,
            Self::Crash => processes::crash(site.any_node()).await,
            Self::CrashAmidFileWork => processes::crash_amid_file_work(site).await,
            Self::PowerCutEverywhere => processes::cut_all_power(site).await,
            Self::Restart => processes::restart(site.any_node()).await,
            Self::NewFlags => processes::change_flags(site).await,
            Self::Pause => processes::pause(site.any_node()).await,
            Self::ClockJump => processes::jump_clock(site.any_node()).await,
            Self::Chore => chores::do_one(owner).await,
            Self::FailingSyncs => drives::fail_syncs(site).await,
            Self::FullDrive => drives::fill(site).await,
            Self::HungDrive => drives::hang(site).await,
            Self::DriveAway => drives::take_away(site).await,
            Self::DrivesAwayInTurn => drives::take_away_in_turn(site, turns).await,
            Self::AllDrivesAway => drives::take_all_away(site).await,
            Self::DriveCloned => drives::clone_onto_another(site).await,
            Self::DriveEmptied => losses::empty(site).await,
            Self::DriveDies => losses::kill_drive(site).await,
            Self::OldDrive => losses::put_back_old_copy(site, keepsakes).await,
            Self::Rot => losses::rot(site),
            Self::FileCutShort => losses::cut_a_file_short(site).await,
            Self::LossBesideFullDrive => losses::empty_one_while_another_is_full(site).await,
            Self::DatabaseSpoilt => copies::spoil_database(site, keepsakes).await,
            Self::LogSpoilt => copies::spoil_log(site, keepsakes).await,
            Self::CatalogLost => database::lose(owner).await,
            Self::CatalogLostAmidOutage => database::lose_while_stores_are_down(owner).await,
            Self::RebuildInterrupted => database::lose_and_interrupt_the_rebuild(owner).await,
            Self::NeedlessRebuild => database::rebuild_needlessly(owner).await,
        }
        trace::note("fault", format_args!("{self:?} ends"));
    }
}

pub use self::losses::Keepsakes;
