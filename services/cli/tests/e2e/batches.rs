//! Many photos, or many sizes, in one request.

use crate::harness::{Layout, Site, noise};

crate::in_both_layouts!(a_batch_is_stored_whole_or_not_at_all);

fn a_batch_is_stored_whole_or_not_at_all(layout: Layout) {
    let site = Site::start(layout, &["--volume-size=1MiB", "--cache-size=0"]);
    let photo = noise(1, 700_000);
    let parts: &[(&str, &str, &[u8])] = &[
        ("a", "1.bin", &photo),
        ("key", "", b"album/2"),
        ("cookie", "", b"c0"),
        ("b", "2.bin", &photo),
        ("size.thumb", "t.bin", b"my own thumb"),
        ("c", "3.bin", b""),
    ];
    let stored = site.front.post_form("/batch", parts).expect(201).json();
    assert!((0..3).all(|at| stored[at]["volume"] == stored[0]["volume"]) && stored[3].is_null());
    site.front.assert_serves(stored[0]["url"].as_str().unwrap(), &photo);
    site.front.assert_serves(stored[1]["sizes"]["thumb"].as_str().unwrap(), b"my own thumb");
    site.front.assert_serves("/photos/album/2?cookie=c0&size=thumb", b"my own thumb");
    site.front.assert_serves(stored[2]["url"].as_str().unwrap(), b"");

    let file = ("f", "f", &b"x"[..]);
    let new_key = ("key", "", &b"new"[..]);
    for (parts, status) in [
        (&[new_key, file, parts[1], ("cookie", "", b"bad"), file][..], 409),
        (&[new_key, file, new_key, file], 400),
        (&[file, new_key], 400),
        (&[parts[4], file], 400),
        (&[file, ("size.huge", "f", b"x")], 400),
        (&[file, ("f", "f", &vec![0; 9 << 20])], 413),
        (&[], 400),
        (&[new_key, ("file", "", b"no file name"), file], 400),
        (&[file, ("size.thumb", "", b"no file name")], 400),
        (&[("extra_size", "", b"Bad Name"), file], 400),
        (
            &[
                ("extra_size", "", b"a0"),
                ("extra_size", "", b"i3"),
                file,
                ("size.a0", "f", b"x"),
                ("size.i3", "f", b"x"),
            ],
            400,
        ),
    ] {
        site.front.post_form("/batch", parts).expect(status);
    }
    assert_eq!(site.admin.json("/admin/status")["needles"], 4);
}
