//! `hayloft volume write-off`.

use std::io::IsTerminal;

use anyhow::{Context, Result, bail, ensure};
use hayloft_client::{Admin, Key, VolumeId};

use super::access::Access;

#[derive(clap::Args)]
pub struct WriteOff {
    id: VolumeId,
    /// Do not ask first
    #[arg(long, short)]
    yes: bool,
    #[command(flatten)]
    access: Access,
}

impl WriteOff {
    async fn keys(&self, admin: &Admin) -> Result<Vec<String>> {
        let mut keys = Vec::new();
        let mut after = None;
        loop {
            let page = admin.volume_keys(self.id, after.as_deref()).await?;
            keys.extend(
                page.keys
                    .iter()
                    .map(Key::to_string)
                    .chain(page.objects.iter().map(ToString::to_string)),
            );
            after = page.next;
            if after.is_none() {
                return Ok(keys);
            }
        }
    }

    fn ask(&self, keys: &[String]) -> Result<()> {
        for key in keys {
            eprintln!("{key}");
        }
        eprintln!(
            "These {} key(s), and any photos with no key on volume {}, will be lost for good.",
            keys.len(),
            self.id
        );
        if !std::io::stdin().is_terminal() {
            bail!("nothing was changed; give --yes to go ahead");
        }
        eprint!("Write it off? [y/N] ");
        let answer = std::io::stdin().lines().next().transpose()?.unwrap_or_default();
        ensure!(["y", "yes"].contains(&&*answer.trim().to_lowercase()), "nothing was changed");
        Ok(())
    }

    pub async fn run(self) -> Result<()> {
        let admin = self.access.admin()?;
        let id = self.id;
        let volumes = admin.volumes().await?.volumes;
        let volume = volumes.iter().find(|it| it.id == id);
        let volume = volume
            .with_context(|| format!("there is no volume {id}; see `hayloft volume list`"))?;
        ensure!(
            volume.readable_replicas.unwrap_or(0) == 0,
            "volume {id} is not lost: a Store can read it"
        );
        let keys = self.keys(&admin).await?;
        if !self.yes {
            self.ask(&keys)?;
        }
        admin.write_off(id).await?;
        self.access.format.show(&serde_json::json!({"volume": id, "keys": keys}), |_| {
            let listed: String = keys.iter().filter(|_| self.yes).map(|key| format!("{key}\n")).collect();
            format!("{listed}Volume {id} is written off. Its {} key(s) answer 410 until they are deleted or replaced", keys.len())
        })
    }
}
