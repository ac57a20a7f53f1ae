//! What is wrong with the cluster, and what is being done about it, in plain words.

use std::time::Duration;

use hayloft_common::model::ids::NodeId;
use hayloft_common::model::membership::{Replica, ReplicaState};
use hayloft_common::model::units::{CLOCK_TOLERANCE, Timestamp, format_duration};
use hayloft_common::protocol::api::Health;
use hayloft_common::protocol::store::{ClockJump, KeptFile};
use hayloft_common::runtime::jobs::JobStatus;

use super::stripe_problems;
use crate::cluster::map::{StoreRow, VolumeRow};
use crate::jobs::{COPIES_JOB, FOLDERS_JOB, HOLDERS_JOB, LEASE_JOB};
use crate::plan::outlook::Outlook;
use crate::plan::{AbsentFolders, Condition, State};

const MERGE_SHOWN_FOR: Duration = Duration::from_secs(7 * 86_400);

pub type Problem = (Health, String);

pub fn problems(state: &State<'_>, own_jobs: &[JobStatus]) -> Vec<Problem> {
    let mut problems = Vec::new();
    let outlook = &Outlook::new(state);
    if let Some(error) =
        own_jobs.iter().find(|job| job.name == LEASE_JOB).and_then(|job| job.error.as_ref())
    {
        problems.push((
            Health::Critical,
            format!("keys cannot be changed and nothing is healed while {error}"),
        ));
    }
    if state.cluster.root.merging.is_some() {
        let text = "data folders that went on apart are being merged, and keys cannot be listed or \
            changed until that is done";
        problems.push((Health::Critical, text.to_owned()));
    } else if state.cluster.root.is_recovering() {
        problems.push((
            Health::Critical,
            "the catalog is being rebuilt, and keys cannot be listed or changed until that is done"
                .to_owned(),
        ));
    } else if state.has_lost_its_data() {
        let text = "this Directory is empty, and Stores that hold volumes are calling it; unless it \
            recovers from their copies of its log, restore its data or run `hayloft directory rebuild`";
        problems.push((Health::Critical, text.to_owned()));
    } else if let Some(finding) = &state.cluster.root.stale {
        let has_log =
            |node: &NodeId| state.observed.store(*node).is_some_and(|it| it.log.is_some());
        let remedy = match state.cluster.stores.keys().any(has_log) {
            true => "it recovers from their copies of its log",
            false => "run `hayloft directory rebuild`",
        };
        let text = format!(
            "the Directory's data is older than the Stores' ({finding}), so keys may be missing \
             and cannot be changed; {remedy}"
        );
        problems.push((Health::Critical, text));
    }
    if state.targets().is_empty() && state.next_volume().is_none() {
        problems.push((Health::Degraded, format!("uploads are refused: {}", state.obstacle())));
    }
    problems.extend(
        state.cluster.stores.values().flat_map(|store| store_problems(state, outlook, store)),
    );
    for folder in AbsentFolders::of(state).unknown(state) {
        let text = format!(
            "the data folder {folder:?} is missing or cannot be used, and the log says why; put a \
             disk in its place, or start without it"
        );
        problems.push((Health::Degraded, text));
    }
    let folders_jobs =
        own_jobs.iter().filter(|job| [FOLDERS_JOB, COPIES_JOB, HOLDERS_JOB].contains(&&*job.name));
    problems.extend(folders_jobs.filter_map(|job| Some((Health::Degraded, job.error.clone()?))));
    problems.extend(doubt(state));
    problems.extend(recent_merge(state));
    problems.extend(kept_files(state));
    problems.extend(clock_problems(state).map(|text| (Health::Degraded, text)));
    let kept = state.cluster.volumes.values().filter(|row| !row.membership.is_written_off());
    problems.extend(kept.flat_map(|row| volume_problems(state, outlook, row)));
    problems.extend(stripe_problems::problems(state, outlook));
    problems
}

fn doubt(state: &State<'_>) -> Option<Problem> {
    let absent = state.cluster.root.doubt.as_ref()?.absent.iter();
    let stores = absent.filter_map(|node| state.cluster.stores.get(node));
    let folders = Vec::from_iter(stores.filter_map(|store| store.folder.as_deref()));
    let text = format!(
        "this start lacks {folders:?}, which may have changes that the other folders lack; those are \
         merged in when it is back, and no file is removed before then or before --repair-after"
    );
    Some((Health::Degraded, text))
}

