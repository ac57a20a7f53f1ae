//! `hayloft fsck`.

use std::path::Path;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use hayloft_common::model::ids::{Alternate, VolumeId};
use hayloft_common::runtime::disk::{Descriptors, Disk};
use hayloft_store::Folder;
use hayloft_volumes::ParityFile;
use hayloft_volumes::list_parity;
use hayloft_volumes::segments;
use hayloft_volumes::{Findings, Volume, examine, list_volumes, volume_file};
use indicatif::ProgressBar;
use serde::Serialize;

use super::accept_loss::accept_loss;
use crate::output::{Format, progress_bar};

/// The exit codes, which are those of fsck(8).
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Clean = 0,
    Harmless = 1,
    Loss = 4,
    Unchecked = 8,
}

#[derive(clap::Args)]
#[command(after_help = "Exit code: 0 clean; 1 flaws that cost no photo; 4 damaged photos; \
    8 something could not be checked. It says what was found, even if that was then repaired.")]
pub struct Fsck {
    /// The data folders
    #[arg(value_name = "DIR", required = true)]
    folders: Vec<PathBuf>,
    /// Mend what costs no photo, and record the damage so that `status` shows it
    #[arg(long)]
    repair: bool,
    /// Also purge the photos that are damaged in every replica. Give the folders of all of them
    #[arg(long, requires = "repair")]
    accept_loss: bool,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Report {
    volumes: Vec<Checked>,
    parity: Vec<CheckedParity>,
}

/// Its damage costs no photo, and a running Store rebuilds it.
#[derive(Serialize)]
struct CheckedParity {
    file: String,
    problem: Option<String>,
}

fn check_parity(disk: &dyn Disk, name: &str) -> Result<()> {
    let file = ParityFile::open(disk, name)?;
    let damaged = segments(0, file.layout.bytes())
        .filter(|&segment| !file.is_intact(segment).unwrap_or(false))
        .count();
    ensure!(
        damaged == 0,
        "it is damaged in {damaged} place(s), which a running Store rebuilds at its next scrub"
    );
    ensure!(file.bad_headers().is_empty(), "1 of 2 headers is damaged");
    Ok(())
}

#[derive(Serialize)]
struct Checked {
    id: VolumeId,
    severity: Severity,
    problems: Vec<String>,
    repaired: bool,
    findings: Option<Findings>,
}

pub fn problems(findings: &Findings) -> Vec<(Severity, String)> {
    let Findings { bad_superblocks, torn_bytes, .. } = *findings;
    let harmless = [
        (bad_superblocks > 0).then(|| format!("{bad_superblocks} of 2 superblocks are damaged")),
        (torn_bytes > 0).then(|| format!("the last {torn_bytes} bytes are an unfinished write")),
        findings.has_harmless_damage.then(|| "bytes that hold no photo are damaged".to_owned()),
    ];
    let damaged = findings.damaged.iter().map(|&(id, alternate)| match alternate {
        Alternate::ORIGINAL => format!("needle {id} is damaged"),
        Alternate(size) => format!("size {size} of needle {id} is damaged"),
    });
    let hidden = findings.unidentified.iter().map(|extent| {
        format!("damage from byte {} to {} hides which photos it hit", extent.offset, extent.end())
    });
    let harmless = harmless.into_iter().flatten().map(|text| (Severity::Harmless, text));
    harmless.chain(damaged.chain(hidden).map(|text| (Severity::Loss, text))).collect()
}

impl Fsck {
    pub fn run(self) -> ExitCode {
        let worst = self.check_all().unwrap_or_else(|error| {
            eprintln!("error: {error:#}");
            Severity::Unchecked
        });
        ExitCode::from(worst as u8)
    }

