//! What is wrong with the stripes, and what is being done about it, in plain words.

use hayloft_common::model::ids::VolumeId;
use hayloft_common::model::stripe::Erasure;
use hayloft_common::protocol::api::Health;

use super::stripes::built;
use crate::cluster::map::{Phase, StripeRow};
use crate::plan::State;
use crate::plan::outlook::Outlook;
use crate::plan::stripes::Survey;
use crate::plan::stripes::retiring::{AMPLE_FILL_PERCENT_MAX, Obstacle};

pub fn problems(state: &State<'_>, outlook: &Outlook<'_>) -> Vec<(Health, String)> {
    let mut texts = Vec::from_iter(lack_of_stores(state, outlook));
    texts.extend(held_up(state, outlook));
    for &node in state.cluster.stores.keys() {
        let failed = state.observed.striping(node).into_iter().flat_map(|report| &report.failed);
        texts.extend(failed.map(|(work, cause)| {
            format!("{work} has failed on Store {node}, and will be tried again: {cause}")
        }));
    }
    let mut problems = Vec::from_iter(texts.into_iter().map(|text| (Health::Degraded, text)));
    for row in built(state) {
        let survey = outlook.survey(row);
        problems.extend(margin(state, row, &survey));
        problems.extend(damage(&survey).map(|text| (Health::Degraded, text)));
        let rescues = (0..survey.members.len()).filter_map(|place| rescue(&survey, place));
        problems.extend(rescues.map(|text| (Health::Critical, text)));
    }
    problems
}

fn lack_of_stores(state: &State<'_>, outlook: &Outlook<'_>) -> Option<String> {
    let scheme = state.scheme()?;
    let lacking = outlook.obstacle_to_stripes()?;
    let text = format!("nothing new is striped, since --erasure {scheme} needs {lacking}");
    Some(match built(state).filter(|row| row.stripe.scheme() != scheme).count() {
        0 => text,
        count => {
            format!("{text}; for that reason {count} stripe(s) of another K+M are not made again")
        }
    })
}

/// The stripes that cannot take the step to another scheme, or to replicas.
fn held_up(state: &State<'_>, outlook: &Outlook<'_>) -> Option<String> {
    let mut held = built(state).filter_map(|row| Some((row, outlook.obstacle_to_retiring(row)?)));
    let (first, obstacle) = held.next()?;
    let goal = match state.cluster.root.erasure {
        Some(Erasure::On(scheme)) if scheme != first.stripe.scheme() => {
            format!("made again as {scheme}")
        }
        _ => "turned into replicas".to_owned(),
    };
    let cause = match obstacle {
        Obstacle::AwaitedStore => {
            "one of its Stores is down; that is waited for until --repair-after has passed"
                .to_owned()
        }
        Obstacle::NoPlace { volume, copies } => format!(
            "volume {volume} must first have {copies} copies, and too few Stores have room; add a disk or purge photos"
        ),
        Obstacle::NoRoom => "the Stores lack the room; add a disk or purge photos".to_owned(),
        Obstacle::FullStore(node) => format!(
            "Store {node} is over {AMPLE_FILL_PERCENT_MAX}% full, and the step takes room for replicas; add a disk or purge photos"
        ),
    };
    let text = format!("stripe {} cannot be {goal}, since {cause}", first.stripe.id);
    Some(match held.count() {
        0 => text,
        others => format!("{text}; {others} more stripe(s) are held up too"),
    })
}

fn margin(state: &State<'_>, row: &StripeRow, survey: &Survey<'_>) -> Option<(Health, String)> {
    let left = survey.losses_left();
    let (wanted, prospect) = match row.phase {
        Phase::Dissolving { copies } => (
            row.stripe.parity_rows.min(copies.max(state.policy.replicas as u8) - 1),
            "its volumes are being given replicas",
        ),
        _ if survey.has_damage() && survey.files() == row.holders.len() => {
            (row.stripe.parity_rows, "a damaged file counts as lost until it is mended")
        }
        Phase::Building | Phase::Built => (
            row.stripe.parity_rows,
            "it is repaired as soon as Stores of their own have room for its files; to go on with fewer Stores, give a smaller --erasure, or `off`",
        ),
    };
    if left >= wanted.into() {
        return None;
    }
    let volumes = Vec::from_iter(row.stripe.volumes.iter().map(VolumeId::to_string)).join(", ");
    let stripe = format!("stripe {} of volumes {volumes}", row.stripe.id);
    Some(if left < 0 {
        (Health::Critical, format!("{stripe} has lost more files than its parity can rebuild"))
    } else {
        (
            Health::Degraded,
            format!("{stripe} can take {left} more loss(es) and not {wanted}; {prospect}"),
        )
    })
}

fn damage(survey: &Survey<'_>) -> Option<String> {
    let replicas = survey.members.iter().flat_map(|member| &member.replicas);
    let in_members = replicas.filter_map(|seen| seen.sealed()).map(|it| it.rotten_segments);
    let in_parity = survey.parity.iter().map(|(_, file)| file.rotten_segments);
    let rotten: u64 = in_members.chain(in_parity).sum();
    let prospect = if survey.is_broken() {
        "which its other files cannot all make good"
    } else {
        "which is being rebuilt from its other files"
    };
    (rotten > 0)
        .then(|| format!("stripe {} has damage in {rotten} place(s), {prospect}", survey.stripe.id))
}

/// For a member of which only replicas are left that have missed writes.
fn rescue(survey: &Survey<'_>, place: usize) -> Option<String> {
    let member = &survey.members[place];
    let id = member.id;
    if let Some(node) = survey.rescuers(place).first() {
        return Some(format!(
            "volume {id} is being decoded from its stripe on Store {node}, if that has the room; it has missed deletes, and so will not serve it"
        ));
    }
    let filled =
        member.replicas.iter().find(|seen| seen.is_filled()).filter(|_| !member.has_source())?;
    Some(format!(
        "Store {} has a file of volume {id} that has missed deletes, and so is not served; a write-off keeps it for `hayloft export --set-aside`",
        filled.replica.node
    ))
}
