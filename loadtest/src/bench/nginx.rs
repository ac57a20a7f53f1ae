//! nginx, serving one file for each photo.

use std::path::Path;

use anyhow::Result;

use super::server::{Core, Server, free_address, pinned};

/// Which is fastest depends on the size, so Hayloft is held against the best.
pub const WAYS_TO_SEND: [(&str, &str); 3] = [
    ("nginx, sendfile", "sendfile on;"),
    ("nginx, sendfile and tcp_nopush", "sendfile on; tcp_nopush on;"),
    ("nginx, 256 KiB buffer", "sendfile off; output_buffers 1 256k;"),
];

pub const WEBDAV: &str = "dav_methods PUT; create_full_put_path on; client_max_body_size 0;";

/// Serves `folder/www`.
pub async fn start(folder: &Path, directives: &str) -> Result<Server> {
    launch(folder, "", directives).await
}

pub async fn proxy(folder: &Path, origin: &Server) -> Result<Server> {
    let upstream = format!(
        "upstream origin {{ server {}; keepalive 64; keepalive_requests 1000000000; }}",
        origin.address
    );
    let directives = "location / { proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection ''; }";
    launch(folder, &upstream, directives).await
}

async fn launch(folder: &Path, upstream: &str, directives: &str) -> Result<Server> {
    let address = free_address()?;
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path tmp;"));
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; events {{ worker_connections 1024; }}\n\
         http {{ access_log off; keepalive_requests 1000000000; {}\n\
         {upstream} server {{ listen {address}; root www; location = /ready {{ return 200; }} {directives} }} }}\n",
        temporary.join(" ")
    );
    let path = folder.join(format!("nginx-{}.conf", address.port()));
    std::fs::write(&path, config)?;
    let program = if Path::new("/usr/sbin/nginx").exists() { "/usr/sbin/nginx" } else { "nginx" };
    let mut command = pinned(Core::Server, program);
    Server::start(
        command.args(["-e", "stderr", "-p"]).arg(folder).arg("-c").arg(path),
        address,
        "/ready",
    )
    .await
}

/// Writes the objects, and returns the path of each.
pub fn fill(folder: &Path, count: usize, bytes: usize) -> Result<Vec<String>> {
    let write = |number: usize| {
        let parent = format!("/{bytes}/{:02x}", number % 256);
        std::fs::create_dir_all(folder.join(format!("www{parent}")))?;
        let path = format!("{parent}/{number}.jpg");
        std::fs::write(folder.join(format!("www{path}")), super::object(number, bytes))?;
        Ok(path)
    };
    (0..count).map(write).collect()
}
