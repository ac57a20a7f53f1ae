//! The disks that the machine is meant to have. A folder beneath one that is late looks new and empty.

use std::path::{Path, PathBuf};

use super::devices::unescaped;
use super::files;

const FSTAB: &str = "/etc/fstab";
const MOUNTED: &str = "/proc/self/mountinfo";

fn text_of(path: &str) -> String {
    String::from_utf8_lossy(&files().read(Path::new(path)).unwrap_or_default()).into_owned()
}

/// That field of each line, where it is a path.
fn paths_in(table: &str, field: usize) -> impl Iterator<Item = PathBuf> {
    let lines = table.lines().filter(|line| !line.trim_start().starts_with('#'));
    let fields = lines.filter_map(move |line| line.split_ascii_whitespace().nth(field));
    fields.map(|text| PathBuf::from(unescaped(text))).filter(|path| path.is_absolute())
}

/// With the links followed, as far as it exists.
fn resolved(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or(path.to_owned());
    let resolve =
        |top: &Path| Some(files().canonical(top).ok()?.join(path.strip_prefix(top).ok()?));
    path.ancestors().find_map(resolve).unwrap_or(path.clone())
}

/// A bind mount can be on the device of its parent, and shows only in the kernel's table.
fn is_mounted(point: &Path) -> bool {
    let device = |path: &Path| files().status(path).ok().map(|it| it.device);
    let Some(parent) = point.parent() else { return true };
    device(point).is_some() && device(point) != device(parent)
        || paths_in(&text_of(MOUNTED), 4).any(|mounted| mounted == point)
}

/// An entry of `fstab` that the folder is beneath, and at which nothing is mounted.
pub fn unmounted_point_above(folder: &Path) -> Option<PathBuf> {
    let folder = resolved(folder);
    // The other entries are not looked at, since their disks may hang.
    let is_above = |point: &PathBuf| folder.starts_with(point);
    paths_in(&text_of(FSTAB), 1).filter(is_above).find(|point| !is_mounted(point))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_mount_points_are_taken_from_a_table() {
        let table = " # /dev/a /old ext4\nUUID=1\t/mnt/my\\040disk/ ext4 nofail 0 2\r\n\n\
            /swapfile none swap sw\nbroken\n";
        assert_eq!(Vec::from_iter(paths_in(table, 1)), [Path::new("/mnt/my disk")]);
    }
}
