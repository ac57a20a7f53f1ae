//! How safe each volume is, whether by its replicas or by its stripe.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use hayloft_common::model::ids::NodeId;
use hayloft_common::model::ids::StripeId;
use hayloft_common::model::ids::VolumeId;
use std::cell::OnceCell;

use crate::cluster::map::Phase;
use crate::cluster::map::StripeRow;
use crate::cluster::map::VolumeRow;
use crate::plan::accounts::Accounts;
use crate::plan::state::State;
use crate::plan::stripes::Placer;
use crate::plan::stripes::Survey;
use crate::plan::stripes::retiring::{self, Obstacle};

pub struct Outlook<'a> {
    state: &'a State<'a>,
    accounts: OnceCell<Accounts<'a>>,
    /// Each member would otherwise survey its stripe again.
    surveys: RefCell<BTreeMap<StripeId, Rc<Survey<'a>>>>,
}

impl<'a> Outlook<'a> {
    pub fn new(state: &'a State<'a>) -> Self {
        Self { state, accounts: OnceCell::new(), surveys: RefCell::default() }
    }

    fn accounts(&self) -> &Accounts<'a> {
        self.accounts.get_or_init(|| Accounts::of(self.state))
    }

    pub fn survey(&self, row: &StripeRow) -> Rc<Survey<'a>> {
        let survey = || Rc::new(Survey::of(self.state, &row.stripe, &row.holders));
        self.surveys.borrow_mut().entry(row.stripe.id).or_insert_with(survey).clone()
    }

    /// Whether it can take every loss that it is meant to.
    pub fn is_whole(&self, row: &VolumeRow) -> bool {
        match row.built_stripe() {
            // A stripe's margin leaves out the members that are written off.
            _ if row.membership.is_written_off() => false,
            Some(it) => self.survey(it).losses_left() >= it.stripe.parity_rows.into(),
            None => !row.has_witnesses() && self.state.has_all_copies(row),
        }
    }

    /// A Store that can read its photos, from a copy or by decoding.
    pub fn reader(&self, row: &VolumeRow) -> Option<NodeId> {
        let can_decode = || row.stripe.as_ref().is_none_or(|it| self.survey(it).can_decode());
        self.state
            .copies(row)
            .next()
            .or_else(|| self.state.sources(row).next().filter(|_| can_decode()))
    }

    /// The Stores that are to decode a volume which cannot be read, and is in no file but its stripe's.
    pub fn rescuers(&self, row: &VolumeRow) -> Vec<NodeId> {
        let rescuers = |it: &StripeRow| Some(self.survey(it).rescuers(it.stripe.place_of(row.id)?));
        row.stripe.as_deref().and_then(rescuers).unwrap_or_default()
    }

    /// Why a stripe is not turned into replicas, if it is to be.
    pub fn obstacle_to_retiring(&self, row: &StripeRow) -> Option<Obstacle> {
        retiring::obstacle(self.state, self.accounts(), row, &self.survey(row))
    }

    /// A volume that needs a new file if this Store goes, and cannot be given one.
    pub fn stranded_on(&self, node: NodeId) -> Option<VolumeId> {
        let state = self.state;
        let accounts = self.accounts();
        let is_stranded = |row: &&VolumeRow| {
            if let Some(stripe) = row.built_stripe().filter(|it| it.phase == Phase::Built) {
                let slot = stripe.holders.iter().position(|&holder| holder == Some(node));
                let taker = |slot| {
                    Placer::new(state, stripe.stripe.scheme()).taker(
                        accounts,
                        &stripe.stripe,
                        &stripe.holders,
                        slot,
                    )
                };
                return slot.is_some_and(|slot| {
                    !self.survey(stripe).can_decode() || taker(slot).is_none()
                });
            }
            let stays = |&other: &NodeId| other != node && !state.is_leaving(other);
            let bytes = state.live_bytes(row);
            row.membership.nodes().filter(stays).count() < state.wanted_copies(row)
                && (self.reader(row).is_none()
                    || !accounts.0.values().any(|it| it.has_place_for(row, bytes)))
        };
        let mut held =
            state.cluster.volumes.values().filter(|row| row.membership.replica(node).is_some());
        held.find(is_stranded).map(|row| row.id)
    }

    /// Why no stripe of the cluster's scheme can be made, if none can.
    pub fn obstacle_to_stripes(&self) -> Option<String> {
        Placer::new(self.state, self.state.scheme()?).obstacle(self.accounts())
    }
}
