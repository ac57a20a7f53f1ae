//! Refuses a URL wherever a command takes a path. It would name a folder here, such as `s3:`, and a
//! backup that was meant for another machine would seem to have worked.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::ArgMatches;

/// Those that backup programs write with no slashes after the colon.
const BARE_SCHEMES: [&str; 10] =
    ["azure", "b2", "file", "gs", "http", "https", "rclone", "rest", "s3", "sftp"];

/// Goes through every path of the command, whether from a flag, a variable or the settings.
pub fn check(matches: &ArgMatches) -> Result<()> {
    check_command("", matches)
}

fn check_command(name: &str, matches: &ArgMatches) -> Result<()> {
    for id in matches.ids().map(clap::Id::as_str) {
        for path in matches.try_get_many::<PathBuf>(id).into_iter().flatten().flatten() {
            let is_bucket_to_import =
                (name, id) == ("import", "source") && path.to_string_lossy().starts_with("s3://");
            if !is_bucket_to_import {
                check_path(path)?;
            }
        }
    }
    if let Ok(Some(database)) = matches.try_get_one::<String>("metadata")
        && let Some(("redb" | "sled", folder)) = database.split_once(':')
    {
        check_path(folder.as_ref())?;
    }
    matches.subcommand().map_or(Ok(()), |(name, matches)| check_command(name, matches))
}

fn check_path(path: &Path) -> Result<()> {
    let text = path.to_string_lossy();
    ensure!(
        !is_remote(&text) || path.is_file(),
        "{text:?} names a place elsewhere, and this takes a file or folder of this machine; mount \
         that place, or write ./ before a path that only looks like one"
    );
    Ok(())
}

/// A URL, or a place as scp, rsync and rclone write it.
fn is_remote(text: &str) -> bool {
    let first_name = text.trim_start().split('/').next().unwrap_or_default();
    let Some((before, after)) = first_name.split_once(':') else { return false };
    after.is_empty()
        || before.contains('@')
        || BARE_SCHEMES.iter().any(|scheme| scheme.eq_ignore_ascii_case(before))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_colon_alone_makes_no_url() {
        for remote in ["s3://a/b", "S3:a", "smb://a", "s3:/a", "nas:/a", "nas:", "me@nas:a"] {
            assert!(is_remote(remote), "{remote}");
        }
        for local in ["a", "-", "./s3://a", "/mnt/a:/b", "2024-01-01T10:00/a", "a/b://c"] {
            assert!(!is_remote(local), "{local}");
        }
    }
}
