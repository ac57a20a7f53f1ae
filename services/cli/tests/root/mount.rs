//! A real file system on a loop device.

use std::path::{Path, PathBuf};
use std::process::Command;

pub struct Mount {
    pub path: PathBuf,
    image: PathBuf,
    _folder: tempfile::TempDir,
}

#[track_caller]
fn run(program: &str, flags: &[&str], paths: &[&Path]) {
    let output = Command::new(program).args(flags).args(paths).output().expect(program);
    assert!(output.status.success(), "{program}: {output:?}");
}

impl Mount {
    pub fn new(kind: &str, bytes: u64) -> Self {
        let folder = tempfile::tempdir_in("/var/tmp").unwrap();
        let image = folder.path().join("image");
        let path = folder.path().join("mounted");
        std::fs::File::create(&image).unwrap().set_len(bytes).unwrap();
        std::fs::create_dir(&path).unwrap();
        // ext4 keeps blocks back for root, which would hide a disk that is really full.
        let flags: &[&str] = if kind == "ext4" { &["-q", "-m0"] } else { &["-q"] };
        run(&format!("mkfs.{kind}"), flags, &[&image]);
        run("mount", &["-o", "loop"], &[&image, &path]);
        Self { path, image, _folder: folder }
    }

    /// Stops the file system without flushing its log. All that was not synced is lost.
    pub fn cut_power(&self) {
        run("xfs_io", &["-x", "-c", "shutdown"], &[&self.path]);
    }

    pub fn make_read_only(&self) {
        run("mount", &["-o", "remount,ro"], &[&self.path]);
    }

    pub fn unmount(&self) {
        run("umount", &[], &[&self.path]);
    }

    pub fn mount(&self) {
        run("mount", &["-o", "loop"], &[&self.image, &self.path]);
    }

    pub fn remount(&self) {
        self.unmount();
        self.mount();
    }

    /// Every write hangs until the result is dropped.
    pub fn freeze(&self) -> Frozen<'_> {
        run("fsfreeze", &["--freeze"], &[&self.path]);
        Frozen(self)
    }
}

pub struct Frozen<'a>(&'a Mount);

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        let _ = Command::new("fsfreeze").arg("--unfreeze").arg(&self.0.path).status();
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.path).status();
    }
}
