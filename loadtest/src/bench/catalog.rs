//! A large catalog against one a tenth of its size.

use std::fmt::Write;

use anyhow::Result;
use futures_util::{StreamExt, TryStreamExt};
use hayloft_common::protocol::api::Photo;
use reqwest::Method;

use super::race::{Entrant, race};
use super::server::{Server, memory_bytes};
use super::wrk::Load;
use super::{Compare, hayloft};

const KEYS_PER_BATCH: usize = 1000;
const SAMPLED_KEYS: usize = 400_000;

/// Spread over all the names that wrk makes up, so that its uploads land all over the catalog.
fn key(number: usize, count: usize) -> String {
    format!("{:08x}-{number:08x}", (number << 31) / count)
}

/// Returns the URL and the address of some of the keys.
pub async fn fill(server: &Server, count: usize) -> Result<Vec<(String, String)>> {
    let batch = async |first: usize| {
        let mut form = String::new();
        let part = "--b\r\nContent-Disposition: form-data; name=";
        for number in first..count.min(first + KEYS_PER_BATCH) {
            let key = key(number, count);
            write!(
                form,
                "{part}key\r\n\r\n{key}\r\n{part}cookie\r\n\r\n1\r\n{part}f; filename=\"\"\r\n\r\nx\r\n"
            )?;
        }
        let post = hayloft::request(Method::POST, server.url() + "/batch");
        let post =
            post.header("content-type", "multipart/form-data; boundary=b").body(form + "--b--\r\n");
        let photos: Vec<Photo> = serde_json::from_slice(&hayloft::send(post).await?)?;
        // Only a sample is kept, spread over the whole catalog.
        let sample = photos.into_iter().step_by(count.div_ceil(SAMPLED_KEYS));
        anyhow::Ok(sample.map(|photo| (photo.url, photo.address)).collect::<Vec<_>>())
    };
    futures_util::stream::iter((0..count).step_by(KEYS_PER_BATCH))
        .map(batch)
        .buffered(2)
        .try_concat()
        .await
}

pub async fn measure(compare: &Compare) -> Result<()> {
    let folder = compare.folder()?;
    let seconds = compare.seconds;
    let mut sides = Vec::new();
    for count in [10_000_000, 1_000_000].map(|count| compare.scaled(count)) {
        let (server, _) = hayloft::serve(
            compare,
            &folder.path().join(sides.len().to_string()),
            &["--cache-size=0"],
        )
        .await?;
        fill(&server, count).await?;
        let path = |_| format!("/photos/{}?cookie=1", key(fastrand::usize(..count), count));
        let reads = Load::reads(
            folder.path(),
            &(0..compare.scaled(SAMPLED_KEYS)).map(path).collect::<Vec<_>>(),
        )?;
        sides.push((format!("{count} keys"), server, reads));
    }
    let [large, small] = [&sides[0], &sides[1]];
    let writes = Load::writes(folder.path(), "PUT /photos/NAME", 4 << 10)?;
    for (title, loads) in [
        ("GET by a random key", [&large.2, &small.2]),
        ("PUT of 4 KiB by a random key", [&writes; 2]),
    ] {
        let entrants = vec![
            Entrant::new(&large.0, || loads[0].run(&[&large.1], seconds)),
            Entrant::yardstick(&small.0, || loads[1].run(&[&small.1], seconds)),
        ];
        race(compare, title, entrants)?;
    }
    for (name, server, _) in &sides {
        say!(
            "  {name:40}{:8.0} MiB of memory at the peak",
            memory_bytes(server.id(), "VmHWM")? / f64::from(1 << 20)
        );
    }
    Ok(())
}

/// The sample is too large for any key to be read again while its row is still remembered.
pub async fn keys(compare: &Compare) -> Result<()> {
    let folder = compare.folder()?;
    let count = compare.scaled(1_000_000);
    let mut builds = Vec::new();
    for (name, build) in compare.builds() {
        let (server, _) =
            hayloft::serve(&build, &folder.path().join(name), &["--cache-size=0"]).await?;
        let (urls, addresses): (Vec<_>, Vec<_>) = fill(&server, count).await?.into_iter().unzip();
        builds.push((
            name,
            server,
            Load::reads(folder.path(), &urls)?,
            Load::reads(folder.path(), &addresses)?,
        ));
    }
    for (name, server, by_key, by_address) in &builds {
        let entrants = vec![
            Entrant::new("by key", || by_key.run(&[server], compare.seconds)),
            Entrant::yardstick("by address", || by_address.run(&[server], compare.seconds)),
        ];
        race(compare, &format!("GET of a random one of {count} keys in {name}"), entrants)?;
    }
    Ok(())
}
