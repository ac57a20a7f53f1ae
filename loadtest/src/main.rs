//! Load tests for any Hayloft, and benchmarks that start their own. Each stops by itself.

/// Like `println`, and goes on if no one is reading, so that servers and files are still cleared away.
macro_rules! say {
    ($($words:tt)*) => {{
        use std::io::Write;
        let _ = writeln!(std::io::stdout(), $($words)*);
    }};
}

mod bench;
mod load;

use std::process::ExitCode;

use clap::Parser;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Load tests for a Hayloft cluster, and benchmarks beside its peers
#[derive(Parser)]
#[command(name = "hayloft-loadtest", version)]
enum Command {
    /// Put a workload on a Hayloft, and check every byte that comes back
    Run(load::Run),
    /// Check that all that a run had acknowledged still holds
    Verify(load::Verify),
    /// Measure servers of its own, on loopback, beside nginx, fio and vips
    Compare(bench::Compare),
    #[command(hide = true)]
    Fill(bench::Fill),
}

#[tokio::main]
async fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Run(command) => command.run().await,
        Command::Verify(command) => command.run().await,
        Command::Compare(command) => command.run().await,
        Command::Fill(command) => command.run(),
    };
    outcome
        .inspect_err(|error| eprintln!("error: {error:#}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
