//! Commands on the cluster, through the admin API.

use anyhow::{Result, bail};
use hayloft_client::StripeInfo;
use hayloft_client::{Health, NodeId, NodeInfo, NodeJob, Role, VolumeId, VolumeInfo, VolumeState};
use hayloft_common::model::units::ByteSize;

use super::access::Access;
use super::inspect::Inspect;
use super::write_off::WriteOff;
use crate::output::table;

#[derive(clap::Args)]
pub struct Status {
    /// Exit with an error unless the health is ok
    #[arg(long)]
    check: bool,
    #[command(flatten)]
    access: Access,
}

impl Status {
    pub async fn run(self) -> Result<()> {
        let status = self.access.admin()?.status().await?;
        self.access.format.show(&status, describe_status)?;
        if self.check && status.health != Health::Ok {
            bail!("the cluster is not healthy");
        }
        Ok(())
    }
}

fn describe_status(status: &hayloft_client::Status) -> String {
    let health = format!("{:?}", status.health).to_lowercase();
    let [bytes, garbage, free] =
        [status.bytes, status.garbage_bytes, status.free_bytes].map(ByteSize);
    let mut lines = vec![
        format!("Health   {health}"),
        format!("Stores   {} of {} up, {free} free", status.stores_up, status.stores),
        format!("Volumes  {}, {} writable", status.volumes, status.writable_volumes),
        format!("Needles  {} in {bytes}, of which {garbage} is garbage", status.needles),
    ];
    lines.extend(match status.replicas {
        0 => None,
        1 if status.erasure.is_some() => Some(
            "Copies   1, so a disk that fails takes with it the photos that are not yet striped"
                .to_owned(),
        ),
        1 => Some(
            "Copies   1, so a disk that fails takes its photos with it; keep a backup".to_owned(),
        ),
        replicas => Some(format!("Copies   {replicas}")),
    });
    if let Some(node) = &status.format_awaits {
        lines.push(format!("Upgrade  unfinished, until {node} reports the new release"));
    }
    for folders in &status.folders_sharing_a_disk {
        lines.push(format!(
            "Caution  {folders:?} are on one file system, so one failure can take several copies"
        ));
    }
    if status.written_off_volumes > 0 {
        let count = status.written_off_volumes;
        lines.push(format!("Lost     the photos of {count} volume(s), which were written off"));
    }
    if status.lost_and_found > 0 {
        let count = status.lost_and_found;
        lines.push(format!(
            "Found    {count} upload(s) with no key; see `hayloft lost-and-found list`"
        ));
    }
    if status.erasure.is_some() || status.stripes > 0 {
        lines.push(format!(
            "Stripes  {}, with erasure {}",
            status.stripes,
            status.erasure.as_deref().unwrap_or("off")
        ));
    }
    lines.extend(
        status
            .stored_per_byte
            .map(|ratio| format!("Stored   {ratio:.2} bytes for each byte of photos")),
    );
    lines.extend(status.problems.iter().map(|problem| format!("Problem  {problem}")));
    lines.extend(status.jobs.iter().filter_map(|NodeJob { node, job }| {
        let place = node.map_or_else(|| "the Directory".to_owned(), |node| format!("Store {node}"));
        let failing = job.error.as_ref().map(|error| format!("{} fails: {error}", job.name));
        Some(format!("Job      {place}: {}", failing.or(job.doing.clone())?))
    }));
    lines.join("\n")
}

#[derive(clap::Args)]
pub struct OneVolume {
    id: VolumeId,
    #[command(flatten)]
    access: Access,
}

#[derive(clap::Subcommand)]
pub enum Volume {
    /// List the logical volumes
    List(Access),
    /// List the stripes, and how many more losses each can take
    Stripes(Access),
    /// Send uploads elsewhere. Reads and deletes go on
    ReadOnly(OneVolume),
    /// Clear the read-only mark
    Writable(OneVolume),
    /// Start to give back the room of its deleted photos
    Compact(OneVolume),
    /// Start to read and check its every byte
    Scrub(OneVolume),
    /// Give up a volume that is lost for good. Its photos then answer 410
    WriteOff(WriteOff),
    /// Show what a volume file holds. Needs no running service, and changes nothing
    Inspect(Inspect),
}

