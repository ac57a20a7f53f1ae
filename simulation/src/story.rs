//! A run that the seed draws: episodes of faults under load, each followed by calm and by judgement.

use futures_util::future::join_all;

use crate::faults::{Class, Fault, Keepsakes};
use crate::site::{SCRUB_INTERVAL, SWEEP_INTERVAL, Site};
use crate::stage::{self, Stage};
use crate::world::{chance, clock, events, trace};

struct Story {
    kinds: Vec<Fault>,
    keepsakes: Keepsakes,
}

/// Draws only from the `allowed` faults.
pub async fn tell(allowed: &[Fault]) {
    let site = Site::draw();
    let story = Story { kinds: Fault::draw_kinds(&site, allowed), keepsakes: Keepsakes::default() };
    trace::note("fault", format_args!("this run has {:?}", story.kinds));
    stage::play(site, async |stage| story.run(stage).await).await;
}

impl Story {
    async fn run(&self, stage: &Stage<'_>) {
        stage.clients.work_during(events::sleep(chance::seconds(5..=30))).await;
        for _ in 0..chance::number(2..=4) {
            self.keepsakes.take_some(stage.site);
            self.episode(stage).await;
            stage.judge().await;
            if chance::percent(50) {
                stage.owner.empty_lost_and_found().await;
            }
        }
        // What the sweep, the trash and the scrub do, they do late.
        events::sleep(3 * SWEEP_INTERVAL).await;
    }

    fn draw_fault(&self, is_wanted: fn(Class) -> bool) -> Option<Fault> {
        let mut kinds = self.kinds.clone();
        kinds.retain(|fault| is_wanted(fault.class()));
        chance::any_of(&kinds)
    }

    async fn inflict(&self, stage: &Stage<'_>, fault: Fault) {
        if matches!(fault.class(), Class::Passing | Class::Mishap) {
            events::sleep(chance::seconds(0..=25)).await;
        }
        if fault == Fault::ClockJump {
            stage.allowances.has_clock_jumped.set(true);
        }
        fault.inflict(&stage.owner, &self.keepsakes, &stage.clients.turns).await;
    }

    async fn episode(&self, stage: &Stage<'_>) {
        let Stage { owner, clients, allowances, .. } = stage;
        let grave =
            self.draw_fault(|class| class != Class::Passing).filter(|_| chance::percent(80));
        let class = grave.map(Fault::class);
        let mut faults = Vec::from_iter(grave);
        let passing_max = if grave.is_some_and(Fault::comes_alone) { 0 } else { 5 };
        for _ in 0..chance::number(0..=passing_max) {
            faults.extend(self.draw_fault(|class| class == Class::Passing));
        }
        faults.retain(|&fault| grave.is_none_or(|grave| grave.can_come_with(fault)));
        let trouble = async {
            events::sleep(chance::seconds(2..=5)).await;
            owner.wait_for_health().await;
            clients.troubled_since.set(Some(clock::now()));
            allowances.is_loss_unrepaired.set(class == Some(Class::Loss));
            join_all(faults.iter().map(|&fault| self.inflict(stage, fault))).await;
            events::sleep(chance::seconds(0..=10)).await;
        };
        clients.work_during(trouble).await;
        if grave.is_some_and(Fault::is_silent) {
            events::sleep(2 * SCRUB_INTERVAL).await;
        }
        owner.wait_for_health().await;
        clients.turns.end();
        owner.expects_rebuild.set(false);
        allowances.is_loss_unrepaired.set(false);
        let began = clients.troubled_since.take().expect("the faults have set it");
        if class == Some(Class::Rebuild) {
            trace::count("the catalog is rebuilt");
            let is_salvage = grave.is_some_and(|fault| fault.loses_every_log(stage.site));
            clients.ledger.borrow_mut().note_rebuild(began, is_salvage);
        }
    }
}
