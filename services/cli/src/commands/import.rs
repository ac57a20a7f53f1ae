//! `hayloft import`: a folder of files, each under its path as a key.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use futures_util::StreamExt;
use hayloft_client::{Client, Code, Cookie, Error, Key, Photo, Target, UploadOptions};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::layout::{DRAFT_MANIFEST_NAME, Exported, MANIFEST_NAME};
use super::photos::{Front, open};
use crate::output::{Format, progress_bar};

const TRIES_MAX: u32 = 5;
const SAMPLES_MAX: usize = 32;
/// Past this many in a row it is the server that is wrong, and not the files.
const FAILURES_IN_A_ROW_MAX: u64 = 50;

#[derive(clap::Args)]
pub struct Import {
    /// A folder of files, or one that `export` wrote
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Put this before each key
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    prefix: String,
    /// Gets each file's key, cookie and address. Files that it lists are not sent again
    #[arg(long, value_name = "FILE", default_value = "hayloft-import.jsonl")]
    manifest: PathBuf,
    /// Render and store these sizes with each photo, or all
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    sizes: Vec<String>,
    /// Uploads at once
    #[arg(long, value_name = "N", default_value = "16", value_parser = clap::value_parser!(u8).range(1..))]
    jobs: u8,
    #[command(flatten)]
    front: Front,
    #[command(flatten)]
    format: Format,
}

/// A file as it was when it was read, and where it was to go.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct Origin {
    file: PathBuf,
    bytes: u64,
    modified: (i64, i64),
    key: Option<Key>,
    server: String,
}

#[derive(Serialize, Deserialize)]
struct Imported {
    #[serde(flatten)]
    origin: Origin,
    cookie: Cookie,
    address: String,
    url: String,
}

#[derive(Default, Serialize)]
struct Totals {
    imported: u64,
    unchanged: u64,
    skipped: u64,
    failed: u64,
}

/// A line that is not valid, as a crash can leave the last one, is `None`.
fn read_lines<T: DeserializeOwned>(path: &Path) -> Result<Vec<Option<T>>> {
    let Some(file) = path.exists().then(|| File::open(path)).transpose()? else {
        return Ok(Vec::new());
    };
    let lines = BufReader::new(file).split(b'\n').collect::<Result<Vec<_>, _>>()?;
    let lines =
        lines.iter().map(|line| line.strip_prefix(b"\xef\xbb\xbf").unwrap_or(line).trim_ascii());
    Ok(lines
        .filter(|line| !line.is_empty())
        .map(|line| serde_json::from_slice(line).ok())
        .collect())
}

impl Import {
    fn origin(
        &self,
        root: &Path,
        path: &Path,
        exported: &HashMap<String, Exported>,
    ) -> Result<(Origin, Exported)> {
        let found = fs::metadata(path)?;
        ensure!(found.is_file(), "it is not an ordinary file");
        let name = path
            .to_str()
            .and(path.strip_prefix(root)?.to_str())
            .context("its name is not UTF-8")?;
        let known = exported.get(name);
        let key = known.map_or(Some(name), |known| known.key.as_ref().map(Key::as_str));
        let key = key.map(|key| format!("{}{key}", self.prefix).parse()).transpose()?;
        let (file, modified, server) =
            (path.to_owned(), (found.mtime(), found.mtime_nsec()), self.front.url.clone());
        Ok((
            Origin { file, bytes: found.len(), modified, key, server },
            known.cloned().unwrap_or_default(),
        ))
    }

    /// What the manifest lists, unless the server has none of a sample of it, as after a trial run.
    async fn done(&self, client: &Client) -> Result<HashSet<Origin>> {
        let mut listed: Vec<Imported> = read_lines(&self.manifest)?.into_iter().flatten().collect();
        listed.retain(|it| it.origin.server == self.front.url);
        for sample in listed.iter().rev().step_by(listed.len() / SAMPLES_MAX + 1) {
            match client.get(&Target::Address(sample.address.parse()?)).await {
                Err(error) if error.code() == Some(Code::NotFound) => {}
                found => {
                    return Ok(found.map(|_| listed.into_iter().map(|it| it.origin).collect())?);
                }
            }
        }
        Ok(HashSet::new())
    }

