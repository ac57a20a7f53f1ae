//! Which file system a folder is on.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::LazyLock;

use crate::model::ids::random_u64;

/// The same for every process and container on one kernel. Elsewhere, only for this process.
static BOOT: LazyLock<String> = LazyLock::new(|| {
    let id = fs::read_to_string("/proc/sys/kernel/random/boot_id");
    id.map_or_else(|_| random_u64().to_string(), |id| id.trim().to_owned())
});

/// Blocks.
pub fn device_of(folder: &Path) -> Option<String> {
    let folder = folder.canonicalize().ok()?;
    let mounts = fs::read_to_string("/proc/self/mountinfo").unwrap_or_default();
    let device = match device_in(&mounts, &folder) {
        Some(device) => device.to_owned(),
        None => folder.metadata().ok()?.dev().to_string(),
    };
    Some(format!("{} {device}", *BOOT))
}

/// The table of mounts gives one device to all the subvolumes of btrfs, where `stat` gives several.
fn device_in<'a>(mounts: &'a str, folder: &Path) -> Option<&'a str> {
    let above = mounts.lines().filter_map(|line| {
        let mut fields = line.split(' ');
        let device = fields.nth(2)?;
        let point = unescaped(fields.nth(1)?);
        folder.starts_with(&point).then_some((point.len(), device))
    });
    // Of mounts at one point, the last covers the others.
    above.max_by_key(|&(depth, _)| depth).map(|(_, device)| device)
}

pub(super) fn unescaped(point: &str) -> String {
    let escapes = [(r"\040", " "), (r"\011", "\t"), (r"\012", "\n"), (r"\134", r"\")];
    escapes.iter().fold(point.to_owned(), |text, (escape, plain)| text.replace(escape, plain))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_is_on_the_nearest_mount_above_it() {
        let mounts = "1 0 8:1 / / rw\n2 1 8:2 / /mnt/a\\040b rw\n3 2 8:3 / /mnt/a\\040b rw\n";
        assert_eq!(device_in(mounts, Path::new("/mnt/a b/data")), Some("8:3"));
        assert_eq!(device_in(mounts, Path::new("/mnt/a bc")), Some("8:1"));
    }
}
