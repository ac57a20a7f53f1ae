//! What a real browser makes of the public API.

use serde_json::json;

use crate::harness::pictures::{jpeg_of, quarters};
use crate::harness::{Browser, Layout, Site};

#[test]
fn another_site_uploads_through_a_signed_url_and_shows_the_photo() {
    let mut site = Site::new(Layout::Serve, &[], None);
    let other_site = site.admin.url.clone();
    let browser = Browser::start();
    site.store().arguments.push(format!("--cors-origin={other_site}"));
    site.resume();
    let link = |key: &str| {
        site.front.call("POST", &format!("/sign/uploads/{key}?sizes=thumb")).field("link")
    };
    let script = "
        const [link, bytes] = arguments;
        const body = new Blob([new Uint8Array(bytes)], {type: 'image/jpeg'});
        const photo = await fetch(link, {method: 'PUT', body}).then(reply => reply.json(), () => null);
        if (!photo) return 'blocked';
        const image = Object.assign(new Image(), {src: photo.link + '/thumb'});
        await image.decode();
        return `${photo.key} ${image.naturalWidth}x${image.naturalHeight}`;";
    let photo = jpeg_of(&quarters(320, 160), |_| ());

    browser.visit(&format!("{other_site}/healthz"));
    assert_eq!(browser.run(script, json!([link("mine"), photo])), "mine 160x80");
    let stranger = Site::start(Layout::Serve, &[]);
    browser.visit(&format!("{}/healthz", stranger.admin.url));
    assert_eq!(browser.run(script, json!([link("theirs"), photo])), "blocked");
    assert_eq!(site.front.list("/photos", "key"), ["mine"]);
}

#[test]
fn an_uploaded_script_does_not_run() {
    let site = Site::start(Layout::Serve, &[]);
    let browser = Browser::start();
    let svg = "<svg xmlns='http://www.w3.org/2000/svg' id='calm'><script>document.documentElement.id='ran'</script></svg>";
    let id_at = |url: &str| {
        browser.visit(url);
        browser.command(
            "/execute/sync",
            json!({"script": "return document.documentElement.id", "args": []}),
        )
    };
    assert_eq!(id_at(&format!("data:image/svg+xml,{svg}")), "ran", "it would run anywhere else");
    let link = site
        .front
        .send("POST", "/blobs", &[("content-type", "image/svg+xml")], svg.as_bytes())
        .field("link");
    assert_eq!(id_at(&link), "calm");
}
