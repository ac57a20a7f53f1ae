//! Interleaved rounds, so that a noisy minute slows every entrant.

use anyhow::{Context, Result};

use super::{Compare, median};

#[derive(Clone, Copy)]
pub struct Round {
    pub per_second: f64,
    pub cpu_microseconds_each: f64,
}

pub struct Entrant<'a> {
    name: String,
    /// The others are held against the best of these.
    is_yardstick: bool,
    run: Box<dyn FnMut() -> Result<Round> + 'a>,
}

impl<'a> Entrant<'a> {
    pub fn new(name: impl Into<String>, run: impl FnMut() -> Result<Round> + 'a) -> Self {
        Self { name: name.into(), is_yardstick: false, run: Box::new(run) }
    }

    pub fn yardstick(name: impl Into<String>, run: impl FnMut() -> Result<Round> + 'a) -> Self {
        Self { is_yardstick: true, ..Self::new(name, run) }
    }
}

pub fn race(compare: &Compare, title: &str, mut entrants: Vec<Entrant<'_>>) -> Result<()> {
    let mut rounds = vec![Vec::new(); entrants.len()];
    for _ in 0..compare.rounds {
        for (entrant, rounds) in entrants.iter_mut().zip(&mut rounds) {
            // So that no one pays for what another left unwritten.
            rustix::fs::sync();
            rounds.push((entrant.run)().with_context(|| format!("{title}: {}", entrant.name))?);
        }
    }
    let middle =
        |at: usize, figure: fn(&Round) -> f64| median(rounds[at].iter().map(figure).collect());
    let yardsticks = (0..entrants.len()).filter(|&at| entrants[at].is_yardstick);
    let best = yardsticks.map(|at| middle(at, |round| round.per_second)).fold(0.0, f64::max);
    say!("{title}");
    for (at, Entrant { name, .. }) in entrants.iter().enumerate() {
        let rate = middle(at, |round| round.per_second);
        let cpu = middle(at, |round| round.cpu_microseconds_each);
        say!("  {name:40}{rate:8.0}/s {cpu:7.1} µs of CPU {:6.2}×", rate / best);
    }
    Ok(())
}
