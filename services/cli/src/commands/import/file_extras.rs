//! Finding what a folder has beside the names and the bytes of its files.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use walkdir::DirEntry;

use super::not_kept::NotKept;

pub const ALWAYS: &str = "the files' dates, owners and permissions";
pub const ALWAYS_OF_EXPORTS: &str = "the photos' old addresses, and the dates of their uploads";

/// The longest list of names that Linux gives.
const ATTRIBUTE_NAMES_BYTES_MAX: usize = 64 << 10;

pub fn note(root: &Path, entry: &DirEntry, not_kept: &mut NotKept) {
    let path = entry.path();
    let Ok(found) = path.metadata() else { return };
    let name = || path.strip_prefix(root).unwrap_or(path).to_string_lossy().into_owned();
    if entry.depth() == 0 {
        return;
    }
    if entry.path_is_symlink() && (found.is_file() || entry.file_type().is_dir()) {
        not_kept.add("symbolic links, each stored as a copy of what it leads to", name());
    } else if entry.path_is_symlink() {
        not_kept.add("symbolic links that are not followed", name());
    } else if found.is_file() && found.nlink() > 1 {
        not_kept.add("hard links, each stored as a copy", name());
    }
    if entry.file_type().is_dir() && path.read_dir().is_ok_and(|mut it| it.next().is_none()) {
        not_kept.add("empty folders", name());
    }
    if has_attributes(path) {
        not_kept.add("extended attributes and ACLs", name());
    }
}

/// The labels that a security module gives to every file are no part of a photo.
fn has_attributes(path: &Path) -> bool {
    let Ok(bytes @ 1..) = rustix::fs::listxattr(path, &mut [0u8; 0][..]) else { return false };
    let mut names = vec![0u8; bytes.min(ATTRIBUTE_NAMES_BYTES_MAX)];
    let bytes = rustix::fs::listxattr(path, &mut names[..]).unwrap_or(0);
    let mut names = names[..bytes].split(|&byte| byte == 0);
    names.any(|name| !name.is_empty() && !name.starts_with(b"security."))
}
