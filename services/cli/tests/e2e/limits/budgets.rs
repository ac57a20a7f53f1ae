//! Those who hold memory keep nobody else out.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::{open, upload_of};
use crate::harness::{Layout, Site, eventually, noise, s3_address};

fn gauge(site: &Site, name: &str) -> u64 {
    let metrics = String::from_utf8(site.front.call("GET", "/metrics").body).unwrap();
    let name = format!("hayloft_cache_{name}_memory_bytes ");
    metrics.lines().find_map(|line| line.strip_prefix(&name)).expect(&name).parse().unwrap()
}

#[test]
fn readers_who_stall_keep_to_a_budget_and_everyone_is_served() {
    let flags = ["--upload-memory=32MiB", "--cache-size=0", "--stall-timeout=5m"];
    let site = Site::start(Layout::Serve, &flags);
    let photos = [noise(1, 8 << 20), noise(2, 12 << 20)];
    let addresses = photos.each_ref().map(|photo| site.front.upload(photo));
    let stall = |at: usize| {
        let stream = open(&site, &format!("GET {} HTTP/1.0\r\n\r\n", addresses[at % 2]));
        stream.peek(&mut [0]).unwrap();
        stream
    };
    let stalled: Vec<TcpStream> = (0..12).map(stall).collect();
    eventually("they hold all that they may", || gauge(&site, "read") > 11 << 20);
    assert!(gauge(&site, "read") <= 16 << 20);

    site.front.upload(&photos[0]);
    for (address, photo) in addresses.iter().zip(&photos) {
        site.front.assert_serves(address, photo);
        let range = site.front.get_with(address, &[("range", "bytes=70001-5000000")]).expect(206);
        assert!(range.body == photo[70_001..=5_000_000]);
    }
    let s3 = site.front.s3();
    s3.put("/album", "");
    s3.put("/album/a", &photos[0]);
    s3.send("PUT", "/album/b", &[("x-amz-copy-source", "album/a")], b"").expect(200);
    s3.assert_serves("/album/b", &photos[0]);

    for (at, mut stream) in stalled.into_iter().enumerate().rev() {
        let mut answer = Vec::new();
        stream.read_to_end(&mut answer).unwrap();
        assert!(answer.ends_with(&photos[at % 2]));
    }
    eventually("all is given back", || gauge(&site, "read") == 0);
}

#[test]
fn uploads_that_trickle_make_way_when_memory_is_short() {
    let site = Site::start(Layout::Serve, &["--upload-memory=32MiB", "--stall-timeout=4s"]);
    let mut hogs = Vec::from_iter((0..4).map(|_| open(&site, &upload_of(8 << 20))));
    for hog in &mut hogs {
        hog.write_all(&vec![0; 7 << 20]).unwrap();
    }
    eventually("they hold what they have sent", || gauge(&site, "upload") >= 28 << 20);
    eventually("another upload gets in", || {
        for hog in &mut hogs {
            let _ = hog.write_all(b"x");
        }
        site.front.put("/photos/a", &vec![0; 6 << 20]).status == 201
    });
}

#[test]
fn forms_from_callers_with_no_key_take_only_a_share() {
    let site = Site::start(Layout::Serve, &["--upload-memory=32MiB", "--stall-timeout=5m"]);
    site.front.s3().put("/album", "");
    let request = format!(
        "POST /album HTTP/1.1\r\nHost: t\r\nContent-Type: multipart/form-data; boundary=B\r\n\
         Content-Length: 99999\r\n\r\n--B\r\nContent-Disposition: form-data; name=policy\r\n\r\n{}",
        "a".repeat(60_000)
    );
    let begin = |_| {
        let mut stream = TcpStream::connect(s3_address(site.processes[0].address)).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        stream.set_nonblocking(true).unwrap();
        stream
    };
    let forms: Vec<TcpStream> = (0..150).map(begin).collect();
    let is_refused = |form: &TcpStream| {
        let mut start = [0; 12];
        form.peek(&mut start).is_ok() && &start == b"HTTP/1.1 503"
    };
    eventually("one finds no room", || forms.iter().any(is_refused));
    assert!(gauge(&site, "upload") <= 8 << 20);
    site.front.upload(&vec![0; 8 << 20]);
}

#[test]
fn a_batch_that_can_never_fit_is_told_so() {
    let site = Site::start(Layout::Serve, &["--upload-memory=32MiB"]);
    let photo = vec![0; 7 << 20];
    site.front
        .post_form("/batch", &[("file", "a", &photo[..]); 5])
        .expect_problem(413, "too_large");
    site.front.post_form("/batch", &[("file", "a", &photo[..]); 4]).expect(201);
    assert_eq!(gauge(&site, "upload"), 0);
}
