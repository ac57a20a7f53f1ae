//! What the commands do differently on a terminal.

use crate::harness::{Layout, SECRET, Site, run_s3_client};

#[test]
fn ls_shows_folders_and_rm_asks() {
    let site = Site::start(Layout::Serve, &[]);
    for key in ["a/1", "a/2", "b"].iter() {
        drop(site.front.put(&format!("/photos/{key}"), b"x"));
    }
    let typed = |answer: &str, words: &str| {
        let settings = format!("HAYLOFT_URL={} HAYLOFT_TOKEN={SECRET}", site.front.url);
        run_s3_client(
            &site,
            &format!(
                "echo {answer} | {settings} script -qc '{} {words}' /dev/null",
                env!("CARGO_BIN_EXE_hayloft")
            ),
        )
    };
    let listing = typed("", "ls");
    assert!(listing.contains("folder") && !listing.contains("a/1"), "{listing}");
    assert!(typed("n", "rm --prefix a/").contains("nothing was changed"));
    assert!(typed("y", "rm --prefix a/").contains("This will move 2 photo(s) of 2"));
    assert_eq!(site.front.list("/photos", "key"), ["b"]);
}

#[test]
fn rm_spares_an_object_that_is_uploaded_while_it_asks() {
    let site = Site::start(Layout::Serve, &[]);
    let s3 = site.front.s3();
    s3.put("/album", "");
    s3.set_versioning("album", "Suspended");
    s3.put("/album/k", "old");
    let settings = format!("HAYLOFT_URL={} HAYLOFT_TOKEN={SECRET}", site.front.url);
    let binary = env!("CARGO_BIN_EXE_hayloft");
    let upload_while_asked = |words: &str, content: &str| {
        let wait = "for _ in $(seq 600); do grep -qs 'Go on' said && break; sleep 0.1; done";
        let upload = format!("printf {content} | aws s3 cp --quiet - s3://album/k");
        let ask = format!("{settings} script -qfc '{binary} {words} --prefix s3://album/' said");
        let said = run_s3_client(&site, &format!("rm -f said; ({wait}; {upload}; echo y) | {ask}"));
        s3.assert_serves("/album/k", content);
        said
    };
    assert!(upload_while_asked("rm", "newer").contains("no version id go to the trash"));
    s3.call("DELETE", "/album/k").expect(204);
    assert!(upload_while_asked("rm --purge", "newest").contains("1 could not be deleted"));
}
