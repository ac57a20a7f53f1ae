//! Hayloft, as a server under test.

use std::path::Path;
use std::process::Command;

use anyhow::Result;
use futures_util::{StreamExt, TryStreamExt};
use hayloft_client::{Client, UploadOptions};

use super::server::{Core, Server, free_address, pinned};

const SECRET: &str = "a-secret-for-benchmarks";
const UPLOADS_AT_ONCE: usize = 64;

pub fn command(binary: &Path, role: &str) -> Command {
    let mut command = pinned(Core::Server, binary);
    command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
    command.args([role, "--log-level", "error"]).env("HAYLOFT_SECRET", SECRET);
    command
}

pub async fn serve(binary: &Path, data: &Path, flags: &[&str]) -> Result<Server> {
    let address = free_address()?;
    let mut command = command(binary, "serve");
    command.args(["--admin-listen", "127.0.0.1:0", "--listen", &address.to_string()]);
    Server::start(command.args(flags).arg("--data").arg(data), address, "/readyz").await
}

/// Uploads the objects, and returns the address of each.
pub async fn fill(server: &Server, count: usize, bytes: usize) -> Result<Vec<String>> {
    let client = Client::new(&server.url())?.with_token(SECRET);
    let upload = async |number: usize| {
        anyhow::Ok(
            client.post(super::object(number, bytes), &UploadOptions::default()).await?.address,
        )
    };
    futures_util::stream::iter(0..count).map(upload).buffered(UPLOADS_AT_ONCE).try_collect().await
}
