//! `hayloft fsck`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use hayloft_common::model::ids::{Alternate, VolumeId};
use hayloft_common::model::needle::Fate;
use hayloft_common::runtime::disk::{Descriptors, Disk};
use hayloft_store::Folder;
use hayloft_volumes::{Findings, Volume, Write, examine, list_volumes, volume_file};
use indicatif::ProgressBar;
use serde::Serialize;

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
    /// The data folder
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Mend what costs no photo, and record the damage so that `status` shows it
    #[arg(long)]
    repair: bool,
    /// Also purge the damaged photos of volumes that have no other replica
    #[arg(long, requires = "repair")]
    accept_loss: bool,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Report {
    volumes: Vec<Checked>,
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
        let folder = Folder::open(&self.folder, &Descriptors::new(16))?;
        let ids = list_volumes(&*folder.volumes)?;
        let disk = (*folder.volumes).clone().read_only();
        let length = |&id: &VolumeId| disk.open(&volume_file(id)).and_then(|file| file.length());
        let bar = progress_bar(ids.iter().flat_map(length).sum());
        let volumes = ids.into_iter().map(|id| self.check(&folder, &disk, id, &bar)).collect();
        bar.finish_and_clear();

        let report = Report { volumes };
        self.format.show(&report, describe)?;
        Ok(report.volumes.iter().map(|volume| volume.severity).max().unwrap_or(Severity::Clean))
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
            let membership = volume.membership();
            let is_alone = membership.replicas.len() <= 1;
            ensure!(is_alone, "it has other replicas, from which a running Store repairs it");
            let damaged = volume.damaged(usize::MAX).into_iter();
            let lost = damaged.filter(|&(_, alternate)| alternate == Alternate::ORIGINAL);
            let purge =
                Write::Change(membership.epoch, lost.map(|(id, _)| (id, Fate::Gone)).collect());
            volume.commit(&[purge]).into_iter().try_for_each(|outcome| outcome.map(drop))?;
            volume.forget_unidentified()?;
            volume.scrub_all()?;
        }
        Ok(volume.close()?)
    }
}

fn describe(Report { volumes }: &Report) -> String {
    let mut lines = Vec::new();
    for Checked { id, problems, repaired, .. } in volumes {
        lines.extend(problems.iter().map(|problem| format!("volume {id}: {problem}")));
        lines.extend(repaired.then(|| format!("volume {id}: mended as far as asked")));
    }
    let needles: u64 = volumes.iter().flat_map(|it| &it.findings).map(|it| it.usage.needles).sum();
    let flawed = volumes.iter().filter(|volume| volume.severity != Severity::Clean).count();
    lines.push(format!(
        "{} volume(s) and {needles} needle(s) checked, {flawed} volume(s) with problems",
        volumes.len()
    ));
    lines.join("\n")
}
