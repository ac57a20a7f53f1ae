//! What a tool could do if a photo took it over.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;

use crate::harness::hayloft;

#[test]
fn a_tool_can_only_read_and_compute() {
    let folder = tempfile::tempdir().unwrap();
    let files = ["private", "input"].map(|name| folder.path().join(name));
    for file in &files {
        fs::write(file, "content").unwrap();
    }
    let changed = || {
        let about = files.each_ref().map(|file| fs::metadata(file).unwrap());
        about.map(|it| (it.ctime(), it.ctime_nsec(), it.mode(), it.len()))
    };
    let before = changed();
    let output = hayloft()
        .args(["image-worker", "/usr/bin/python3", "-c", include_str!("../../clients/confined.py")])
        .arg(&files[0])
        .stdin(File::open(&files[1]).unwrap())
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    assert_eq!(String::from_utf8_lossy(&output.stdout), "read its input\nstart a thread\n");
    assert_eq!(changed(), before);
}
