//! What the load-test harness shows: latency beside background work, and hit rates.

use anyhow::{Context, Result, ensure};
use reqwest::Method;
use serde_json::json;

use super::hayloft::{self, load_test, request, send};
use super::{Compare, median};

/// So slow that a job which has begun as good as stands still.
const PAUSED: u64 = 64 << 10;

pub async fn latency(compare: &Compare) -> Result<()> {
    let folder = compare.folder()?;
    let (server, admin) = hayloft::serve(compare, folder.path(), &["--cache-size=0"]).await?;
    let saved = folder.path().join("photos").display().to_string();
    let photos = format!("--photos={}", compare.scaled(20_000));
    let seconds = format!("--seconds={}", compare.seconds);
    let peak =
        load_test(&server, &["read", &photos, &seconds, "--save", &saved])?.operations["read"]
            .per_second;
    let rate = format!("--rate={:.0}", peak / 2.0);
    let limit = async |limits| {
        send(request(Method::PUT, format!("{admin}/admin/limits")).json(&limits)).await
    };

    let phases =
        [("no background work", ""), ("compaction", "compacting"), ("a scrub", "scrubbing")];
    let mut slowest = [const { Vec::new() }; 3];
    limit(json!({"compact": PAUSED, "scrub": PAUSED})).await?;
    for job in ["compact", "scrub"] {
        send(request(Method::POST, format!("{admin}/admin/volumes/1/{job}"))).await?;
    }
    for _ in 0..compare.rounds {
        for ((_, doing), slowest) in phases.iter().zip(&mut slowest) {
            let unless = |job: &str| (*doing != job).then_some(PAUSED);
            limit(json!({"compact": unless("compacting"), "scrub": unless("scrubbing")})).await?;
            tokio::time::sleep(std::time::Duration::from_millis(1500)).await;
            let report =
                load_test(&server, &["read", &photos, &seconds, &rate, "--reuse", &saved])?;
            let status = send(request(Method::GET, format!("{admin}/admin/status"))).await?;
            let was_working = String::from_utf8_lossy(&status).contains(doing);
            ensure!(was_working || compare.scale < 100.0, "the job ended too soon; raise --scale");
            slowest.push(report.operations["read"].at(99.0));
        }
    }
    say!("Read p99 of 64 KiB, in an open loop at half of the harness's peak of {peak:.0} a second");
    let [quiet, ..] = slowest.clone().map(median);
    for ((name, _), slowest) in phases.iter().zip(slowest.map(median)) {
        say!("  {name:40}{slowest:8.2} ms {:6.2}×", slowest / quiet);
    }
    Ok(())
}

pub async fn hit_rates(compare: &Compare) -> Result<()> {
    let photos = compare.scaled(10_000);
    let requests = compare.scaled(200_000);
    say!(
        "Photo site: {photos} photos, then {requests} requests, with 64 MiB of cache and volumes of 128 MiB"
    );
    for policy in ["all", "haystack"] {
        let folder = compare.folder()?;
        let flag = format!("--cache-policy={policy}");
        let (server, _) = hayloft::serve(
            compare,
            folder.path(),
            &["--cache-size=64MiB", "--volume-size=128MiB", &flag],
        )
        .await?;
        load_test(
            &server,
            &["site", &format!("--photos={photos}"), &format!("--requests={requests}")],
        )?;
        let metrics =
            String::from_utf8(send(request(Method::GET, server.url() + "/metrics")).await?.into())?;
        let count = |result: &str| {
            let name = format!("hayloft_cache_lookups_total{{result=\"{result}\"}} ");
            metrics
                .lines()
                .find_map(|line| line.strip_prefix(&name)?.parse::<f64>().ok())
                .context("a metric is missing")
        };
        say!("  {flag:40}{:8.1}% hits", 100.0 * count("hit")? / (count("hit")? + count("miss")?));
    }
    Ok(())
}
