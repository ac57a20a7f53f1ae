//! Blobs that are larger than a volume.

use std::io::Write;
use std::net::TcpStream;
use std::time::Duration;

use crate::harness::{Layout, SECRET, Site, eventually, find_in, flip, noise};

crate::in_both_layouts!(
    a_blob_is_read_deleted_and_restored_as_one,
    unfinished_uploads_leave_nothing
);

const FLAGS: &[&str] = &["--volume-size=8MiB", "--sweep-interval=1s"];

fn needles(site: &Site) -> u64 {
    site.admin.json("/admin/status")["needles"].as_u64().unwrap()
}

fn a_blob_is_read_deleted_and_restored_as_one(layout: Layout) {
    let mut site = Site::start(layout, FLAGS);
    let blob = noise(1, (21 << 20) + 5);
    let put = site.front.put("/photos/film?cookie=1", &blob).expect(201);
    let url = put.field("url");
    let address = put.field("address");
    assert_eq!(put.json()["size"], blob.len());
    site.kill();
    site.resume();
    for (first, last) in [(0, 0), ((8 << 20) - 1, 17 << 20), (blob.len() - 3, blob.len() - 1)] {
        let reply =
            site.front.get_with(&url, &[("range", &format!("bytes={first}-{last}"))]).expect(206);
        assert!(reply.body == blob[first..=last] && reply.header("etag") == put.field("etag"));
    }

    site.front.call("DELETE", &url).expect(204);
    site.front.get(&address).expect(404);
    assert_eq!(site.front.list("/trash", "key"), ["film"]);
    std::thread::sleep(Duration::from_secs(3));
    site.run(&["restore", "film"]);
    site.front.assert_serves(&url, &blob);

    let late = &blob[20 << 20..];
    let file =
        (1..9).map(|id| site.volume_file(id)).find(|file| find_in(file, late).is_some()).unwrap();
    flip(&file, find_in(&file, late).unwrap());
    assert!(site.front.try_call("GET", &url, b"").is_err(), "damage must break the transfer off");

    site.front.call("DELETE", &format!("{url}&purge=true")).expect(204);
    site.front.post_form("/blobs?ttl=1s", &[("file", "f", &blob[..9 << 20])]).expect(201);
    eventually("every chunk is reclaimed", || needles(&site) == 0);
}

fn unfinished_uploads_leave_nothing(layout: Layout) {
    let mut site = Site::start(layout, FLAGS);
    let blob = noise(1, 14 << 20);
    let begin = |site: &Site| {
        let mut stream = TcpStream::connect(site.processes[0].address).unwrap();
        let headers = format!("Host: t\r\nAuthorization: Bearer {SECRET}\r\nConnection: close");
        write!(
            stream,
            "PUT /photos/a?cookie=1 HTTP/1.1\r\n{headers}\r\nContent-Length: {}\r\n\r\n",
            blob.len()
        )
        .unwrap();
        stream.write_all(&blob[..13 << 20]).unwrap();
        eventually("chunks are stored", || needles(site) == 2);
        site.front.get("/photos/a?cookie=1").expect(404);
        stream
    };
    drop(begin(&site));
    eventually("a client that left has left nothing", || needles(&site) == 0);

    let _stream = begin(&site);
    site.processes[0].kill();
    site.resume();
    eventually("nor has a Cache that died", || needles(&site) == 0);

    let mut slow = begin(&site);
    std::thread::sleep(Duration::from_secs(8));
    slow.write_all(&blob[13 << 20..]).unwrap();
    assert!(std::io::read_to_string(slow).unwrap().starts_with("HTTP/1.1 201"));
    site.front.assert_serves("/photos/a?cookie=1", &blob);
}
