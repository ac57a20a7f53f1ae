//! Warm reads beside nginx.

use anyhow::Result;
use hayloft_common::model::units::ByteSize;
use reqwest::Method;

use super::race::{Entrant, race};
use super::wrk::Load;
use super::{Compare, hayloft, nginx, seaweedfs};

/// Each size in bytes, and how many objects have it.
const OBJECTS: [(usize, usize); 3] = [(4 << 10, 50_000), (64 << 10, 20_000), (1 << 20, 1000)];
/// Few enough that each is read again while its row is still trusted.
const RECENT_KEYS: usize = 2000;

pub async fn warm(compare: &Compare) -> Result<()> {
    for (bytes, count) in OBJECTS {
        warm_at(compare, bytes, compare.scaled(count)).await?;
    }
    Ok(())
}

async fn warm_at(compare: &Compare, bytes: usize, count: usize) -> Result<()> {
    let folder = compare.folder()?;
    let seconds = compare.seconds;
    let folder = folder.path();
    let mut builds = Vec::new();
    for (name, build) in compare.builds() {
        for (kind, flag) in
            [("no memory cache", "--cache-size=0"), ("from the memory cache", "--cache-size=2GiB")]
        {
            let (server, _) =
                hayloft::serve(&build, &folder.join(builds.len().to_string()), &[flag]).await?;
            let photos = hayloft::fill(&server, count, bytes).await?;
            let addresses = hayloft::addresses(&photos);
            // An upload may have passed the page cache by.
            for address in &addresses {
                hayloft::send(hayloft::request(Method::GET, server.url() + address)).await?;
            }
            builds.push((
                format!("{name}, {kind}"),
                server,
                Load::reads(folder, &addresses)?,
                photos,
            ));
        }
    }
    let files = Load::reads(folder, &nginx::fill(folder, count, bytes)?)?;
    let mut entrants: Vec<_> = builds
        .iter()
        .map(|(name, server, load, _)| Entrant::new(name, move || load.run(&[server], seconds)))
        .collect();
    for (name, directives) in nginx::WAYS_TO_SEND {
        let server = nginx::start(folder, directives).await?;
        let files = &files;
        entrants.push(Entrant::yardstick(name, move || files.run(&[&server], seconds)));
    }
    if let Some(binary) = &compare.seaweedfs {
        let server = seaweedfs::start(binary, folder).await?;
        let load = Load::reads(folder, &seaweedfs::fill(&server, count, bytes).await?)?;
        entrants.push(Entrant::new("SeaweedFS", move || load.run(&[&server], seconds)));
    }
    race(
        compare,
        &format!("Warm GET by address, {count} objects of {}", ByteSize(bytes as u64)),
        entrants,
    )?;
    if bytes != OBJECTS[0].0 {
        return Ok(());
    }

    let (_, plain, _, photos) = &builds[0];
    let recent = &photos[..RECENT_KEYS.min(count)];
    let urls: Vec<String> = recent.iter().map(|photo| photo.url.clone()).collect();
    let read = async |at: usize| {
        hayloft::send(hayloft::request(Method::GET, plain.url() + &urls[at])).await.map(drop)
    };
    hayloft::for_each(urls.len(), read).await?;
    let keys = Load::reads(folder, &urls)?;
    let addresses = Load::reads(folder, &hayloft::addresses(recent))?;
    let entrants = vec![
        Entrant::new("by key", || keys.run(&[plain], seconds)),
        Entrant::yardstick("by address", || addresses.run(&[plain], seconds)),
    ];
    race(compare, &format!("Warm GET of {} recently read objects of 4 KiB", recent.len()), entrants)
}

pub async fn proxied(compare: &Compare) -> Result<()> {
    let (bytes, count) = OBJECTS[0];
    let folder = compare.folder()?;
    let seconds = compare.seconds;
    let folder = folder.path();
    let count = compare.scaled(count);
    let servers = hayloft::separate(compare, &folder.join("data"), 1).await?;
    let addresses =
        Load::reads(folder, &hayloft::addresses(&hayloft::fill(&servers[0], count, bytes).await?))?;
    let files = Load::reads(folder, &nginx::fill(folder, count, bytes)?)?;
    let mut entrants = vec![Entrant::new("Hayloft's Cache and Store", || {
        addresses.run(&Vec::from_iter(&servers), seconds)
    })];
    for (name, directives) in nginx::WAYS_TO_SEND {
        let origin = nginx::start(folder, directives).await?;
        let proxy = nginx::proxy(folder, &origin).await?;
        let files = &files;
        entrants.push(Entrant::yardstick(format!("nginx to {name}"), move || {
            files.run(&[&proxy, &origin], seconds)
        }));
    }
    race(compare, "Warm GET of 4 KiB through two processes on one core", entrants)
}
