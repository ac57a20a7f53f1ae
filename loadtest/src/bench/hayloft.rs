//! Hayloft, as a server under test.

use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;

use anyhow::{Result, ensure};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use hayloft_common::protocol::api::Photo;
use reqwest::{Method, RequestBuilder};

use super::Compare;
use super::server::{Core, Server, free_address, output_of, pinned};
use crate::load::Report;

pub const SECRET: &str = "a-secret-for-benchmarks";
const REQUESTS_AT_ONCE: usize = 64;

pub static CLIENT: LazyLock<reqwest::Client> = LazyLock::new(|| {
    reqwest::Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .build()
        .expect("a plain client needs nothing")
});

pub fn request(method: Method, url: String) -> RequestBuilder {
    CLIENT.request(method, url).bearer_auth(SECRET)
}

pub async fn send(request: RequestBuilder) -> Result<Bytes> {
    let response = request.send().await?;
    let status = response.status();
    let body = response.bytes().await?;
    ensure!(status.is_success(), "{status}: {}", String::from_utf8_lossy(&body));
    Ok(body)
}

/// Does `each` for every number below `count`, many at once.
pub async fn for_each<T>(count: usize, each: impl AsyncFn(usize) -> Result<T>) -> Result<Vec<T>> {
    futures_util::stream::iter(0..count)
        .map(|number| each(number))
        .buffered(REQUESTS_AT_ONCE)
        .try_collect()
        .await
}

fn clean(mut command: Command) -> Command {
    command
        .env_clear()
        .envs(std::env::var_os("PATH").map(|path| ("PATH", path)))
        .env("HAYLOFT_SECRET", SECRET);
    command
}

pub async fn start(
    compare: &Compare,
    arguments: &[&str],
    data: Option<&Path>,
    probe: &str,
) -> Result<Server> {
    let address = free_address()?;
    let mut command = clean(pinned(Core::Server, compare.binary()?));
    command.args(arguments).args(["--log-level=error", "--listen", &address.to_string()]);
    Server::start(
        command.args(data.iter().flat_map(|data| ["--data".as_ref(), data.as_os_str()])),
        address,
        probe,
    )
    .await
}

/// Also returns the admin API's URL.
pub async fn serve(compare: &Compare, data: &Path, flags: &[&str]) -> Result<(Server, String)> {
    let admin = free_address()?.to_string();
    let server = start(
        compare,
        &[&["serve", "--admin-listen", &admin], flags].concat(),
        Some(data),
        "/readyz",
    )
    .await?;
    Ok((server, format!("http://{admin}")))
}

/// A Cache with no memory, and then its Directory and a Store for each replica.
pub async fn separate(compare: &Compare, data: &Path, replicas: usize) -> Result<Vec<Server>> {
    let flags =
        ["directory", &format!("--replicas={replicas}"), &format!("--min-replicas={replicas}")];
    let mut servers = vec![start(compare, &flags, Some(data), "/readyz").await?];
    let directory = format!("--directory={}", servers[0].url());
    for store in 0..replicas {
        servers.push(
            start(compare, &["store", &directory], Some(&data.join(store.to_string())), "/readyz")
                .await?,
        );
    }
    servers.insert(
        0,
        start(compare, &["cache", "--cache-size=0", &directory], None, "/readyz").await?,
    );
    Ok(servers)
}

/// Uploads the objects, under keys.
pub async fn fill(server: &Server, count: usize, bytes: usize) -> Result<Vec<Photo>> {
    fill_after(server, 0, count, bytes).await
}

/// Replaces none of the `earlier` photos of that size.
pub async fn fill_after(
    server: &Server,
    earlier: usize,
    count: usize,
    bytes: usize,
) -> Result<Vec<Photo>> {
    let upload = async |place: usize| {
        let number = earlier + place;
        let put = request(Method::PUT, format!("{}/photos/{bytes}/{number}.jpg", server.url()));
        Ok(serde_json::from_slice(
            &send(put.header("content-type", "image/jpeg").body(super::object(number, bytes)))
                .await?,
        )?)
    };
    for_each(count, upload).await
}

pub fn addresses(photos: &[Photo]) -> Vec<String> {
    photos.iter().map(|photo| photo.address.clone()).collect()
}

/// This program's own `run`, on the client's core.
pub fn load_test(server: &Server, arguments: &[&str]) -> Result<Report> {
    let mut command = clean(pinned(Core::Client, std::env::current_exe()?));
    let report: Report = serde_json::from_str(&output_of(
        command.args(["run", "--json", "--url", &server.url()]).args(arguments),
    )?)?;
    report.verdict(true).map(|()| report)
}
