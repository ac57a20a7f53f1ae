//! The embedded metadata engines.

use crate::harness::conformance;

#[test]
fn redb_conforms() {
    let folder = tempfile::tempdir().unwrap();
    conformance::check(&format!("redb:{}", folder.path().display()));
}

#[cfg(feature = "sled")]
#[test]
fn sled_conforms_and_keeps_a_catalog_through_a_kill() {
    use crate::harness::{Layout, Site};

    let folder = tempfile::tempdir().unwrap();
    conformance::check(&format!("sled:{}/suite", folder.path().display()));
    let mut site =
        Site::start(Layout::Serve, &[&format!("--metadata=sled:{}/site", folder.path().display())]);
    let url = site.front.put("/photos/a", b"a").field("url");
    site.kill();
    site.resume();
    site.front.assert_serves(&url, b"a");
}
