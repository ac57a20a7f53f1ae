//! Importing with exclusions and links, from an archive, and from another server.

use std::fs;
use std::os::unix::fs::symlink;

use serde_json::Value;

use crate::harness::{Album, Layout, ROOT_KEY, SECRET, Site, hayloft, noise};

#[test]
fn patterns_are_left_out_and_links_are_followed_on_request() {
    let site = Site::start(Layout::Serve, &[]);
    let path = |name: &str| site.scratch.path().join(name);
    for name in ["in/a.jpg", "in/b/a.xmp", "in/b/.cache/c.jpg", "in/raw/d.jpg", "far/e.jpg"] {
        fs::create_dir_all(path(name).parent().unwrap()).and(fs::write(path(name), name)).unwrap();
    }
    symlink(path("far"), path("in/link")).and(symlink(path("in"), path("far/back"))).unwrap();
    let import =
        ["import", "in", "--exclude=*.xmp", "--exclude=.*", "--exclude=raw/**", "--follow-links"];
    site.run(&import[..5]);
    assert_eq!(site.front.list("/photos", "key"), ["a.jpg"]);
    site.run(&import);
    assert_eq!(site.front.list("/photos", "key"), ["a.jpg", "link/e.jpg"]);
}

#[test]
fn an_archive_goes_out_and_comes_back() {
    let source = Site::start(Layout::Serve, &[]);
    let album = Album::fill(&source.front).with_keys();
    assert!(source.complaint(&["export", "x.zip"]).contains(".tar.gz"));
    for name in ["x.tar", "x.tar.gz"] {
        source.run(&["export", name]);
        let target = Site::start(Layout::Serve, &[]);
        let archive = fs::read(source.scratch.path().join(name)).unwrap();
        assert_eq!(archive.starts_with(b"\x1f\x8b"), name.ends_with("gz"));
        fs::write(target.scratch.path().join(name), &archive[..archive.len() / 2]).unwrap();
        assert!(target.complaint(&["import", name]).contains("cannot import"));
        fs::write(target.scratch.path().join(name), &archive).unwrap();
        target.run(&["import", name]);
        let read =
            |site: &Site| album.read(&site.front, &["/url"], &["content-type", "x-meta-camera"]);
        assert_eq!(read(&target), read(&source));
        assert!(target.run(&["import", name]).starts_with("Imported 0 "));
        assert!(
            !fs::read_dir(target.scratch.path()).unwrap().any(|it| it
                .unwrap()
                .file_name()
                .to_string_lossy()
                .contains("unpacked"))
        );
    }
}

#[test]
fn buckets_come_from_another_server_with_their_metadata() {
    let [source, target] = [(); 2].map(|()| Site::start(Layout::Separate, &[]));
    let theirs = source.front.s3();
    let ours = target.front.s3();
    let large = noise(1, 65 << 20);
    let headers = [
        ("content-type", "text/x-cat"),
        ("cache-control", "max-age=5"),
        ("content-encoding", "gzip"),
        ("x-amz-meta-camera", "Box"),
    ];
    let odd = "/albums/%20a%2Bb%20%26%C3%A9%25//";
    theirs.put("/albums", "");
    theirs
        .send("PUT", odd, &[&headers[..], &[("x-amz-tagging", "a%20b=c%2B")]].concat(), b"odd")
        .expect(200);
    theirs.put_in_one_part("/albums/parts", b"in parts");
    for (key, data) in &[
        ("large", &large[..]),
        ("empty", b""),
        ("changed", b"1"),
        ("edited", b"1"),
        ("x.tmp", b"1"),
    ] {
        drop(theirs.put(&format!("/albums/{key}"), data));
    }
    let import = |words: &[&str]| {
        let settings = [
            ("HAYLOFT_URL", &*target.front.url),
            ("HAYLOFT_TOKEN", SECRET),
            ("AWS_ACCESS_KEY_ID", ROOT_KEY[0]),
            ("AWS_SECRET_ACCESS_KEY", ROOT_KEY[1]),
        ];
        let output = hayloft()
            .args(["import", "--json", "--exclude=*.tmp", "--from", &theirs.api.url])
            .args(words)
            .envs(settings)
            .output()
            .unwrap();
        let totals: Value =
            serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
        assert_eq!(output.status.success(), totals["skipped"] == 0, "{output:?}");
        ["imported", "unchanged", "skipped"].map(|name| totals[name].as_u64().unwrap())
    };
    assert_eq!(import(&["s3://albums", "--dry-run"]), [6, 0, 0]);
    ours.get("/albums").expect(404);
    assert_eq!(import(&["s3://"]), [6, 0, 0]);
    ours.assert_serves("/albums/large", &large);
    let copy = ours.get(odd).expect(200);
    assert!(copy.body == b"odd" && headers.iter().all(|(name, value)| copy.header(name) == *value));
    assert_eq!(ours.get(&format!("{odd}?tagging")).texts("Value"), ["c+"]);

    // Listings give times to the second.
    std::thread::sleep(std::time::Duration::from_millis(1100));
    theirs.put("/albums/changed", "2");
    ours.put("/albums/edited", "3");
    assert_eq!(import(&["s3://albums"]), [1, 4, 1]);
    ours.assert_serves("/albums/changed", "2");
    ours.assert_serves("/albums/edited", "3");
    assert_eq!(import(&["s3://albums/ch", "--bucket=photos", "--prefix=old/"]), [1, 0, 0]);
    assert_eq!(target.run(&["get", "old/changed"]), "2");
}
