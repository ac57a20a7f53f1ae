//! Resumable uploads, by tus.

mod terms;

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::harness::PATIENCE;
use crate::harness::pictures::{jpeg_of, quarters};
use crate::harness::{Api, Cluster, Layout, Reply, Shape, Site, eventually, noise, raw};

crate::in_both_layouts!(an_upload_goes_on_after_a_broken_connection_and_a_crash);

const TUS: (&str, &str) = ("tus-resumable", "1.0.0");
const PIECE: (&str, &str) = ("content-type", "application/offset+octet-stream");

/// With no token.
fn send(api: &Api, method: &str, path: &str, headers: &[(&str, &str)], body: &[u8]) -> Reply {
    let request = api.request(method, path).body(body.to_vec());
    api.try_send(
        headers
            .iter()
            .chain([&TUS])
            .fold(request, |request, (name, value)| request.header(*name, *value)),
    )
    .unwrap()
}

#[track_caller]
fn path_of(created: Reply) -> String {
    created.expect(201).header("location").to_owned()
}

#[track_caller]
fn begin(api: &Api, query: &str, bytes: usize) -> String {
    path_of(api.send(
        "POST",
        &format!("/tus{query}"),
        &[TUS, ("upload-length", &bytes.to_string())],
        b"",
    ))
}

fn patch(api: &Api, path: &str, offset: usize, piece: &[u8]) -> Reply {
    send(api, "PATCH", path, &[PIECE, ("upload-offset", &offset.to_string())], piece)
}

#[track_caller]
fn offset(api: &Api, path: &str) -> usize {
    send(api, "HEAD", path, &[], b"").expect(200).header("upload-offset").parse().unwrap()
}

fn an_upload_goes_on_after_a_broken_connection_and_a_crash(layout: Layout) {
    let mut site = Site::start(layout, &[]);
    let blob = [vec![b'x'; 5000], noise(1, 20 << 20)].concat();
    let path = begin(&site.front, "?key=a/b&cookie=1", blob.len());
    let head = format!(
        "PATCH {path} HTTP/1.1\r\nHost: test\r\nTus-Resumable: 1.0.0\r\nUpload-Offset: 0\r\nContent-Type: {}",
        PIECE.1
    );
    raw(
        site.processes[0].address,
        &format!("{head}\r\nContent-Length: 9000\r\n\r\n{}", "x".repeat(5000)),
    );
    eventually("what had arrived is kept", || offset(&site.front, &path) == 5000);
    patch(&site.front, &path, 0, b"again").expect(409);
    patch(&site.front, &path, 5000, &blob[5000..18 << 20]).expect(204);
    site.front.get("/photos/a/b?cookie=1").expect(404);
    site.front.get(&path).expect(409);

    site.kill();
    site.resume();
    assert_eq!(offset(&site.front, &path), 18 << 20);
    let last = patch(&site.front, &path, 18 << 20, &blob[18 << 20..]).expect(204);
    site.front.assert_serves(last.header("x-hayloft-address"), &blob);
    site.front.assert_serves("/photos/a/b?cookie=1", &blob);
    assert_eq!(offset(&site.front, &path), blob.len());
    assert_eq!(site.front.get(&path).field("key"), "a/b");
    assert!(site.front.s3().get("/").texts("Name").iter().all(|name| name == "photos"));
}

#[test]
fn any_cache_goes_on() {
    let cluster = Cluster::start(Shape { stores: 3, caches: 2, ..Shape::default() });
    let [one, other] = [0, 1].map(|at| cluster.caches[at].api());
    let path = begin(&one, "", 6);
    patch(&other, &path, 0, b"abc").expect(204);
    other.assert_serves(
        patch(&one, &path, 3, b"def").expect(204).header("x-hayloft-address"),
        b"abcdef",
    );
}

#[test]
fn a_signed_url_takes_one_with_its_body_and_renders_its_sizes() {
    let site = Site::start(Layout::Serve, &[]);
    let front = &site.front;
    let photo = jpeg_of(&quarters(320, 160), |_| ());
    let url = front.call("POST", "/sign/uploads/mine?sizes=thumb&max_size=100KiB").field("url");
    send(front, "POST", &url, &[("upload-length", "200000")], b"").expect(413);
    let named = format!(
        "filename {},key {}",
        BASE64_STANDARD.encode("é.jpg"),
        BASE64_STANDARD.encode("theirs")
    );
    let headers = [PIECE, ("upload-length", &photo.len().to_string()), ("upload-metadata", &named)];
    let path = path_of(send(front, "POST", &url, &headers, &photo));
    assert_eq!(send(front, "HEAD", &path, &[], b"").header("upload-metadata"), named);
    let stored = front.get(&path).json();
    assert!(
        stored["key"] == "mine" && stored["width"] == 320 && stored["content_type"] == "image/jpeg",
        "{stored}"
    );
    assert!(
        front
            .get(stored["url"].as_str().unwrap())
            .header("content-disposition")
            .contains("%C3%A9.jpg")
    );
    send(front, "POST", &url, &headers, &photo).expect(412);
}

