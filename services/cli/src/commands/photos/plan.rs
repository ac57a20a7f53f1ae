//! Showing what a command will do to many photos, asking, and then doing just that.

use anyhow::{Result, ensure};
use futures_util::StreamExt;
use hayloft_common::model::units::ByteSize;

use crate::commands::patience::{patiently, status_of};
use crate::output::{answer_to, printable, say};

const SHOWN_MAX: usize = 20;
const AT_ONCE: usize = 16;

#[derive(clap::Args)]
pub struct Consent {
    /// With several photos or a prefix, do not ask first
    #[arg(short, long)]
    pub yes: bool,
    /// Show what would be done, and change nothing
    #[arg(long)]
    pub dry_run: bool,
}

pub struct Step<T> {
    pub name: String,
    pub bytes: Option<u64>,
    pub target: T,
}

impl Consent {
    /// Returns whether to go on. `deed` has `{}` where the photos are named.
    pub fn ask<T>(&self, deed: &str, steps: &[Step<T>]) -> Result<bool> {
        let bytes = steps.iter().map(|step| step.bytes).sum::<Option<u64>>();
        let photos = format!(
            "{} photo(s){}",
            steps.len(),
            bytes.map(|it| format!(" of {}", ByteSize(it))).unwrap_or_default()
        );
        let deed = deed.replace("{}", &photos);
        if self.dry_run {
            steps.iter().try_for_each(|step| say(&printable(&step.name)))?;
            return say(&format!("Would {deed}. Nothing was changed")).map(|()| false);
        } else if self.yes {
            return Ok(true);
        }
        for step in steps.iter().take(SHOWN_MAX) {
            eprintln!("{}", printable(&step.name));
        }
        if steps.len() > SHOWN_MAX {
            eprintln!("and {} more", steps.len() - SHOWN_MAX);
        }
        self.confirm(&deed).map(|()| true)
    }

    /// Fails unless the answer is yes, or was given beforehand.
    pub fn confirm(&self, deed: &str) -> Result<()> {
        if self.yes {
            return Ok(());
        }
        let answer = answer_to(&format!("This will {deed}. Go on? [y/N]"))?;
        ensure!(
            answer.is_some(),
            "this would {deed}; give --yes, since there is no terminal to ask on"
        );
        ensure!(matches!(answer.as_deref(), Some("y" | "yes")), "nothing was changed");
        Ok(())
    }
}

/// One that is refused does not stop the others. Returns the outcomes of those that were done.
pub async fn carry_out<T, Done>(
    steps: &[Step<T>],
    act: impl AsyncFn(&T) -> Result<Done>,
) -> Result<Vec<Done>> {
    let attempt = async |step: &Step<T>| {
        (step.name.clone(), patiently(async || act(&step.target).await).await)
    };
    let mut outcomes = futures_util::stream::iter(steps).map(attempt).buffered(AT_ONCE);
    let mut done = Vec::new();
    while let Some((name, outcome)) = outcomes.next().await {
        match outcome {
            Err(error) if matches!(status_of(&error), Some(403 | 404 | 409 | 410 | 412)) => {
                eprintln!("{}", printable(&format!("{name}: {error}")))
            }
            outcome => done.push(outcome.map_err(|error| {
                error.context(format!("stopped after {} photo(s)", done.len()))
            })?),
        }
    }
    Ok(done)
}
