//! Importing a folder of files, each under its path as a key.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, TryStreamExt};
use hayloft_client::{Client, Code, Cookie, Key, Photo, Target};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::conflicts::{Held, Keys, OnConflict, ask};
use super::file_extras;
use super::not_kept::NotKept;
use super::options::Import;
use super::totals::Totals;
use super::transfer::{Outcome, Transfer};
use crate::commands::layout::{DRAFT_MANIFEST_NAME, Exported, MANIFEST_NAME};
use crate::commands::patience::patiently;
use crate::output::printable;
use crate::output::{progress_bar, spinner};

const SAMPLES_MAX: usize = 32;
/// Past this many in a row it is the server that is wrong, and not the files.
const FAILURES_IN_A_ROW_MAX: u64 = 50;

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

/// A file that is still to be sent.
struct Pending {
    origin: Origin,
    known: Exported,
    held: Held,
}

#[derive(Default)]
struct Survey {
    pending: Vec<Pending>,
    /// By the manifest, in an earlier run.
    sent: Vec<Origin>,
}

/// The entries of an export's manifest by file, or none if the folder is no export.
fn read_export(root: &Path, totals: &mut Totals) -> Result<HashMap<String, Exported>> {
    let is_draft =
        |entry: fs::DirEntry| entry.file_name().to_string_lossy().starts_with(DRAFT_MANIFEST_NAME);
    ensure!(!fs::read_dir(root)?.flatten().any(is_draft), "it is an export that was broken off");
    let exported: Option<Vec<Exported>> =
        read_lines(&root.join(MANIFEST_NAME))?.into_iter().collect();
    let mut exported = exported.with_context(|| format!("its {MANIFEST_NAME} is damaged"))?;
    let mut has = |file: &str| {
        let is_below = Path::new(file).components().all(|it| matches!(it, Component::Normal(_)));
        let is_there = is_below && root.join(file).exists();
        if !is_there {
            totals.failed += 1;
            eprintln!("the export lacks {file:?}");
        }
        is_there
    };
    for entry in &mut exported {
        has(&entry.file);
        entry.size_files.retain(|size| has(&size.file));
    }
    Ok(exported.into_iter().map(|it| (it.file.clone(), it)).collect())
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
        ensure!(!found.is_dir(), "it is a link to a folder; give --follow-links to go in");
        ensure!(found.is_file(), "it is not an ordinary file");
        let name = path
            .to_str()
            .and(path.strip_prefix(root)?.to_str())
            .context("its name is not UTF-8")?;
        let known = exported.get(name);
        ensure!(
            known.is_none_or(|it| it.object.is_none()),
            "it is an object of an S3 bucket; put it back with an S3 client"
        );
        let key = known.map_or(Some(name), |known| known.key.as_ref().map(Key::as_str));
        let key = key.map(|key| format!("{}{key}", self.prefix).parse()).transpose()?;
        let file = path.to_owned();
        let modified = (found.mtime(), found.mtime_nsec());
        let server = self.front.url.clone();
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

    fn survey(&self, root: &Path, done: &HashSet<Origin>, totals: &mut Totals) -> Result<Survey> {
        ensure!(root.is_dir(), "it is not a folder");
        let exported = read_export(root, totals)?;
        let sizes = exported.values().flat_map(|it| &it.size_files).map(|it| root.join(&it.file));
        let manifests =
            [root.join(MANIFEST_NAME), self.manifest.canonicalize().unwrap_or_default()];
        let not_photos: HashSet<PathBuf> = sizes.chain(manifests).collect();

        let mut survey = Survey::default();
        let walk = walkdir::WalkDir::new(root)
            .follow_links(self.follow_links)
            .sort_by_file_name()
            .into_iter();
        let is_wanted = |entry: &walkdir::DirEntry| {
            let name = entry.path().strip_prefix(root).unwrap_or(entry.path()).to_string_lossy();
            let key = exported.get(&*name).and_then(|it| it.key.as_ref());
            !self.excludes(key.map_or(&name, Key::as_str))
        };
        for entry in walk.filter_entry(is_wanted) {
            if let Ok(entry) = &entry {
                file_extras::note(root, entry, &mut totals.not_kept);
                let name = entry.path().strip_prefix(root).unwrap_or(entry.path());
                if let Some(known) = exported.get(&*name.to_string_lossy()) {
                    totals.add_what_stays_behind(known);
                }
            }
            let outcome = match entry {
                Ok(entry) if entry.file_type().is_dir() || not_photos.contains(entry.path()) => {
                    continue;
                }
                Ok(entry) => self
                    .origin(root, entry.path(), &exported)
                    .with_context(|| format!("{:?}", entry.path())),
                Err(error) if error.loop_ancestor().is_some() => Err(anyhow::anyhow!(
                    "{:?}: it leads back to a folder above it",
                    error.path().unwrap_or(root)
                )),
                Err(error) => {
                    totals.failed += 1;
                    eprintln!("cannot import a folder: {}", printable(&error.to_string()));
                    continue;
                }
            };
            match outcome {
                Ok((origin, _)) if done.contains(&origin) => survey.sent.push(origin),
                Ok((origin, known)) => {
                    survey.pending.push(Pending { origin, known, held: Held::Nothing })
                }
                Err(error) => {
                    totals.skipped += 1;
                    eprintln!("skipping {error:#}");
                }
            }
        }
        Ok(survey)
    }

    /// The manifest says what was sent, and not what is still there.
    async fn count_sent(
        &self,
        client: &Client,
        sent: &[Origin],
        totals: &mut Totals,
    ) -> Result<()> {
        let keys = Keys::under(client, &self.prefix).await?;
        let look = async |origin: &Origin| match &origin.key {
            Some(key) => anyhow::Ok(keys.find(key).await?.is_some()),
            None => Ok(true),
        };
        let looks = futures_util::stream::iter(sent).map(look).buffered(self.jobs.into());
        for (origin, is_there) in sent.iter().zip(looks.try_collect::<Vec<_>>().await?) {
            if is_there {
                totals.unchanged += 1;
            } else {
                totals.skipped += 1;
                let kind = "files that were sent before and have been deleted here, which a new --manifest sends again";
                totals.not_kept.add(kind, origin.file.to_string_lossy());
            }
        }
        Ok(())
    }

    /// Finds out what each key holds, before anything is changed.
    async fn compare(&self, client: &Client, files: &mut [Pending]) -> Result<()> {
        let keys = Keys::under(client, &self.prefix).await?;
        let _spinner = spinner("comparing");
        let compare = async |Pending { origin, known, held }: &mut Pending| {
            let Some(key) = &origin.key else { return Ok(()) };
            let photo = keys.find(key).await?;
            *held = Held::compare(client, photo, &origin.file, known.cookie).await;
            Ok(())
        };
        futures_util::stream::iter(files)
            .map(compare)
            .buffer_unordered(self.jobs.into())
            .try_collect()
            .await
    }

    async fn renderable(&self, client: &Client, files: &[Pending]) -> Result<HashSet<String>> {
        let mut asked = HashSet::new();
        let mut renderable = HashSet::new();
        for Pending { origin, known, .. } in files {
            for name in known.sizes.iter().filter(|&name| asked.insert(name)) {
                let key = origin.key.clone().map_or_else(|| "any".parse(), Ok)?;
                if patiently(async || Ok(client.renders(name, &key).await?)).await? {
                    renderable.insert(name.clone());
                }
            }
        }
        Ok(renderable)
    }

    pub(super) async fn import_folder(&self, folder: &Path, not_kept: NotKept) -> Result<()> {
        let client = self.front.client()?;
        let mut totals = Totals { not_kept, ..Totals::default() };
        let cannot_import = || format!("cannot import {}", self.source.display());
        let root = folder.canonicalize().with_context(cannot_import)?;
        let done = self.done(&client).await?;
        let Survey { pending: mut files, sent } =
            self.survey(&root, &done, &mut totals).with_context(cannot_import)?;
        self.count_sent(&client, &sent, &mut totals).await?;
        self.compare(&client, &mut files).await?;
        totals.not_kept.report(match root.join(MANIFEST_NAME).exists() {
            true => file_extras::ALWAYS_OF_EXPORTS,
            false => file_extras::ALWAYS,
        });
        for file in files.iter().filter(|file| file.held.is_conflict()) {
            totals.add_conflict(file.origin.key.as_ref(), &file.origin.file);
        }
        let on_conflict = match self.on_conflict {
            None if totals.conflicts > 0 && !self.dry_run => ask(totals.conflicts)?,
            given => given,
        };
        let renderable = self.renderable(&client, &files).await?;
        let transfer =
            Transfer { client: &client, root, on_conflict, sizes: &self.sizes, renderable };

        let is_refused = on_conflict == Some(OnConflict::Fail) && totals.conflicts > 0;
        if is_refused {
            totals.failed += totals.conflicts;
        } else if self.dry_run {
            for file in &files {
                predict(&transfer, file, &mut totals);
            }
        } else {
            self.send(&transfer, files, &mut totals).await?;
        }
        self.format.show(&totals, |totals| self.describe(totals, on_conflict))?;
        let Totals { failed, conflicts, .. } = totals;
        ensure!(!is_refused, "{conflicts} key(s) hold a different photo, so nothing was imported");
        ensure!(failed == 0 || !self.dry_run, "{failed} file(s) would fail");
        ensure!(failed == 0, "{failed} file(s) failed; run this again to try those");
        Ok(())
    }

    fn describe(&self, totals: &Totals, on_conflict: Option<OnConflict>) -> String {
        let Totals { imported, unchanged, skipped, conflicts, sizes_left_out, .. } = totals;
        let counts =
            format!("{imported} file(s); {unchanged} were there already, and {skipped} skipped");
        let mut text = if self.dry_run {
            format!("Would import {counts}. Nothing was changed")
        } else {
            format!("Imported {counts}. {} lists them", self.manifest.display())
        };
        if *conflicts > 0 {
            text += &format!("\n{conflicts} conflict(s): keys that held a different photo");
            if matches!(on_conflict, None | Some(OnConflict::Replace)) {
                text += ". What is replaced goes to the trash";
            }
        }
        if *sizes_left_out > 0 {
            text += &format!("\n{sizes_left_out} stored size(s) left out");
        }
        text
    }

    async fn send(
        &self,
        transfer: &Transfer<'_>,
        files: Vec<Pending>,
        totals: &mut Totals,
    ) -> Result<()> {
        let manifest = File::options().append(true).create(true).mode(0o600).open(&self.manifest);
        let mut manifest =
            manifest.with_context(|| format!("cannot write {}", self.manifest.display()))?;
        if fs::read(&self.manifest)?.last().is_some_and(|&last| last != b'\n') {
            writeln!(manifest)?;
        }

        let bar = progress_bar(files.iter().map(|file| file.origin.bytes).sum());
        let mut failures_in_a_row = 0;
        let upload = async |mut file: Pending| {
            let Pending { origin, known, held } = &mut file;
            let was_conflict = held.is_conflict();
            let outcome = transfer.send(&origin.file, origin.key.as_ref(), known, held).await;
            (outcome, held.is_conflict() && !was_conflict, file)
        };
        let mut uploads = std::pin::pin!(
            futures_util::stream::iter(files).map(upload).buffer_unordered(self.jobs.into())
        );
        while let Some((outcome, is_new_conflict, file)) = uploads.next().await {
            bar.inc(file.origin.bytes);
            failures_in_a_row = if outcome.is_err() { failures_in_a_row + 1 } else { 0 };
            if is_new_conflict {
                bar.suspend(|| totals.add_conflict(file.origin.key.as_ref(), &file.origin.file));
            }
            let Photo { cookie, address, url, .. } = match outcome {
                Ok(Outcome::Stored(photo)) => {
                    totals.imported += 1;
                    if !file.known.sizes.is_empty() {
                        bar.suspend(|| {
                            totals.add_sizes_left_out(&file.origin.file, &file.known, |it| {
                                photo.sizes.contains_key(it)
                            })
                        });
                    }
                    photo
                }
                Ok(Outcome::Unchanged(photo)) => {
                    totals.unchanged += 1;
                    photo
                }
                Ok(Outcome::Skipped) => {
                    totals.skipped += 1;
                    continue;
                }
                Err(error) => {
                    totals.failed += 1;
                    bar.suspend(|| eprintln!("cannot import {:?}: {error:#}", file.origin.file));
                    ensure!(
                        failures_in_a_row < FAILURES_IN_A_ROW_MAX,
                        "giving up; run this again to go on"
                    );
                    continue;
                }
            };
            let line =
                serde_json::to_string(&Imported { origin: file.origin, cookie, address, url })?;
            manifest.write_all((line + "\n").as_bytes())?;
        }
        Ok(manifest.sync_all()?)
    }
}

/// Counts a file as it would be counted if it were sent.
fn predict(transfer: &Transfer, file: &Pending, totals: &mut Totals) {
    let Pending { known, held, .. } = file;
    let changes_cookie = held.photo().zip(known.cookie).is_some_and(|(it, ours)| it.cookie != ours);
    match transfer.verdict(known, held) {
        Ok(Some(Outcome::Unchanged(_))) => totals.unchanged += 1,
        Ok(Some(_)) => totals.skipped += 1,
        Ok(None) if !changes_cookie || transfer.on_conflict.is_some() => {
            totals.imported += 1;
            totals.add_sizes_left_out(&file.origin.file, known, |name| {
                transfer.renderable.contains(name)
                    || known.size_files.iter().any(|it| it.name == *name)
            });
        }
        _ => totals.failed += 1,
    }
}
