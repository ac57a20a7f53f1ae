//! The `hayloft` binary: the three roles, and the operator's commands.

// A library only so that the simulation can run the roles. The public Rust API is `hayloft-client`.
#![doc(hidden)]

mod commands;
mod config_file;
mod local_paths;
mod output;
mod roles;
mod secret;
mod shared_flags;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use hayloft_cache::image_worker;
use tokio_util::sync::CancellationToken;

use crate::commands::{
    backup, cluster, export, fsck, import, lost_and_found, photos, s3, settings,
};

const ENDING_PATIENCE: std::time::Duration = std::time::Duration::from_secs(5);

/// A photo and blob store that syncs every write and checks every byte
#[derive(Parser)]
#[command(name = "hayloft", version)]
struct Arguments {
    /// A TOML file whose keys are these flags. A flag beats a variable, which beats the file
    #[arg(long, global = true, value_name = "FILE", env = config_file::VARIABLE)]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a Directory, a Cache and a Store in one process
    Serve(Box<roles::Serve>),
    /// Run a Directory: the volume map, the catalog and the admin API
    Directory(Box<roles::DirectoryRole>),
    /// Run a Store: volumes on this machine's disks
    Store(roles::StoreRole),
    /// Run a Cache: the public API
    Cache(roles::CacheRole),
    /// Upload a file
    Put(photos::Put),
    /// Download a photo, or all under a prefix
    Get(photos::Get),
    /// Delete photos
    Rm(photos::Remove),
    /// List keys and folders, or the trash
    Ls(photos::List),
    /// Count the photos and bytes under a prefix
    Du(photos::DiskUsage),
    /// Bring photos back from the trash
    Restore(photos::Restore),
    /// Delete for good what is in the trash, to make room
    EmptyTrash(photos::EmptyTrash),
    /// List, restore and purge the uploads that a recovery could not give a key
    #[command(subcommand)]
    LostAndFound(lost_and_found::LostAndFound),
    /// Print a link that logs in to the dashboard once
    Login(settings::Login),
    /// Show the cluster's health
    Status(cluster::Status),
    /// List, mark and look after volumes
    #[command(subcommand)]
    Volume(cluster::Volume),
    /// List and mark nodes
    #[command(subcommand)]
    Node(cluster::Node),
    /// Check the volumes in a data folder that is not in use
    Fsck(fsck::Fsck),
    /// Make, list and revoke tokens
    #[command(subcommand)]
    Token(settings::Token),
    /// Manage S3 keys and buckets
    #[command(subcommand)]
    S3(s3::S3),
    /// Show or change the bandwidth of background work
    Limits(settings::Limits),
    /// Upload a folder, an exported archive, or another server's S3 bucket
    Import(import::Import),
    /// Write photos out as ordinary files
    Export(export::Export),
    /// Copy a running Hayloft into a folder that `serve` can run on
    Backup(backup::Backup),
    /// Print a script that completes commands in that shell
    Completions { shell: clap_complete::Shell },
}

pub fn main() -> ExitCode {
    if std::env::args_os().nth(1).is_some_and(|first| first == image_worker::ARGUMENT) {
        return image_worker::run(&Vec::from_iter(std::env::args_os().skip(2)));
    }
    match run() {
        Ok(code) => code,
        Err(error) if output::is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {}", output::complaint(&error));
            ExitCode::FAILURE
        }
    }
}

fn run() -> Result<ExitCode> {
    let matches = config_file::apply(Arguments::command())?.get_matches();
    local_paths::check(&matches)?;
    let command = Arguments::from_arg_matches(&matches)?.command;
    let runtime = hayloft_common::runtime::workers::runtime()?;
    let outcome = runtime.block_on(async {
        match command {
            Command::Serve(role) => role.run().await,
            Command::Directory(role) => role.run().await,
            Command::Store(role) => role.run().await,
            Command::Cache(role) => role.run().await,
            Command::Put(command) => command.run().await,
            Command::Get(command) => command.run().await,
            Command::Rm(command) => command.run().await,
            Command::Ls(command) => command.run().await,
            Command::Du(command) => command.run().await,
            Command::Login(command) => command.run().await,
            Command::Restore(command) => command.run().await,
            Command::EmptyTrash(command) => command.run().await,
            Command::LostAndFound(command) => command.run().await,
            Command::Status(command) => command.run().await,
            Command::Volume(command) => command.run().await,
            Command::Node(command) => command.run().await,
            Command::Token(command) => command.run().await,
            Command::S3(command) => command.run().await,
            Command::Limits(command) => command.run().await,
            Command::Import(command) => command.run().await,
            Command::Export(command) => command.run().await,
            Command::Backup(command) => command.run().await,
            Command::Completions { shell } => completions(shell),
            Command::Fsck(command) => return Ok(command.run()),
        }
        .map(|()| ExitCode::SUCCESS)
    });
    // All that was acknowledged is on disk, so a thread stuck on a dead one need not be waited for.
    runtime.shutdown_timeout(ENDING_PATIENCE);
    hayloft_common::runtime::threads::wait_for_blocking_work(ENDING_PATIENCE);
    outcome
}

/// Runs the role that a command line names, within a process that has its own logs and signals.
pub async fn run_role(command_line: &[String], stop: CancellationToken) -> Result<()> {
    match Arguments::try_parse_from(command_line)?.command {
        Command::Serve(role) => Box::pin(role.run_until(stop)).await,
        Command::Directory(role) => Box::pin(role.run_until(stop)).await,
        Command::Store(role) => Box::pin(role.run_until(stop)).await,
        Command::Cache(role) => Box::pin(role.run_until(stop)).await,
        _ => anyhow::bail!("that command is not a role"),
    }
}

fn completions(shell: clap_complete::Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "hayloft", &mut script);
    output::say(String::from_utf8_lossy(&script).trim_end())
}