fn recent_merge(state: &State<'_>) -> Option<Problem> {
    let root = &state.cluster.root;
    let merge = root.last_merge.as_ref().filter(|_| root.merging.is_none())?;
    let age = state.now.since(merge.at);
    let text = || format!("{} ago, {}", format_duration(age), merge.words());
    (age < MERGE_SHOWN_FOR).then(|| (Health::Ok, text()))
}

/// What will become of a Store that is down, or what to do about it.
fn prospect_of(state: &State<'_>, outlook: &Outlook<'_>, store: &StoreRow) -> String {
    let is_lost = state.is_lost(store.id);
    let is_stranded = outlook.stranded_on(store.id).is_some();
    let has_stripes = state.cluster.root.has_stripes;
    let holds_nothing =
        state.cluster.volumes.values().all(|row| row.membership.replica(store.id).is_none());
    let prospect = if holds_nothing && store.folder.is_some() {
        "no volume depends on it now; put a disk in its place, or start without its folder"
    } else if holds_nothing {
        "no volume depends on it now"
    } else if is_lost && !is_stranded && has_stripes {
        "its files are being rebuilt elsewhere"
    } else if is_stranded && store.folder.is_some() {
        "put its disk back, or an empty one in its place"
    } else if state.policy.replicas == 1 && !has_stripes {
        "start it again"
    } else if is_stranded {
        "start it again or add a Store, since some of its volumes cannot be copied to any other"
    } else if is_lost {
        "its volumes are being copied elsewhere"
    } else {
        let wait = state.policy.repair_after.saturating_sub(state.observed.silence_of(store.id));
        return format!("its volumes will be copied elsewhere in {}", format_duration(wait));
    };
    prospect.to_owned()
}

fn store_problems(state: &State<'_>, outlook: &Outlook<'_>, store: &StoreRow) -> Vec<Problem> {
    let StoreRow { id, url, .. } = store;
    let Some(report) = state.observed.store(*id) else {
        let silence = state.observed.silence_of(*id);
        let prospect = prospect_of(state, outlook, store);
        let place = store
            .folder
            .as_ref()
            .map_or_else(|| format!("at {url}"), |folder| format!("in {folder:?}"));
        let text = format!(
            "Store {id} {place} is down, and silent for {}; {prospect}",
            format_duration(silence)
        );
        return vec![(Health::Degraded, text)];
    };
    let disks = report.disks.iter().filter_map(|disk| {
        let trouble = match &disk.failure {
            Some(failure) => format!("has failed, and takes no uploads; replace it ({failure})"),
            None if !disk.has_room => "is full, and takes only reads and deletes".to_owned(),
            None => return None,
        };
        Some((Health::Degraded, format!("the disk of {} on Store {id} {trouble}", disk.path)))
    });
    let stranded = store.draining.then(|| outlook.stranded_on(*id)).flatten();
    let stuck = stranded.map(|volume| {
        format!("Store {id} cannot be drained, since there is nowhere to copy volume {volume} to")
    });
    disks.chain(stuck.map(|text| (Health::Degraded, text))).collect()
}

fn kept_files<'a>(state: &'a State<'_>) -> impl Iterator<Item = Problem> + 'a {
    let reports = state.cluster.stores.keys().filter_map(|&node| state.observed.store(node));
    let files = reports.flat_map(|report| report.kept_files.iter().map(|file| (report.node, file)));
    files.map(|(node, KeptFile { path, needles, has_forked })| {
        let (health, origin) = match has_forked {
            true => {
                (Health::Degraded, "were stored while the disks were apart, and cannot be read")
            }
            false => (Health::Ok, "may have failed, or been deleted"),
        };
        let text = format!(
            "{path:?} on Store {node} has the only copy of {needles} upload(s) that {origin}; \
             get them with `hayloft export --set-aside`, and then delete that file"
        );
        (health, text)
    })
}

