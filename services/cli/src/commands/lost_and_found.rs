//! `hayloft lost-and-found`.

use anyhow::{Context, Result, bail, ensure};
use hayloft_client::{Admin, LostItem, LostItems};
use hayloft_common::model::units::ByteSize;

use super::access::Access;
use crate::output::{answer_to, printable, table};

#[derive(clap::Args)]
pub struct Restore {
    /// As `list` gives it
    id: String,
    /// Another key of its bucket, if its own names another photo
    #[arg(long)]
    key: Option<String>,
    #[command(flatten)]
    access: Access,
}

#[derive(clap::Args)]
pub struct Purge {
    /// As `list` gives them
    #[arg(value_name = "ID", required_unless_present = "all")]
    ids: Vec<String>,
    /// Every item
    #[arg(long, conflicts_with = "ids")]
    all: bool,
    /// Do not ask before purging them all
    #[arg(long, short)]
    yes: bool,
    #[command(flatten)]
    access: Access,
}

#[derive(clap::Subcommand)]
pub enum LostAndFound {
    /// List the uploads that have no key, and why
    List(Access),
    /// Give one its key, or another
    Restore(Restore),
    /// Delete some for good
    Purge(Purge),
}

async fn all_items(admin: &Admin) -> Result<Vec<LostItem>> {
    let mut items = Vec::new();
    let mut after = None;
    loop {
        let page = admin.lost_and_found(after.as_deref()).await?;
        items.extend(page.items);
        after = page.next;
        if after.is_none() {
            return Ok(items);
        }
    }
}

fn describe(LostItems { items, .. }: &LostItems) -> String {
    if items.is_empty() {
        return "Lost-and-found is empty".to_owned();
    }
    let row = |item: &LostItem| {
        let LostItem { id, bucket, key, size, created, reason, .. } = item.clone();
        let bucket = bucket.unwrap_or_else(|| "(deleted)".to_owned());
        [id, bucket, key, ByteSize(size).to_string(), created, reason]
    };
    table(["ID", "BUCKET", "KEY", "SIZE", "CREATED", "REASON"], items.iter().map(row))
}

impl LostAndFound {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::List(access) => {
                let items = all_items(&access.admin()?).await?;
                access.format.show(&LostItems { items, next: None }, describe)
            }
            Self::Restore(Restore { id, key, access }) => {
                let item = access.admin()?.restore_lost(&id, key.as_deref()).await?;
                access.format.show(&item, |item| format!("Restored {}", printable(&item.key)))
            }
            Self::Purge(purge) => purge.run().await,
        }
    }
}

impl Purge {
    fn ask(&self, count: usize) -> Result<()> {
        if self.yes || count == 0 {
            return Ok(());
        }
        let Some(answer) = answer_to(&format!("Delete {count} upload(s) for good? [y/N]"))? else {
            bail!("nothing was changed; give --yes to delete {count} upload(s) for good");
        };
        ensure!(["y", "yes"].contains(&&*answer), "nothing was changed");
        Ok(())
    }

    async fn run(mut self) -> Result<()> {
        let admin = self.access.admin()?;
        if self.all {
            self.ids = all_items(&admin).await?.into_iter().map(|item| item.id).collect();
            self.ask(self.ids.len())?;
        }
        for (done, id) in self.ids.iter().enumerate() {
            let failed = || format!("cannot purge {id}, after {done} other(s)");
            admin.purge_lost(id).await.with_context(failed)?;
        }
        self.access.confirm(&format!("Purged {} upload(s)", self.ids.len()))
    }
}
