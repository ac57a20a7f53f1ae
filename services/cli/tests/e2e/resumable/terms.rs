//! What a signed URL allows, deferred lengths, and requests that must not be taken for others.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::{PIECE, TUS, begin, offset, patch, path_of, send};
use crate::harness::{Api, Layout, Reply, Site, eventually, noise, raw};

const DEFERRED: (&str, &str) = ("upload-defer-length", "1");

fn patch_stating(api: &Api, path: &str, offset: usize, length: usize, piece: &[u8]) -> Reply {
    let [offset, length] = [offset, length].map(|it| it.to_string());
    let headers = [PIECE, ("upload-offset", &offset), ("upload-length", &length)];
    send(api, "PATCH", path, &headers, piece)
}

#[test]
fn a_signed_url_begins_only_a_few_uploads_even_after_a_restart() {
    let mut site = Site::start(Layout::Serve, &[]);
    let url = site.front.call("POST", "/sign/uploads/a?cookie=1&max_size=4").field("url");
    let begin =
        |api: &Api, url: &str| send(api, "POST", url, &[PIECE, ("upload-length", "4")], b"abc");
    let paths = Vec::from_iter((0..6).map(|_| path_of(begin(&site.front, &url))));
    send(&site.front, "DELETE", &paths[0], &[], b"").expect(204);
    site.kill();
    site.resume();
    begin(&site.front, &url).expect_problem(403, "forbidden");
    begin(&site.front, &site.front.call("POST", "/sign/uploads/b").field("url")).expect(201);
    patch(&site.front, &paths[1], 3, b"d").expect(204);
    patch(&site.front, &paths[2], 3, b"e").expect(412);
    site.front.assert_serves("/photos/a?cookie=1", b"abcd");
}

#[test]
fn an_upload_ends_when_its_signed_url_expires() {
    let site = Site::start(Layout::Serve, &[]);
    let front = &site.front;
    let url = front.call("POST", "/sign/uploads/late?expires=4s").field("url");
    let path = path_of(send(front, "POST", &url, &[("upload-length", "4")], b""));
    eventually("the URL has expired", || send(front, "POST", &url, &[], b"").status == 403);
    eventually("so has the upload", || send(front, "HEAD", &path, &[], b"").status == 404);
    patch(front, &path, 0, b"late").expect(404);
    front.call("GET", "/photos/late").expect(404);
}

#[test]
fn a_length_can_be_given_later_and_only_once() {
    let mut site = Site::start(Layout::Serve, &[]);
    let blob = noise(1, 9 << 20);
    let created =
        site.front.send("POST", "/tus?key=a&cookie=1", &[TUS, DEFERRED, PIECE], &blob[..5]);
    let path = path_of(created);
    let asked = send(&site.front, "HEAD", &path, &[], b"").expect(200);
    assert!(asked.header("upload-defer-length") == "1" && asked.header("upload-offset") == "5");
    assert!(!asked.headers.contains_key("upload-length"));
    patch_stating(&site.front, &path, 5, 4, b"").expect(400);
    patch_stating(&site.front, &path, 5, 6, b"xy").expect(413);
    patch_stating(&site.front, &path, 5, blob.len(), &blob[5..10]).expect(204);

    site.kill();
    site.resume();
    let front = &site.front;
    let asked = send(front, "HEAD", &path, &[], b"").expect(200);
    assert_eq!(asked.header("upload-length"), blob.len().to_string());
    assert!(!asked.headers.contains_key("upload-defer-length"));
    patch_stating(front, &path, 10, 10, b"").expect(400);
    patch(front, &path, 10, &blob[10..]).expect(204);
    front.assert_serves("/photos/a?cookie=1", &blob);
    assert_eq!(offset(front, &path), blob.len());
    send(front, "HEAD", &path.replace("deferred.", ""), &[], b"").expect(404);
    assert!(front.anonymous("OPTIONS", "/tus").header("tus-extension").contains("defer-length"));
}

