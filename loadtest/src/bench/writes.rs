//! Durable uploads, beside nginx, which never syncs, and beside the disk itself.

use anyhow::Result;
use hayloft_common::model::units::ByteSize;

use super::race::{Entrant, race};
use super::wrk::Load;
use super::{Compare, fio, hayloft, nginx, seaweedfs};

pub async fn measure(compare: &Compare) -> Result<()> {
    for bytes in [4 << 10, 64 << 10, 1 << 20, 4 << 20] {
        measure_at(compare, bytes).await?;
    }
    Ok(())
}

async fn measure_at(compare: &Compare, bytes: usize) -> Result<()> {
    let folder = compare.folder()?;
    let seconds = compare.seconds;
    let folder = folder.path();
    let mut builds = Vec::new();
    for (name, build) in compare.builds() {
        builds.push((name, hayloft::serve(&build, &folder.join(name), &[]).await?.0));
    }
    let load = |request: &str| Load::writes(folder, request, bytes);
    let post = load("POST /blobs")?;
    let put = load("PUT /photos/NAME")?;
    let dav = load("PUT /FOLDER/NAME")?;
    let mut entrants = Vec::new();
    for (request, load) in [("POST", &post), ("PUT by key", &put)]
        .into_iter()
        .take(if bytes < 1 << 20 { 2 } else { 1 })
    {
        for (name, server) in &builds {
            entrants.push(Entrant::new(format!("{name}, {request}"), move || {
                load.run(&[server], seconds)
            }));
        }
    }
    if bytes < 1 << 20 {
        std::fs::create_dir(folder.join("www"))?;
        let nginx = nginx::start(folder, nginx::WEBDAV).await?;

        entrants.push(Entrant::yardstick("nginx WebDAV, never synced", move || {
            dav.run(&[&nginx], seconds)
        }));
    } else {
        let options = "--rw=write --bs=1m --fdatasync=16 --size=64g --fallocate=none --unlink=1 --end_fsync=1";
        entrants.push(Entrant::yardstick("fio, a sync each 16 MiB", || {
            fio::run(&folder.join("fio"), options, bytes, seconds)
        }));
    }
    if let Some(binary) = &compare.seaweedfs {
        let server = std::rc::Rc::new(seaweedfs::start(binary, folder).await?);
        for (name, query) in
            [("SeaweedFS, never synced", ""), ("SeaweedFS, fsync=true", "?fsync=true")]
        {
            let server = server.clone();
            let load = load(&format!("PUT /1,NAMEc0ffee00{query}"))?;
            entrants.push(Entrant::new(name, move || load.run(&[&server], seconds)));
        }
    }
    race(compare, &format!("Uploads of {} on 64 connections", ByteSize(bytes as u64)), entrants)
}

pub async fn replicated(compare: &Compare) -> Result<()> {
    let folder = compare.folder()?;
    let seconds = compare.seconds;
    let folder = folder.path();
    let one = hayloft::separate(compare, &folder.join("one"), 1).await?;
    let three = hayloft::separate(compare, &folder.join("three"), 3).await?;
    let race_both = |title: &str, loads: [&Load; 2]| {
        let entrants = vec![
            Entrant::new("three replicas", || loads[1].run(&Vec::from_iter(&three), seconds)),
            Entrant::yardstick("one replica", || loads[0].run(&Vec::from_iter(&one), seconds)),
        ];
        race(compare, &format!("{title}, with every process on one core and one disk"), entrants)
    };
    let reads = async |cache| {
        Load::reads(
            folder,
            &hayloft::addresses(&hayloft::fill(cache, compare.scaled(10_000), 4 << 10).await?),
        )
    };
    race_both("Warm GET of 4 KiB", [&reads(&one[0]).await?, &reads(&three[0]).await?])?;
    for bytes in [4 << 10, 64 << 10] {
        race_both(
            &format!("POST of {}", ByteSize(bytes as u64)),
            [&Load::writes(folder, "POST /blobs", bytes)?; 2],
        )?;
    }
    Ok(())
}
