//! One `serve` on two data folders: its uploads, its memory, and how soon it is over the loss of a database.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hayloft_common::model::units::MIB;
use reqwest::Method;

use super::race::{Entrant, race};
use super::server::{Server, memory_bytes};
use super::wrk::Load;
use super::{Compare, catalog, hayloft};

const OUTAGE_MAX: Duration = Duration::from_secs(120);
const RETRY_DELAY: Duration = Duration::from_millis(10);

fn folders_in(parent: &Path) -> [PathBuf; 2] {
    ["a", "b"].map(|name| parent.join(name))
}

async fn serve(compare: &Compare, [first, second]: &[PathBuf; 2]) -> Result<Server> {
    let second = format!("--data={}", second.display());
    Ok(hayloft::serve(compare, first, &["--cache-size=0", &second]).await?.0)
}

/// Reads the photo at that URL, and then replaces it.
async fn until_it_works(server: &Server, url: &str) -> Result<()> {
    let began = Instant::now();
    for method in [Method::GET, Method::PUT] {
        let request = || hayloft::request(method.clone(), server.url() + url);
        while let Err(error) = hayloft::send(request().body("x")).await {
            ensure!(began.elapsed() < OUTAGE_MAX, "it has not come back: {error}");
            tokio::time::sleep(RETRY_DELAY).await;
        }
    }
    Ok(())
}

async fn longest_wait(server: &Server, urls: &[String], within: Duration) -> Result<Duration> {
    let began = Instant::now();
    let mut longest = Duration::ZERO;
    for url in urls.iter().cycle().take_while(|_| began.elapsed() < within) {
        let asked = Instant::now();
        until_it_works(server, url).await?;
        longest = longest.max(asked.elapsed());
    }
    Ok(longest)
}

async fn uploads(compare: &Compare) -> Result<()> {
    let folder = compare.folder()?;
    let load = Load::writes(folder.path(), "PUT /photos/NAME", 4 << 10)?;
    let mut servers = Vec::new();
    for (name, build) in compare.builds() {
        servers.push((name, serve(&build, &folders_in(&folder.path().join(name))).await?));
    }
    let ((last_name, last), others) = servers.split_last().expect("there is a build");
    let run = |server| load.run(&[server], compare.seconds);
    let mut entrants = Vec::new();
    for (name, server) in others {
        entrants.push(Entrant::new(*name, move || run(server)));
    }
    entrants.push(Entrant::yardstick(*last_name, || run(last)));
    race(compare, "PUT of 4 KiB by key, on two folders", entrants)
}

pub async fn measure(compare: &Compare) -> Result<()> {
    uploads(compare).await?;
    let folder = compare.folder()?;
    let folders = folders_in(folder.path());
    let count = compare.scaled(1_000_000);
    let server = serve(compare, &folders).await?;
    let urls = Vec::from_iter(catalog::fill(&server, count).await?.into_iter().map(|it| it.0));
    say!("{count} keys on two folders");
    let peak = memory_bytes(server.id(), "VmHWM")? / MIB as f64;
    say!("  {:52}{peak:8.0} MiB", "Memory at the peak");

    drop(server);
    for data in &folders {
        fs::remove_dir_all(data.join("directory"))?;
    }
    let began = Instant::now();
    let server = serve(compare, &folders).await?;
    until_it_works(&server, &urls[0]).await?;
    say!(
        "  {:52}{:8.2} s",
        "A start after a kill, with both databases deleted",
        began.elapsed().as_secs_f64()
    );

    // The second database is made meanwhile.
    longest_wait(&server, &urls, began.elapsed() * 2).await?;
    fs::rename(&folders[0], folder.path().join("away"))?;
    let wait =
        longest_wait(&server, &urls, Duration::from_secs(compare.seconds.into()) * 2).await?;
    say!("  {:52}{:8.2} s", "The longest wait once the first folder has gone", wait.as_secs_f64());
    Ok(())
}
