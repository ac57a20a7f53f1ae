//! Other people's tus clients, over a connection that keeps breaking.

use std::fs;

use serde_json::json;

use crate::harness::{Browser, Layout, Relay, SECRET, Site, client_file, noise, run_s3_client};

const BYTES: usize = 3 << 20;

#[test]
fn tuspy() {
    let site = Site::start(Layout::Serve, &[]);
    let blob = noise(1, BYTES);
    let relay = Relay::breaking(site.processes[0].address, 700_000);
    fs::write(site.scratch.path().join("blob"), &blob).unwrap();
    run_s3_client(&site, &format!("python3 $SCRIPTS/with_tuspy.py {}/tus/ {SECRET}", relay.url()));
    for key in ["broken", "checked"] {
        assert!(site.command(&["get", key]).stdout == blob);
    }
}

#[test]
fn tus_js_client_on_another_site() {
    let site = Site::start(Layout::Serve, &["--cors-origin=*"]);
    let browser = Browser::start();
    let relay = Relay::breaking(site.processes[0].address, 700_000);
    let endpoint =
        relay.url() + &site.front.call("POST", "/sign/uploads/phone?cookie=1").field("url");
    browser.visit(&format!("{}/healthz", site.admin.url));
    browser.run(
        &format!("(0, eval)({})", json!(client_file("node_modules/tus-js-client/dist/tus.min.js"))),
        json!([]),
    );
    let script = "
        const [endpoint, length] = arguments;
        const file = new Blob([Uint8Array.from({length}, (_, at) => at % 251)]);
        let breaks = 0;
        await new Promise((onSuccess, onError) => new tus.Upload(file, {
            endpoint, onSuccess, onError, uploadDataDuringCreation: false, retryDelays: Array(50).fill(100),
            onShouldRetry: () => ++breaks,
        }).start());
        return breaks;";
    assert!(browser.run(script, json!([endpoint, BYTES])).as_u64().unwrap() > 0);
    site.front.assert_serves(
        "/photos/phone?cookie=1",
        &Vec::from_iter((0..BYTES).map(|at| (at % 251) as u8)),
    );
}
