//! SeaweedFS's volume server, with its default settings and no master.

use std::path::Path;

use anyhow::Result;
use reqwest::Method;

use super::hayloft::{for_each, request, send};
use super::server::{Core, Server, free_address, pinned};

/// Version 3, one replica, no expiry. With no master to ask for a volume, it is made on disk.
const SUPERBLOCK: [u8; 8] = [3, 0, 0, 0, 0, 0, 0, 0];

pub async fn start(binary: &Path, folder: &Path) -> Result<Server> {
    let address = free_address()?;
    let data = folder.join("seaweedfs");
    std::fs::create_dir_all(&data)?;
    std::fs::write(data.join("1.dat"), SUPERBLOCK)?;
    std::fs::write(data.join("1.idx"), [])?;
    let mut command = pinned(Core::Server, binary);
    command.args([
        "--ip=127.0.0.1",
        &format!("--port={}", address.port()),
        &format!("--port.grpc={}", free_address()?.port()),
    ]);
    command.arg("--master=").arg("--dir").arg(data).stderr(std::process::Stdio::null());
    Server::start(&mut command, address, "/status").await
}

/// Uploads the objects, and returns the path of each.
pub async fn fill(server: &Server, count: usize, bytes: usize) -> Result<Vec<String>> {
    let upload = async |number: usize| {
        let path = format!("/1,{:02x}c0ffee00", number + 1);
        let put = request(Method::PUT, format!("{}{path}", server.url()))
            .header("content-type", "image/jpeg");
        send(put.body(super::object(number, bytes))).await.map(|_| path)
    };
    for_each(count, upload).await
}
