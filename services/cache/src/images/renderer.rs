//! Takes a photo through the programs that it needs, with a bound on how many run at once.

use bytes::Bytes;
use hayloft_common::model::fault::Fault;

use super::job::{Answer, Format, Job, Rendered, Target, Unrenderable, cannot_render};
use super::kind::Kind;
use super::line::{Asker, Line, Turn};
use super::pool::Pool;
use super::tools::{self, Input};

const WORKERS_MAX: usize = 8;
/// libvips shrinks by the longer edge, so a square has this much to be cut from.
const SQUARE_ASPECT_MAX: u32 = 4;
const HANDOVER_PIXELS_MAX: u32 = 8192;

/// Its parts, each with its offset. Only a video can lack any.
pub struct Original(pub Vec<(u64, Bytes)>);

pub struct Renderer {
    pool: Pool,
    line: Line,
}

impl Renderer {
    pub fn new() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self { pool: Pool::default(), line: Line::new(cores.min(WORKERS_MAX)) }
    }

    pub async fn turn(&self, asker: Asker) -> Result<Turn, Fault> {
        self.line.turn(asker).await
    }

    pub async fn render(
        &self,
        _turn: Turn,
        Original(parts): Original,
        targets: Vec<Target>,
        wants_look: bool,
    ) -> Result<Rendered, Fault> {
        let start = parts.first().map(|(_, bytes)| bytes.clone()).unwrap_or_default();
        let job = Job { targets, wants_look, file_bytes: 0 };
        let mut rendered = match Kind::of(&start) {
            Kind::Video(container) => {
                self.ask_worker(
                    &job,
                    &tools::poster(&Input { parts, what: "this video" }, container).await?,
                )
                .await?
            }
            Kind::ForVips(what) => self.through_vips(&job, Input { parts, what }).await?,
            Kind::BuiltIn => match self.ask_worker(&job, &start).await? {
                Err(Unrenderable::UnusualTiff) => {
                    self.through_vips(&job, Input { parts, what: "this kind of TIFF" }).await?
                }
                answer => answer,
            },
        }
        .map_err(cannot_render)?;
        for rendition in rendered.renditions.iter_mut().filter(|it| it.format == Format::Avif) {
            rendition.data = tools::to_avif(rendition.data.clone()).await?;
        }
        Ok(rendered)
    }

    async fn ask_worker(&self, job: &Job, file: &[u8]) -> Result<Answer, Fault> {
        self.pool.run(&Job { file_bytes: file.len() as u64, ..job.clone() }, file).await
    }

    async fn through_vips(&self, job: &Job, input: Input) -> Result<Answer, Fault> {
        let edges = job
            .targets
            .iter()
            .map(|it| if it.is_square { it.pixels * SQUARE_ASPECT_MAX } else { it.pixels });
        let shrunk =
            tools::shrink(&input, edges.max().unwrap_or(1).min(HANDOVER_PIXELS_MAX)).await?;
        let mut answer = self.ask_worker(job, &shrunk).await?;
        if let Ok(Rendered { look: Some(look), .. }) = &mut answer {
            let [one, other] = tools::measure(&input).await?;
            let is_turned = look.width.cmp(&look.height) == other.cmp(&one);
            (look.width, look.height) = if is_turned { (other, one) } else { (one, other) };
        }
        Ok(answer)
    }
}
