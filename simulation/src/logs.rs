//! Puts what the services log, and their panics, into the trace.

use std::fmt::{Debug, Write};

use tracing::field::{Field, Visit};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::Context;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Layer, registry};

use crate::rare_paths;
use crate::world::machine::{self, MachineId};
use crate::world::trace;

struct Line(String);

impl Visit for Line {
    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        let _ = match field.name() {
            "message" => write!(self.0, " {value:?}"),
            name => write!(self.0, " {name}={value:?}"),
        };
    }
}

fn speaker() -> String {
    machine::current().map_or_else(|| "story".to_owned(), MachineId::name)
}

struct ToTrace;

impl<S: Subscriber> Layer<S> for ToTrace {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        if machine::is_current_doomed() {
            return;
        }
        let mut line = Line(event.metadata().level().to_string());
        event.record(&mut line);
        for path in rare_paths::LOGGED.iter().filter(|path| line.0.contains(**path)) {
            trace::count(path);
        }
        trace::note(&speaker(), line.0);
    }
}

pub fn capture() {
    registry().with(ToTrace).with(Targets::new().with_target("hayloft", Level::INFO)).init();
    std::panic::set_hook(Box::new(|panic| {
        if !machine::is_current_doomed() {
            trace::fail(format_args!("{} {panic}", speaker()));
        }
    }));
}