impl Volume {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::List(access) => access.format.show(&access.admin()?.volumes().await?, |list| {
                table(
                    ["ID", "STATE", "NEEDLES", "SIZE", "GARBAGE", "IN SYNC"],
                    list.volumes.iter().map(volume_row),
                )
            }),
            Self::Stripes(access) => {
                access.format.show(&access.admin()?.stripes().await?, |list| {
                    table(
                        ["ID", "VOLUMES", "SCHEME", "PHOTOS", "STORED", "LOSSES LEFT"],
                        list.stripes.iter().map(stripe_row),
                    )
                })
            }
            Self::ReadOnly(OneVolume { id, access }) => {
                access.admin()?.set_volume_read_only(id, true).await?;
                access.confirm(&format!("Volume {id} is read-only"))
            }
            Self::Compact(OneVolume { id, access }) => {
                access.admin()?.compact(id).await?;
                access.confirm(&format!(
                    "Volume {id} will be compacted; `hayloft status` shows how far"
                ))
            }
            Self::Scrub(OneVolume { id, access }) => {
                access.admin()?.scrub(id).await?;
                access.confirm(&format!(
                    "Volume {id} will be scrubbed; `hayloft status` shows how far"
                ))
            }
            Self::WriteOff(command) => command.run().await,
            Self::Inspect(command) => command.run(),
            Self::Writable(OneVolume { id, access }) => {
                access.admin()?.set_volume_read_only(id, false).await?;
                access.confirm(&format!("Volume {id} has no read-only mark"))
            }
        }
    }
}

fn volume_row(volume: &VolumeInfo) -> [String; 6] {
    let state = match volume.state {
        _ if volume.written_off => "written off",
        VolumeState::Writable => "writable",
        VolumeState::Full => "full",
        VolumeState::ReadOnly => "read-only",
    };
    let listed = volume.replicas.iter().filter(|replica| replica.in_sync).count();
    let in_sync = volume.readable_replicas.unwrap_or(listed);
    [
        volume.id.to_string(),
        state.to_owned(),
        volume.needles.to_string(),
        ByteSize(volume.bytes).to_string(),
        ByteSize(volume.garbage_bytes).to_string(),
        format!(
            "{in_sync} of {}{}",
            volume.replicas.len(),
            if volume.stripe.is_some() { ", striped" } else { "" }
        ),
    ]
}

fn stripe_row(stripe: &StripeInfo) -> [String; 6] {
    [
        stripe.id.to_string(),
        Vec::from_iter(stripe.volumes.iter().map(VolumeId::to_string)).join(" "),
        format!("{}+{}", stripe.volumes.len(), stripe.parity.len()),
        ByteSize(stripe.bytes).to_string(),
        ByteSize(stripe.stored_bytes).to_string(),
        stripe.losses_left.to_string(),
    ]
}

#[derive(clap::Args)]
pub struct OneNode {
    id: NodeId,
    #[command(flatten)]
    access: Access,
}

#[derive(clap::Subcommand)]
pub enum Node {
    /// List the Stores and Caches
    List(Access),
    /// Send uploads to other Stores. Reads and deletes go on
    ReadOnly(OneNode),
    /// Clear a Store's read-only mark
    Writable(OneNode),
    /// Start to move all of a Store's volumes to other Stores
    Drain {
        #[command(flatten)]
        node: OneNode,
        /// Call it off
        #[arg(long)]
        cancel: bool,
    },
    /// Tell a Store that its clock, which has jumped ahead, is right
    TrustClock(OneNode),
}

impl Node {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::List(access) => access.format.show(&access.admin()?.nodes().await?, |list| {
                table(
                    ["ID", "ROLE", "URL", "RACK", "VOLUMES", "STATE"],
                    list.nodes.iter().map(node_row),
                )
            }),
            Self::ReadOnly(OneNode { id, access }) => {
                access.admin()?.set_node_read_only(id, true).await?;
                access.confirm(&format!("Store {id} is read-only"))
            }
            Self::Drain { node: OneNode { id, access }, cancel } => {
                access.admin()?.set_draining(id, !cancel).await?;
                access.confirm(&match cancel {
                    true => format!("Store {id} is no longer being drained"),
                    false => format!("Store {id} is being drained; stop it once `hayloft node list` shows no volumes on it"),
                })
            }
            Self::TrustClock(OneNode { id, access }) => {
                access.admin()?.trust_clock(id).await?;
                access.confirm(&format!("Store {id} goes by its clock again"))
            }
            Self::Writable(OneNode { id, access }) => {
                access.admin()?.set_node_read_only(id, false).await?;
                access.confirm(&format!("Store {id} has no read-only mark"))
            }
        }
    }
}

fn node_row(node: &NodeInfo) -> [String; 6] {
    let role = if node.role == Role::Store { "store" } else { "cache" };
    let state = [
        if node.up { "up" } else { "down" },
        if node.read_only { ", read-only" } else { "" },
        if node.draining { ", draining" } else { "" },
    ];
    [
        node.id.to_string(),
        role.to_owned(),
        node.folder
            .as_ref()
            .map_or_else(|| node.url.clone(), |folder| folder.escape_debug().to_string()),
        node.rack.escape_debug().to_string(),
        if node.role == Role::Store { node.volumes.to_string() } else { String::new() },
        state.concat(),
    ]
}
