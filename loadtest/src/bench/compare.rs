//! Warm reads beside nginx. Rounds are interleaved, so that a noisy minute slows every server.

use anyhow::Result;
use hayloft_common::units::ByteSize;

use super::server::Server;
use super::wrk::{Load, Round};
use super::{Bench, hayloft, median, nginx};

/// Each size in bytes, and how many objects have it.
const OBJECTS: [(usize, usize); 2] = [(4 << 10, 50_000), (64 << 10, 20_000)];

#[derive(clap::Args)]
pub struct Compare {
    #[arg(long, default_value = "5", value_parser = clap::value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// The length of one round on one server
    #[arg(long, default_value = "3", value_parser = clap::value_parser!(u32).range(1..=600))]
    seconds: u32,
    /// Use this percentage of the usual number of objects
    #[arg(long, value_name = "PERCENT", default_value = "100", value_parser = clap::value_parser!(u32).range(1..=1000))]
    scale: u32,
    #[command(flatten)]
    bench: Bench,
}

struct Entrant<'a> {
    name: &'a str,
    server: Server,
    load: &'a Load,
    rounds: Vec<Round>,
}

impl Entrant<'_> {
    fn median(&self, figure: fn(&Round) -> f64) -> f64 {
        median(self.rounds.iter().map(figure).collect())
    }

    fn rate(&self) -> f64 {
        self.median(|round| round.requests_per_second)
    }
}

impl Compare {
    pub async fn run(self) -> Result<()> {
        for (bytes, count) in OBJECTS {
            self.warm_reads(bytes, count * self.scale as usize / 100).await?;
        }
        Ok(())
    }

    async fn warm_reads(&self, bytes: usize, count: usize) -> Result<()> {
        let folder = self.bench.folder()?;
        let folder = folder.path();
        let server =
            hayloft::serve(&self.bench.binary()?, &folder.join("data"), &["--cache-size", "0"])
                .await?;
        let addresses =
            Load::reads(folder, "hayloft", &hayloft::fill(&server, count, bytes).await?)?;
        let files = Load::reads(folder, "nginx", &nginx::fill(folder, count, bytes)?)?;
        rustix::fs::sync();

        let mut entrants =
            vec![Entrant { name: "Hayloft", server, load: &addresses, rounds: Vec::new() }];
        for (name, directives) in nginx::WAYS_TO_SEND {
            let server = nginx::start(folder, directives).await?;
            entrants.push(Entrant { name, server, load: &files, rounds: Vec::new() });
        }
        for _ in 0..self.rounds {
            for entrant in &mut entrants {
                entrant.rounds.push(entrant.load.run(&entrant.server, self.seconds)?);
            }
        }

        let best_peer = entrants[1..].iter().map(Entrant::rate).fold(0.0, f64::max);
        println!("Warm GET, {count} objects of {}", ByteSize(bytes as u64));
        for entrant in &entrants {
            let (name, rate) = (entrant.name, entrant.rate());
            let cpu = entrant.median(|round| round.cpu_microseconds_per_request);
            println!(
                "  {name:32}{rate:8.0}/s {cpu:7.1} µs of CPU {:6.2}× the best nginx",
                rate / best_peer
            );
        }
        Ok(())
    }
}
