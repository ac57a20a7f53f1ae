//! What a reply says of a request.

use std::cell::RefCell;

use super::http::{Call, Reply, Status};
use crate::oracle::history::{Condition, Outcome, Request, Version};
use crate::oracle::ledger::{Kind, Ledger, NameId, Receipt};
use crate::site::Site;

/// A request for one name.
#[derive(Clone, Copy)]
pub struct Errand<'a> {
    pub site: &'a Site,
    pub ledger: &'a RefCell<Ledger>,
    pub name: NameId,
    pub kind: Kind,
    pub request: Request,
}

pub struct Answer {
    pub outcome: Outcome,
    pub route: String,
}

impl Errand<'_> {
    pub fn key(self) -> String {
        format!("name-{}.jpg", self.name.0)
    }

    pub fn receipt(self, version: Version) -> Receipt {
        self.ledger.borrow().name(self.name).receipts[&version].clone()
    }

    /// For a name that has only one.
    pub fn only_receipt(self) -> (Version, Receipt) {
        let ledger = self.ledger.borrow();
        let first = ledger.name(self.name).receipts.first_key_value();
        let (&version, receipt) = first.expect("nothing is asked of it before it is made");
        (version, receipt.clone())
    }

    pub fn keep(self, version: Version, receipt: Receipt) {
        self.ledger.borrow_mut().names[self.name.0].receipts.insert(version, receipt);
    }

    pub fn conditional(self, call: Call, condition: Condition) -> Call {
        match condition {
            Condition::None => call,
            Condition::Absent => call.header("if-none-match", "*"),
            Condition::Is(photo) => {
                call.header("if-match", &self.receipt(Version::Photo(photo)).proof)
            }
        }
    }

    /// "After a 4xx nothing has changed. After a 5xx or no answer a write may have happened."
    pub fn answer_to_write(self, reply: Reply) -> Answer {
        let outcome = match (reply.status, self.request) {
            (Status::Code(200..=299), _) => Outcome::Done,
            (Status::Code(412), _) => Outcome::ConditionFailed,
            (Status::Code(404), Request::Put(_, Condition::Is(_))) => Outcome::ConditionFailed,
            (Status::Code(404), Request::Delete { .. }) => Outcome::Saw(None),
            (Status::Code(400..=499) | Status::NeverSent, _) => Outcome::Refused,
            _ => Outcome::Unknown,
        };
        Answer { outcome, route: reply.route }
    }

    pub fn answer_to_read(self, reply: Reply) -> Answer {
        let outcome = match reply.status {
            Status::Code(200) => Outcome::Saw(self.ledger.borrow().identify(&reply.body)),
            Status::Code(404 | 410) => Outcome::Saw(None),
            _ => Outcome::Refused,
        };
        Answer { outcome, route: reply.route }
    }
}
