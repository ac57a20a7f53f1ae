//! Benchmarks of Hayloft. Each starts its own servers, on loopback, and stops by itself.

mod bench;

use clap::Parser;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Benchmarks of Hayloft beside its peers
#[derive(Parser)]
#[command(name = "hayloft-loadtest", version)]
enum Command {
    /// Measure warm reads beside nginx, with wrk
    Compare(bench::Compare),
    /// Measure the index's memory, and the time that a Store takes to start
    Index(bench::Index),
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    match Command::parse() {
        Command::Compare(bench) => bench.run().await,
        Command::Index(bench) => bench.run().await,
    }
}
