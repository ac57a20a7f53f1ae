//! What `hayloft import` is told.

use std::path::PathBuf;

use globset::{GlobBuilder, GlobMatcher};

use super::conflicts::OnConflict;
use crate::commands::front::Front;
use crate::output::Format;

#[derive(clap::Args)]
pub struct Import {
    /// A folder, an archive that `export` wrote, s3://BUCKET[/PREFIX], or s3:// for every bucket
    pub(super) source: PathBuf,
    /// Put this before each key
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    pub(super) prefix: String,
    /// Gets each file's key, cookie and address. Files that it lists are not sent again
    #[arg(long, value_name = "FILE", default_value = "hayloft-import.jsonl")]
    pub(super) manifest: PathBuf,
    /// Render and store these sizes with each photo, or all
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    pub(super) sizes: Vec<String>,
    /// If a key holds a different photo. Left out, it asks on a terminal, and otherwise replaces
    #[arg(long, value_name = "ACTION")]
    pub(super) on_conflict: Option<OnConflict>,
    /// Leave out what matches, such as '*.xmp', '.*' or 'raw/**'. Give it once for each pattern
    #[arg(long, value_name = "PATTERN", value_parser = pattern)]
    exclude: Vec<GlobMatcher>,
    /// Go into the folders that symbolic links lead to
    #[arg(long)]
    pub(super) follow_links: bool,
    /// The S3 server to copy from [default: AWS_ENDPOINT_URL]. Its key is in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY
    #[arg(long, value_name = "URL")]
    pub(super) from: Option<String>,
    /// The bucket to copy into, which is made if need be [default: the source's name]
    #[arg(long, value_name = "NAME")]
    pub(super) bucket: Option<String>,
    /// Report what would be done, and change nothing
    #[arg(long)]
    pub(super) dry_run: bool,
    /// Uploads at once
    #[arg(long, value_name = "N", default_value = "16", value_parser = clap::value_parser!(u8).range(1..))]
    pub(super) jobs: u8,
    #[command(flatten)]
    pub(super) front: Front,
    #[command(flatten)]
    pub(super) format: Format,
}

fn pattern(text: &str) -> Result<GlobMatcher, globset::Error> {
    Ok(GlobBuilder::new(text.trim_matches('/')).literal_separator(true).build()?.compile_matcher())
}

impl Import {
    /// A pattern can match the path, a folder above it, or any one name in it.
    pub(super) fn excludes(&self, path: &str) -> bool {
        let candidates = || {
            path.match_indices('/').map(|(at, _)| &path[..at]).chain([path]).chain(path.split('/'))
        };
        !path.is_empty()
            && self.exclude.iter().any(|pattern| candidates().any(|it| pattern.is_match(it)))
    }
}
