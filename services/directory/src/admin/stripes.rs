//! Stripes in an operator's terms: pure functions.

use std::sync::Arc;

use hayloft_common::model::stripe::SealReport;
use hayloft_common::protocol::api::ParityInfo;
use hayloft_common::protocol::api::StripeInfo;
use hayloft_common::protocol::api::Stripes;
use hayloft_common::protocol::store::VolumeReport;
use hayloft_common::runtime::metrics::Page;

use crate::cluster::map::Phase;
use crate::cluster::map::StripeRow;
use crate::cluster::map::VolumeRow;
use crate::plan::State;
use crate::plan::outlook::Outlook;

pub fn built<'a>(state: &State<'a>) -> impl Iterator<Item = &'a Arc<StripeRow>> + use<'a> {
    state
        .cluster
        .volumes
        .values()
        .filter_map(VolumeRow::led_stripe)
        .filter(|row| row.phase != Phase::Building)
}

pub fn list(state: &State<'_>) -> Stripes {
    let outlook = Outlook::new(state);
    let describe = |row: &Arc<StripeRow>| {
        let survey = outlook.survey(row);
        let members = || state.members(&row.stripe);
        let files = members().flat_map(|it| {
            it.membership.nodes().filter_map(|node| state.observed.last_seen(node, it.id))
        });
        StripeInfo {
            id: row.stripe.id,
            volumes: row.stripe.volumes.clone(),
            holders: row.holders[..row.stripe.volumes.len()].to_vec(),
            parity: row.parity_holders().iter().map(|&node| ParityInfo { node }).collect(),
            losses_left: survey.losses_left(),
            bytes: members().map(|member| state.live_bytes(member)).sum(),
            stored_bytes: files
                .map(stored_bytes)
                .chain(survey.parity.iter().map(|(_, file)| file.bytes))
                .sum(),
        }
    };
    Stripes { stripes: built(state).map(describe).collect() }
}

/// A stripe's members have holes where their garbage has been erased.
fn stored_bytes(file: &VolumeReport) -> u64 {
    match file.sealed.as_deref() {
        Some(SealReport { is_witness: true, .. }) => 0,
        Some(SealReport { dead_bytes: Some(dead), .. }) => {
            file.usage.bytes.saturating_sub(file.usage.garbage_bytes.saturating_sub(*dead))
        }
        _ => file.usage.bytes,
    }
}

/// What the Stores' files take for each byte of the volumes' needles.
pub fn stored_per_byte(state: &State<'_>) -> Option<f64> {
    let reports = || {
        state
            .cluster
            .stores
            .keys()
            .filter_map(|node| state.observed.stores.get(node))
            .map(|latest| &latest.message)
    };
    let parity = reports().flat_map(|it| it.striping.parity.iter()).map(|file| file.bytes);
    let stored: u64 =
        reports().flat_map(|it| it.volumes.iter()).map(stored_bytes).chain(parity).sum();
    let live: u64 = state.cluster.volumes.values().map(|row| state.live_bytes(row)).sum();
    let has_photos = reports().flat_map(|it| it.volumes.iter()).any(|file| file.usage.needles > 0);
    (has_photos && live > 0).then(|| (stored as f64 / live as f64 * 100.0).round() / 100.0)
}

pub fn count(state: &State<'_>) -> usize {
    built(state).count()
}

pub fn measure(state: &State<'_>, outlook: &Outlook<'_>, page: &mut Page) {
    let margins: Vec<(i32, u8)> = built(state)
        .map(|row| (outlook.survey(row).losses_left(), row.stripe.parity_rows))
        .collect();
    page.gauge("stripes", "Stripes of volumes").sample(&[], margins.len());
    page.gauge("stripes_degraded", "Stripes that can take fewer losses than they are meant to")
        .sample(&[], margins.iter().filter(|&&(left, wanted)| left < wanted.into()).count());
    page.gauge("stripes_without_margin", "Stripes that can take no further loss")
        .sample(&[], margins.iter().filter(|&&(left, _)| left <= 0).count());
    page.gauge("stored_per_byte", "Bytes of files for each byte of photos")
        .sample(&[], stored_per_byte(state).unwrap_or(0.0));
}
