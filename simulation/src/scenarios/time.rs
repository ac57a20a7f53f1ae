//! What ends with time, and what must not.

use std::time::Duration;

use super::front::Front;
use crate::clients::http::{Call, elements};
use crate::oracle::photos::Photo;
use crate::site::{SWEEP_INTERVAL, Scheme, Site};
use crate::stage::{Stage, insist, play};
use crate::world::clock::Skew;
use crate::world::machine::Ending;
use crate::world::{chance, events};

const DAY: Duration = Duration::from_secs(86_400);
/// No client has a photo of that number.
const UNLISTED: Photo = Photo(u32::MAX as usize);

fn either_layout(trash: Duration) -> Site {
    chance::one_of(&[Site::one_process, Site::cluster])(Scheme::replicated(1), trash)
}

async fn wait_until_erased(stage: &Stage<'_>) {
    let is_erased = async || {
        let bay = &stage.site.bays[0];
        let holds_it =
            |path: &str| Photo::all_in(&bay.drive().durable_bytes(path)).contains(&UNLISTED);
        !bay.volume_files().iter().any(|(path, _)| holds_it(path))
    };
    insist(|| "its bytes are still there".to_owned(), is_erased).await;
}

pub async fn an_expired_photo_is_gone_at_once() {
    let site = either_layout(DAY);
    Front::first(&site).node.set_flag("--cache-size", "64MiB");
    play(site, async |stage| {
        let front = Front::first(stage.site);
        let lasting = front.put("/photos/lasting?ttl=100000years", "x").await.field("url");
        let hour = front.put("/photos/hour?ttl=1h", "x").await.field("address");
        let brief =
            front.put("/photos/brief?cookie=1&ttl=2s", UNLISTED.body(100)).await.expect(201);
        let paths = [brief.field("url"), brief.field("address")];
        // These put it in the memory cache, for longer than it has to live.
        front.expect_of_each("GET", &paths, 200).await;
        events::sleep(Duration::from_secs(2)).await;

        front.expect_of_each("GET", &paths, 404).await;
        assert_eq!(front.keys().await, ["hour", "lasting"]);
        wait_until_erased(stage).await;
        front.put("/photos/brief?cookie=2", "again").await.expect(201);
        front.expect_body(&lasting, "x").await;
        assert!(front.call("GET", &hour).await.header("cache-control").contains("max-age=35"));
    })
    .await;
}

pub async fn a_jump_ahead_ends_nothing_until_it_is_trusted() {
    play(Site::one_process(Scheme::replicated(1), 7 * DAY), async |stage| {
        let front = Front::first(stage.site);
        let machine = front.node.machine;
        let ahead = Skew { millis: (400 * DAY).as_millis() as i64 };
        let month = front.put("/photos/month?ttl=30d", UNLISTED.body(100)).await.field("url");
        let trashed = front.upload(1, "x").await;
        front.expect_of_each("DELETE", &trashed, 204).await;
        machine.set_skew(ahead);
        for _ in ["running", "restarted"] {
            events::sleep(5 * SWEEP_INTERVAL).await;
            let status = stage.owner.admin("GET", "/admin/status").await;
            assert!(status.json()["health"] == "degraded" && status.text().contains("has jumped"));
            front.node.stop().await;
        }
        events::sleep(SWEEP_INTERVAL).await;
        stage.owner.admin("POST", "/admin/rebuild").await.expect(202);
        events::sleep(SWEEP_INTERVAL).await;
        machine.set_skew(Skew::default());
        stage.owner.wait_for_health().await;
        front.call("GET", &month).await.expect(200);
        front.call("POST", &trashed[0].replace("blobs", "trash")).await.expect(200);

        // The owner does as `status` says, and trusts it.
        machine.set_skew(ahead);
        stage.owner.wait_for_health().await;
        wait_until_erased(stage).await;
        machine.set_skew(Skew::default());
    })
    .await;
}

pub async fn an_unfinished_upload_outlasts_its_caches_and_many_sweeps() {
    play(either_layout(Duration::ZERO), async |stage| {
        let send = async |call: Call| call.send_as_s3_root(stage.site).await.expect(200);
        let begun = send(Call::new("POST", "/plain/slow?uploads")).await;
        let upload = format!("/plain/slow?uploadId={}", elements(begun.text(), "UploadId")[0]);
        let part = send(Call::new("PUT", format!("{upload}&partNumber=1")).body("the part")).await;
        for node in &stage.site.nodes {
            node.end(Ending::Kill);
        }
        events::sleep(10 * SWEEP_INTERVAL).await;
        let part = format!("<PartNumber>1</PartNumber><ETag>{}</ETag>", part.header("etag"));
        let list =
            format!("<CompleteMultipartUpload><Part>{part}</Part></CompleteMultipartUpload>");
        send(Call::new("POST", upload).body(list)).await;
        assert_eq!(send(Call::new("GET", "/plain/slow")).await.text(), "the part");
    })
    .await;
}