    /// What is still to be sent.
    fn survey(
        &self,
        done: &HashSet<Origin>,
        totals: &mut Totals,
    ) -> Result<Vec<(Origin, Exported)>> {
        let root = self.folder.canonicalize()?;
        ensure!(root.is_dir(), "it is not a folder");
        let is_draft = |entry: fs::DirEntry| {
            entry.file_name().to_string_lossy().starts_with(DRAFT_MANIFEST_NAME)
        };
        ensure!(
            !fs::read_dir(&root)?.flatten().any(is_draft),
            "it is an export that was broken off"
        );
        let exported: Option<Vec<Exported>> =
            read_lines(&root.join(MANIFEST_NAME))?.into_iter().collect();
        let exported = exported.with_context(|| format!("its {MANIFEST_NAME} is damaged"))?;
        let exported: HashMap<String, Exported> =
            exported.into_iter().map(|it| (it.file.clone(), it)).collect();
        for missing in exported.keys().filter(|file| !root.join(file).exists()) {
            totals.failed += 1;
            eprintln!("the export lacks {missing:?}");
        }
        let manifests =
            [root.join(MANIFEST_NAME), self.manifest.canonicalize().unwrap_or_default()];

        let mut files = Vec::new();
        for entry in walkdir::WalkDir::new(&root).sort_by_file_name() {
            let outcome = match entry {
                Ok(entry)
                    if entry.file_type().is_dir()
                        || manifests.iter().any(|it| it == entry.path()) =>
                {
                    continue;
                }
                Ok(entry) => self
                    .origin(&root, entry.path(), &exported)
                    .with_context(|| format!("{:?}", entry.path())),
                Err(error) => {
                    totals.failed += 1;
                    eprintln!("cannot import a folder: {error}");
                    continue;
                }
            };
            match outcome {
                Ok((origin, _)) if done.contains(&origin) => totals.unchanged += 1,
                Ok(file) => files.push(file),
                Err(error) => {
                    totals.skipped += 1;
                    eprintln!("skipping {error:#}");
                }
            }
        }
        Ok(files)
    }

    /// `None` for a photo that has expired since it was exported.
    async fn upload(
        &self,
        client: &Client,
        origin: &Origin,
        known: Exported,
    ) -> Result<Option<Photo>> {
        let mut options = UploadOptions::default();
        let expires = known.expires.as_deref().map(humantime::parse_rfc3339).transpose()?;
        options.time_to_live =
            expires.map(|expires| expires.duration_since(SystemTime::now()).unwrap_or_default());
        if options.time_to_live.is_some_and(|time| time.as_secs() == 0) {
            return Ok(None);
        }
        (options.cookie, options.file_name) = (known.cookie, known.file_name);
        options.content_type = Some(known.content_type).filter(|it| !it.is_empty());
        options.headers = known
            .headers
            .into_iter()
            .map(|(name, value)| (name, value.chars().map(|it| it as u8).collect()))
            .collect();
        options.sizes = [known.sizes, self.sizes.clone()].concat();
        for tries in 1.. {
            let outcome = match (&origin.key, open(&origin.file).await?) {
                (Some(key), body) => client.put(key, body, &options).await,
                (None, body) => client.post(body, &options).await,
            };
            match outcome {
                Err(Error::Refused { status: 429 | 503, .. }) if tries < TRIES_MAX => {
                    tokio::time::sleep(Duration::from_secs(1)).await
                }
                outcome => return Ok(Some(outcome?)),
            }
        }
        Ok(None)
    }

    pub async fn run(self) -> Result<()> {
        let (client, mut totals) = (self.front.client()?, Totals::default());
        let files = self
            .survey(&self.done(&client).await?, &mut totals)
            .with_context(|| format!("cannot import {}", self.folder.display()))?;
        client.list(&self.prefix, None).await?;
        let manifest = File::options().append(true).create(true).mode(0o600).open(&self.manifest);
        let mut manifest =
            manifest.with_context(|| format!("cannot write {}", self.manifest.display()))?;
        if fs::read(&self.manifest)?.last().is_some_and(|&last| last != b'\n') {
            writeln!(manifest)?;
        }

        let (bar, mut failures_in_a_row) =
            (progress_bar(files.iter().map(|(origin, _)| origin.bytes).sum()), 0);
        let upload = async |(origin, known)| (self.upload(&client, &origin, known).await, origin);
        let mut uploads = std::pin::pin!(
            futures_util::stream::iter(files).map(upload).buffer_unordered(self.jobs.into())
        );
        while let Some((outcome, origin)) = uploads.next().await {
            bar.inc(origin.bytes);
            failures_in_a_row = if outcome.is_err() { failures_in_a_row + 1 } else { 0 };
            match outcome {
                Ok(Some(Photo { cookie, address, url, .. })) => {
                    totals.imported += 1;
                    manifest.write_all(
                        (serde_json::to_string(&Imported { origin, cookie, address, url })? + "\n")
                            .as_bytes(),
                    )?;
                }
                Ok(None) => totals.skipped += 1,
                Err(error) => {
                    totals.failed += 1;
                    bar.suspend(|| eprintln!("cannot import {:?}: {error:#}", origin.file));
                    ensure!(
                        failures_in_a_row < FAILURES_IN_A_ROW_MAX,
                        "giving up; run this again to go on"
                    );
                }
            }
        }
        manifest.sync_all()?;
        drop(bar);
        self.format.show(&totals, |Totals { imported, unchanged, skipped, .. }| {
            format!("Imported {imported} file(s); {unchanged} were there already, and {skipped} skipped. {} lists them", self.manifest.display())
        })?;
        ensure!(
            totals.failed == 0,
            "{} file(s) failed; run this again to try those",
            totals.failed
        );
        Ok(())
    }
}
