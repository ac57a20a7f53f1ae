//! Which Directory leads. The holder of the lease keeps changing a heartbeat value, and another
//! takes over once that has stood still for a while by its own clock. Safety needs no clock at all:
//! each of the leader's commits is conditional on the lease.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::random_u64;
use parking_lot::Mutex;

use crate::metadata::schema;
use crate::metadata::{Batch, Cell, Engine, Outcome};

const TAKEOVER_AFTER: Duration = Duration::from_secs(5);

pub struct Leadership {
    engine: Arc<dyn Engine>,
    me: Vec<u8>,
    holds: AtomicBool,
    /// When the latest renewal began.
    renewed: Mutex<Instant>,
    /// Another's heartbeat, and when it was first seen.
    watched: Mutex<Option<(Option<Vec<u8>>, Instant)>>,
}

impl Leadership {
    pub fn new(engine: Arc<dyn Engine>) -> Self {
        let holds = AtomicBool::new(!engine.is_shared());
        Self {
            engine,
            me: schema::encode(&random_u64()),
            holds,
            renewed: Instant::now().into(),
            watched: Mutex::default(),
        }
    }

    /// False once another may have taken over, even if the database cannot be asked.
    pub fn holds(&self) -> bool {
        self.holds.load(Ordering::SeqCst)
            && (!self.engine.is_shared() || self.renewed.lock().elapsed() < TAKEOVER_AFTER)
    }

    /// The condition for the planner's commits. An engine that no one else can open needs none.
    pub fn lease(&self) -> Option<Cell> {
        self.engine.is_shared().then(|| (schema::planner(), Some(self.me.clone())))
    }

    /// Renews the lease, or takes it if it is free or its holder has gone quiet.
    pub async fn contend(&self) -> Result<(), Fault> {
        let began = Instant::now();
        let holder = self.engine.get(schema::planner()).await?;
        let heartbeat = self.engine.get(schema::planner_heartbeat()).await?;
        let is_mine = holder.as_ref() == Some(&self.me);
        let holds = (is_mine || holder.is_none() || self.has_stopped(&heartbeat)) && {
            let mut batch = Batch::default();
            batch.expect(schema::planner(), holder).expect(schema::planner_heartbeat(), heartbeat);
            batch.put(schema::planner(), self.me.clone());
            batch.put(schema::planner_heartbeat(), schema::encode(&random_u64()));
            self.engine.commit(batch).await? == Outcome::Committed
        };
        *self.renewed.lock() = began;
        if self.holds.swap(holds, Ordering::SeqCst) != holds {
            tracing::info!(
                "this Directory {} planning",
                if holds { "takes over" } else { "gives up" }
            );
        }
        Ok(())
    }

    fn has_stopped(&self, heartbeat: &Option<Vec<u8>>) -> bool {
        let mut watched = self.watched.lock();
        watched.take_if(|(seen, _)| seen != heartbeat);
        watched.get_or_insert_with(|| (heartbeat.clone(), Instant::now())).1.elapsed()
            >= TAKEOVER_AFTER
    }

    /// Lets another take over at once. If this fails, it does so a little later.
    pub async fn resign(&self) {
        if let Some(lease) = self.lease().filter(|_| self.holds.swap(false, Ordering::SeqCst)) {
            let batch = Batch {
                conditions: vec![lease],
                writes: vec![(schema::planner(), None)],
                summand: None,
            };
            let _ = self.engine.commit(batch).await;
        }
    }
}