fn clock_problems<'a>(state: &'a State<'_>) -> impl Iterator<Item = String> + 'a {
    let skew = |node: String, theirs: Timestamp, ours: Timestamp| {
        let by = theirs.since(ours).max(ours.since(theirs));
        let way = if theirs > ours { "ahead of" } else { "behind" };
        (by > CLOCK_TOLERANCE).then(|| {
            let by = format_duration(by);
            format!("the clock of {node} is {by} {way} the Directory's; expiry and the trash go by the slower")
        })
    };
    let stores = state.observed.stores.iter().filter(|(_, latest)| latest.is_up).filter_map(move |(id, latest)| {
        let clock = latest.message.clock?;
        let Some(ClockJump { ahead, held_for, is_downtime: false }) = clock.jump else {
            return skew(format!("Store {id}"), clock.now, latest.received);
        };
        Some(format!(
            "the clock of Store {id} has jumped {} ahead, so expiry and the emptying of the trash are held for {}; \
             set it right or, if it is right, run `hayloft node trust-clock {id}`",
            format_duration(ahead),
            format_duration(held_for)
        ))
    });
    let caches = state.observed.caches.values().filter(|latest| latest.is_up);
    stores.chain(caches.filter_map(move |latest| {
        skew(format!("the Cache at {}", latest.message.url), latest.message.now?, latest.received)
    }))
}

fn volume_problems(state: &State<'_>, outlook: &Outlook<'_>, row: &VolumeRow) -> Vec<Problem> {
    let id = row.id;
    let membership = &row.membership;
    let wanted = state.wanted_copies(row);
    let sources = state.sources(row).count();
    let is_striped = row.built_stripe().is_some();
    let copies = state.copies(row).count();
    let can_be_read = outlook.reader(row).is_some();
    let is_undamaged =
        |node| state.observed.last_seen(node, id).is_some_and(|it| it.usage.is_whole());
    let has_whole_copy = state.copies(row).any(is_undamaged) || is_striped && can_be_read;
    let takes_deletes = sources >= membership.min_replicas.into();
    let health = if has_whole_copy && takes_deletes { Health::Degraded } else { Health::Critical };

    let mut texts = Vec::new();
    // A stripe reports its own losses.
    if !can_be_read || !is_striped && copies < wanted {
        let mut reasons: Vec<String> =
            membership.replicas.iter().filter_map(|it| absence(state, row, it)).collect();
        if can_be_read && membership.replicas.len() < wanted {
            reasons.push("the rest are made as soon as a Store has room for them".to_owned());
        }
        if !can_be_read {
            reasons.push(format!("if it is lost for good, see `hayloft volume write-off {id}`"));
        }
        let headline = match () {
            _ if !can_be_read => "cannot be read".to_owned(),
            _ if takes_deletes => format!("has {copies} of {wanted} replicas"),
            _ => format!("has {copies} of {wanted} replicas, too few for uploads and deletes"),
        };
        texts.push(format!("volume {id} {headline}: {}", reasons.join("; ")));
    }
    let cure = if is_striped && can_be_read {
        "it is being rebuilt from its stripe"
    } else if has_whole_copy {
        "it is being repaired from another replica"
    } else {
        "see `hayloft fsck`"
    };
    for node in state.sources(row) {
        let Some(file) = state.observed.last_seen(node, id) else { continue };
        let damaged = file.usage.damaged_needles;
        let hidden = file.usage.unidentified_damage;
        let troubles = [
            file.is_unverified.then(|| "is being compared with its peers".to_owned()),
            file.failure.as_ref().map(|failure| format!("has stopped: {failure}")),
            (damaged > 0).then(|| format!("has {damaged} damaged needle(s); {cure}")),
            (hidden > 0).then(|| {
                format!("has damage in {hidden} place(s) that hides which photos it hit; {cure}")
            }),
        ];
        texts.extend(
            troubles
                .into_iter()
                .flatten()
                .map(|trouble| format!("volume {id} on Store {node} {trouble}")),
        );
    }
    texts.into_iter().map(|text| (health, text)).collect()
}

/// Why a replica does not count, if it does not.
fn absence(state: &State<'_>, row: &VolumeRow, replica: &Replica) -> Option<String> {
    let file = state.observed.replica(replica.node, row.id);
    let failure = file.and_then(|(file, disk)| file.failure.as_ref().or(disk.failure.as_ref()));
    let why = match (state.condition(row.id, replica), failure) {
        (Condition::Sound, _) if replica.state == ReplicaState::InSync => return None,
        (Condition::Sound, _) => "is catching up".to_owned(),
        (Condition::Missing, _) => "has no file of it".to_owned(),
        (Condition::Outdated, _) => "has an old copy of it".to_owned(),
        (_, Some(failure)) => format!("cannot use its file ({failure})"),
        _ if file.is_some() => "has no room to catch up".to_owned(),
        _ => "is down".to_owned(),
    };
    Some(format!("Store {} {why}", replica.node))
}