#[test]
fn a_flawed_request_changes_nothing() {
    let site = Site::start(Layout::Serve, &[]);
    let front = &site.front;
    assert!(
        front.anonymous("OPTIONS", "/tus").expect(204).header("tus-extension").contains("checksum")
    );
    send(front, "POST", "/tus", &[("upload-length", "1")], b"").expect(401);
    front.send("POST", "/tus", &[("upload-length", "1")], b"").expect(412);
    for headers in [
        &[TUS][..],
        &[TUS, ("upload-length", "-1")],
        &[TUS, ("upload-length", "1"), ("upload-metadata", "key !")],
    ] {
        front.send("POST", "/tus", headers, b"").expect(400);
    }
    let path = begin(front, "", 6);
    send(front, "PATCH", &path, &[("upload-offset", "0")], b"abc").expect(415);
    patch(front, &path, 0, b"abcdefg").expect(413);
    patch(front, &path[..path.len() - 2], 0, b"abc").expect(404);
    let checked = |checksum: &str, piece: &[u8]| {
        send(
            front,
            "PATCH",
            &path,
            &[PIECE, ("upload-offset", "0"), ("upload-checksum", checksum)],
            piece,
        )
    };
    let of_abc = "sha1 qZk+NkcGgWq6PiVxeFDCbJzQ2J0=";
    checked(of_abc, b"abd").expect(460);
    checked("crc7 AA==", b"abc").expect(400);
    assert_eq!(offset(front, &path), 0);
    assert_eq!(checked(of_abc, b"abc").expect(204).header("upload-offset"), "3");
    front.assert_serves(&front.get(&begin(front, "", 0)).field("address"), b"");
}

#[test]
fn what_is_ended_abandoned_or_stored_leaves_no_pieces() {
    let mut site =
        Site::new(Layout::Serve, &["--resume-within=6s", "--sweep-interval=1s", "--trash=0"], None);
    site.resume();
    let front = &site.front;
    let [ended, abandoned, _] = [2, 2, 1].map(|bytes| {
        let headers = [TUS, PIECE, ("upload-length", &bytes.to_string())];
        path_of(front.send("POST", "/tus", &headers, b"x"))
    });
    send(front, "DELETE", &ended, &[], b"").expect(204);
    patch(front, &ended, 1, b"x").expect(404);
    eventually("it has expired", || send(front, "HEAD", &abandoned, &[], b"").status == 404);
    eventually("only the photo is left", || site.admin.json("/admin/status")["needles"] == 1);
}

#[test]
fn two_caches_that_finish_one_upload_store_it_once() {
    let cluster = Cluster::start(Shape { stores: 3, caches: 2, ..Shape::default() });
    let [one, other] = [0, 1].map(|at| cluster.caches[at].api());
    let blob = noise(1, 12 << 20);
    let path = begin(&one, "?key=a&cookie=1", blob.len());
    let addresses = std::thread::scope(|scope| {
        let asker = scope.spawn(|| {
            let mut address = None;
            let began = std::time::Instant::now();
            while address.is_none() {
                address = send(&other, "HEAD", &path, &[], b"").headers.remove("x-hayloft-address");
                assert!(began.elapsed() < PATIENCE);
            }
            address.unwrap().to_str().unwrap().to_owned()
        });
        [
            patch(&one, &path, 0, &blob).expect(204).header("x-hayloft-address").to_owned(),
            asker.join().unwrap(),
        ]
    });
    for address in &addresses {
        other.assert_serves(address, &blob);
    }
    assert!(one.list("/trash", "key").is_empty());
}

#[test]
fn an_upload_ends_with_the_token_that_signed_its_url() {
    let site = Site::start(Layout::Serve, &[]);
    let token = site.run(&["token", "create", "--lifetime=4s"]);
    let signed = site
        .front
        .try_send(site.front.request("POST", "/sign/uploads/a").bearer_auth(token.trim()))
        .unwrap();
    let path =
        path_of(send(&site.front, "POST", &signed.field("url"), &[("upload-length", "2")], b""));
    eventually("it has ended", || send(&site.front, "HEAD", &path, &[], b"").status == 404);
}

#[test]
fn a_client_is_told_to_wait_while_the_directory_is_away() {
    let mut site = Site::start(Layout::Separate, &[]);
    let path = begin(&site.front, "", 6);
    patch(&site.front, &path, 0, b"abc").expect(204);
    site.processes[2].kill();
    send(&site.front, "HEAD", &path, &[], b"").expect(423);
    site.resume();
    eventually("it goes on", || send(&site.front, "HEAD", &path, &[], b"").status == 200);
    assert_eq!(offset(&site.front, &path), 3);
    site.front.anonymous("OPTIONS", "/tus/").expect(204);
}
