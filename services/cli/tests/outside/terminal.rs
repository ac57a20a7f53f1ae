//! What the commands do differently on a terminal.

use crate::harness::{Layout, SECRET, Site, run_s3_client};

#[test]
fn ls_shows_folders_and_rm_asks() {
    let site = Site::start(Layout::Serve, &[]);
    ["a/1", "a/2", "b"]
        .iter()
        .for_each(|key| drop(site.front.put(&format!("/photos/{key}"), b"x")));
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