#[test]
fn a_deferred_length_keeps_to_the_signed_size_and_reaching_that_ends_nothing() {
    let site = Site::start(Layout::Serve, &[]);
    let front = &site.front;
    let url = front.call("POST", "/sign/uploads/a?cookie=1&max_size=4").field("url");
    let path = path_of(send(front, "POST", &url, &[DEFERRED], b""));
    patch(front, &path, 0, b"abcde").expect(413);
    patch_stating(front, &path, 0, 5, b"a").expect(413);
    patch(front, &path, 0, b"abcd").expect(204);
    front.get("/photos/a?cookie=1").expect(404);
    patch_stating(front, &path, 4, 4, b"").expect(204);
    front.assert_serves("/photos/a?cookie=1", b"abcd");
}

#[test]
fn a_creation_that_is_not_understood_leaves_the_photo() {
    let site = Site::start(Layout::Serve, &[]);
    let front = &site.front;
    front.put("/photos/a?cookie=1", b"kept").expect(201);
    let length = ("upload-length", "3");
    for odd in [
        ("upload-concat", "partial"),
        ("upload-length", "4"),
        ("upload-offset", "3"),
        ("upload-metadata", "name YQ==,name Yg=="),
        ("if-match", "\"another\""),
        ("if-unmodified-since", "Sat, 01 Jan 2000 00:00:00 GMT"),
        DEFERRED,
    ] {
        let refusal = front.send("POST", "/tus?key=a", &[TUS, PIECE, length, odd], b"new");
        assert_eq!(refusal.status, 400, "{odd:?}");
    }
    let overridden = [TUS, PIECE, length, ("x-http-method-override", "PATCH")];
    front.send("POST", "/tus?key=a", &overridden, b"new").expect(405);
    front.send("POST", "/tus?key=a", &[TUS, length], b"new").expect(415);
    front.send("POST", "/tus", &[TUS, ("upload-defer-length", "2")], b"").expect(400);
    front.send("POST", "/tus?cookie=1", &[TUS, length], b"").expect(400);
    let not_text = format!("key {}", BASE64_STANDARD.encode(b"\xe9"));
    front.send("POST", "/tus", &[TUS, length, ("upload-metadata", &not_text)], b"").expect(400);
    front.assert_serves("/photos/a?cookie=1", b"kept");

    let url = front.call("POST", "/sign/uploads/b").field("url");
    front.send("POST", &url, &[length], b"").expect(400);
    front.send("PUT", &url, &[TUS, length], b"").expect(405);
    front.call("GET", "/photos/b").expect(404);
}

#[test]
fn a_piece_that_is_refused_is_not_kept() {
    let site = Site::start(Layout::Serve, &[]);
    let path = begin(&site.front, "", 3);
    patch_stating(&site.front, &path, 0, 9, b"abc").expect(400);
    let head = format!(
        "PATCH {path} HTTP/1.1\r\nTus-Resumable: 1.0.0\r\nUpload-Offset: 0\r\n\
         Content-Type: {}\r\nTransfer-Encoding: chunked\r\n\r\n3\r\nabc\r\n",
        PIECE.1
    );
    for (rest, status) in
        [("1\r\nd\r\n0\r\n\r\n", 413), ("0\r\nContent-MD5: XUFAKrxLKna5cZ2REBfFkg==\r\n\r\n", 460)]
    {
        let answer = raw(site.processes[0].address, &format!("{head}{rest}"));
        assert!(answer.starts_with(&format!("HTTP/1.1 {status}")), "{answer}");
        assert_eq!(offset(&site.front, &path), 0);
    }
}

#[test]
fn the_override_is_the_method_and_every_answer_names_the_version() {
    let site = Site::start(Layout::Serve, &[]);
    let front = &site.front;
    let path = begin(front, "", 6);
    let meaning = |method| ("x-http-method-override", method);
    let piece = [meaning("PATCH"), PIECE, ("upload-offset", "0")];
    send(front, "DELETE", &path, &piece, b"abc").expect(204);
    assert_eq!(send(front, "GET", &path, &[meaning("HEAD")], b"").header("upload-offset"), "3");
    send(front, "GET", &path, &[meaning("DELETE")], b"").expect(204);
    for (method, path, headers, status) in [
        ("POST", &*path, &[meaning("HEAD")][..], 404),
        ("POST", "/tus", &[], 401),
        ("PUT", &path, &[], 405),
        ("DELETE", &format!("{path}?size=thumb"), &[], 400),
        ("POST", "/uploads/forged", &[], 403),
    ] {
        let refusal = send(front, method, path, headers, b"").expect(status);
        assert_eq!(refusal.header("tus-resumable"), "1.0.0");
    }
}
