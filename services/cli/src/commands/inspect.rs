//! `hayloft volume inspect`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use hayloft_common::model::units::ByteSize;
use hayloft_common::runtime::disk::{Descriptors, OsDisk};
use hayloft_volumes::{Findings, RecordInfo, examine};

use super::fsck::problems;
use crate::output::{Format, progress_bar, say};

#[derive(clap::Args)]
pub struct Inspect {
    /// A .hay file
    file: PathBuf,
    /// List every record first. With --json, each is one line
    #[arg(long)]
    records: bool,
    #[command(flatten)]
    format: Format,
}

impl Inspect {
    pub fn run(self) -> Result<()> {
        let cannot_read = || format!("cannot read {}", self.file.display());
        let path = self.file.canonicalize().with_context(cannot_read)?;
        let name = path.file_name().and_then(|name| name.to_str()).filter(|_| path.is_file());
        let name = name.context("it is not a file").with_context(cannot_read)?;
        let disk = OsDisk::new(&path.with_file_name(""), Descriptors::new(4)).read_only();

        let bar = progress_bar(path.metadata()?.len());
        let mut printed = Ok(());
        let mut print = |record: RecordInfo| {
            if printed.is_ok() {
                bar.finish_and_clear();
                printed = self.print(&record);
            }
        };
        let visit = self.records.then_some(&mut print as _);
        let findings = examine(&disk, name, |bytes| bar.set_position(bytes), visit);
        bar.finish_and_clear();
        printed?;
        self.format.show(&findings.with_context(cannot_read)?, describe)
    }

    fn print(&self, record: &RecordInfo) -> Result<()> {
        if self.format.json {
            return say(&serde_json::to_string(record)?);
        }
        let RecordInfo { extent, kind, state, needle, key, content_type } = record;
        let needle = needle.map(|(id, alternate)| format!("{id}/{}", alternate.0));
        let key = key.as_ref().map(|key| format!("{key:?}"));
        let about: Vec<String> =
            [needle, content_type.clone(), key].into_iter().flatten().collect();
        let offset = extent.offset;
        let bytes = extent.bytes;
        say(format!("{offset:>12} {bytes:>9}  {kind:<8}{state:<13}{}", about.join("  ")).trim_end())
    }
}

fn describe(findings: &Findings) -> String {
    let Findings { volume, owner, generation, membership, usage, .. } = findings;
    let [bytes, garbage, capacity] =
        [usage.bytes, usage.garbage_bytes, membership.capacity_bytes].map(ByteSize);
    let mark = if membership.read_only { ", read-only" } else { "" };
    let replicas = membership.replicas.iter().map(|it| format!("{} ({:?})", it.node, it.state));
    let mut lines = vec![
        format!("Volume    {volume}, generation {generation}, epoch {}{mark}", usage.epoch.0),
        format!("Owner     Store {} of cluster {}", owner.node, owner.cluster),
        format!("Replicas  {}", replicas.collect::<Vec<_>>().join(", ")),
        format!("Needles   {}, with ids up to {}", usage.needles, usage.highest_id),
        format!("Size      {bytes} of {capacity}, of which {garbage} is garbage"),
        format!("Digest    {}", findings.digest),
        format!("Index     {}", if findings.has_index_file { "in its file" } else { "by a scan" }),
    ];
    let stripes = Vec::from_iter(findings.stripes.iter().map(ToString::to_string)).join(", ");
    lines.extend(findings.sealed_bytes.map(|bytes| match () {
    _ if findings.is_witness => "Witness   it has the index and the deletes of a striped volume, and none of its photos".to_owned(),
    _ if stripes.is_empty() => format!("Sealed    at byte {bytes}"),
    _ => format!("Sealed    at byte {bytes}, for stripe {stripes}"),
}));
    lines.extend(problems(findings).into_iter().map(|(_, text)| format!("Problem   {text}")));
    lines.join("\n")
}