    fn check_all(&self) -> Result<Severity> {
        let mut report = Report { volumes: Vec::new(), parity: Vec::new() };
        self.folders.iter().try_for_each(|path| self.check_folder(path, &mut report))?;
        self.format.show(&report, describe)?;
        let parity = report
            .parity
            .iter()
            .filter_map(|file| file.problem.as_ref().and(Some(Severity::Harmless)));
        Ok(report
            .volumes
            .iter()
            .map(|volume| volume.severity)
            .chain(parity)
            .max()
            .unwrap_or(Severity::Clean))
    }

    fn check_folder(&self, path: &Path, report: &mut Report) -> Result<()> {
        let folder = Folder::open(path, &Descriptors::new(16))?;
        let ids = list_volumes(&*folder.volumes)?;
        let disk = folder.volumes.for_reading();
        let length = |&id: &VolumeId| disk.open(&volume_file(id)).and_then(|file| file.length());
        let bar = progress_bar(ids.iter().flat_map(length).sum());
        report.volumes.extend(ids.into_iter().map(|id| self.check(&folder, &*disk, id, &bar)));
        for name in list_parity(&*disk)? {
            bar.set_message(name.clone());
            let problem = check_parity(&*disk, &name).err().map(|error| error.to_string());
            report.parity.push(CheckedParity {
                file: path.join("volumes").join(name).display().to_string(),
                problem,
            });
        }
        bar.finish_and_clear();
        Ok(())
    }

    fn check(&self, folder: &Folder, disk: &dyn Disk, id: VolumeId, bar: &ProgressBar) -> Checked {
        bar.set_message(format!("volume {id}"));
        let start = bar.position();
        let findings =
            examine(disk, &volume_file(id), |bytes| bar.set_position(start + bytes), None);
        let mut problems = match &findings {
            Ok(findings) if findings.volume == id => problems(findings),
            Ok(other) => {
                vec![(Severity::Unchecked, format!("its file holds volume {}", other.volume))]
            }
            Err(error) => vec![(Severity::Unchecked, error.to_string())],
        };
        let mut repaired = false;
        if self.repair && findings.is_ok() && !problems.is_empty() {
            match self.mend(folder, id) {
                Ok(()) => repaired = true,
                Err(error) => {
                    problems.push((Severity::Unchecked, format!("not repaired: {error}")))
                }
            }
        }
        let (severities, problems): (Vec<Severity>, _) = problems.into_iter().unzip();
        let severity = severities.into_iter().max().unwrap_or(Severity::Clean);
        Checked { id, severity, problems, repaired, findings: findings.ok() }
    }

    fn mend(&self, folder: &Folder, id: VolumeId) -> Result<()> {
        let owner = folder.owner().context("nothing says whose folder this is")?;
        let (volume, _) = Volume::open(folder.volumes.clone(), id, owner)?;
        volume.scrub_all()?;
        if self.accept_loss {
            accept_loss(&volume, owner.node, &self.folders)?;
            volume.scrub_all()?;
        }
        Ok(volume.close()?)
    }
}

fn describe(Report { volumes, parity }: &Report) -> String {
    let mut lines = Vec::new();
    for Checked { id, problems, repaired, .. } in volumes {
        lines.extend(problems.iter().map(|problem| format!("volume {id}: {problem}")));
        lines.extend(repaired.then(|| format!("volume {id}: mended as far as asked")));
    }
    lines.extend(
        parity.iter().filter_map(|it| Some(format!("{}: {}", it.file, it.problem.as_ref()?))),
    );
    lines.extend((!parity.is_empty()).then(|| format!("{} parity file(s) checked", parity.len())));
    let needles: u64 = volumes
        .iter()
        .flat_map(|it| &it.findings)
        .filter(|it| !it.is_witness)
        .map(|it| it.usage.needles)
        .sum();
    let flawed = volumes.iter().filter(|volume| volume.severity != Severity::Clean).count();
    lines.push(format!(
        "{} volume(s) and {needles} needle(s) checked, {flawed} volume(s) with problems",
        volumes.len()
    ));
    lines.join("\n")
}
