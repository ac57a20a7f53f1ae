//! The `aws-chunked` framing. Data is passed on as it comes, so a chunk of any length takes no memory;
//! nothing is kept unless the whole body proves right.

use aws_lc_rs::digest::{Context, SHA256};
use bytes::Bytes;

use crate::s3::auth::ChunkSigner;
use crate::s3::error::{Code, Error, Result};

const LINE_BYTES_MAX: usize = 1024;
const TRAILER_LINES_MAX: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Expecting {
    Length,
    Data { left_bytes: u64 },
    EndOfData,
    Trailers { lines: usize },
}

pub struct Decoder {
    expecting: Expecting,
    line: Vec<u8>,
    signer: Option<ChunkSigner>,
    /// The hash so far, and the signature, of a signed chunk.
    chunk: Option<(Context, String)>,
    trailers: Vec<(String, String)>,
}

fn broken(cause: &str) -> Error {
    Code::IncompleteBody
        .because(format!("the body is not aws-chunked, as its headers say: {cause}"))
}

impl Decoder {
    pub fn new(signer: Option<ChunkSigner>) -> Self {
        Self {
            expecting: Expecting::Length,
            line: Vec::new(),
            signer,
            chunk: None,
            trailers: Vec::new(),
        }
    }

    /// The next data in `input`. `None` once all of `input` is used.
    pub fn decode(&mut self, input: &mut Bytes) -> Result<Option<Bytes>> {
        while !input.is_empty() {
            if let Expecting::Data { left_bytes } = self.expecting {
                let data = input.split_to(left_bytes.min(input.len() as u64) as usize);
                let left_bytes = left_bytes - data.len() as u64;
                self.expecting = if left_bytes == 0 {
                    Expecting::EndOfData
                } else {
                    Expecting::Data { left_bytes }
                };
                if let Some((hash, _)) = &mut self.chunk {
                    hash.update(&data);
                }
                return Ok(Some(data));
            }
            let end = input.iter().take(LINE_BYTES_MAX).position(|&byte| byte == b'\n');
            self.line.extend_from_slice(
                &input.split_to(end.map_or(input.len().min(LINE_BYTES_MAX), |end| end + 1)),
            );
            if self.line.len() >= LINE_BYTES_MAX {
                return Err(broken("a line is too long"));
            }
            if end.is_some() {
                self.end_line()?;
            }
        }
        Ok(None)
    }

    fn end_line(&mut self) -> Result<()> {
        let line = String::from_utf8(std::mem::take(&mut self.line))
            .map_err(|_| broken("a line is not text"))?;
        self.expecting = match (self.expecting, line.trim_end_matches(['\r', '\n'])) {
            (Expecting::Length, line) => self.begin_chunk(line)?,
            (Expecting::EndOfData, "") => self.end_chunk().map(|()| Expecting::Length)?,
            (Expecting::Trailers { lines: lines @ ..TRAILER_LINES_MAX }, line) => {
                match line.split_once(':') {
                    Some((name, value)) => {
                        self.trailers.push((name.trim().to_ascii_lowercase(), value.trim().into()))
                    }
                    None => Code::MalformedTrailerError
                        .unless(line.is_empty(), "a trailer must be NAME:VALUE")?,
                }
                Expecting::Trailers { lines: lines + 1 }
            }
            _ => return Err(broken("there is more than the lengths say")),
        };
        Ok(())
    }

    fn begin_chunk(&mut self, line: &str) -> Result<Expecting> {
        let (length, extension) = line.split_once(';').unwrap_or((line, ""));
        let left_bytes = u64::from_str_radix(length, 16)
            .ok()
            .filter(|_| !length.starts_with('+'))
            .ok_or_else(|| broken("a chunk does not start with its length"))?;
        let signature = extension.strip_prefix("chunk-signature=").unwrap_or_default();
        self.chunk = self.signer.as_ref().map(|_| (Context::new(&SHA256), signature.into()));
        if left_bytes > 0 {
            return Ok(Expecting::Data { left_bytes });
        }
        self.end_chunk().map(|()| Expecting::Trailers { lines: 0 })
    }

    fn end_chunk(&mut self) -> Result<()> {
        let Some((signer, (hash, signature))) = self.signer.as_mut().zip(self.chunk.take()) else {
            return Ok(());
        };
        signer.check_chunk(hash.finish().as_ref(), &signature)
    }

    /// At the end of the body. Returns its trailers.
    pub fn finish(mut self) -> Result<Vec<(String, String)>> {
        if !self.line.is_empty() {
            self.end_line()?;
        }
        if !matches!(self.expecting, Expecting::Trailers { .. }) {
            return Err(broken("it ends before its last chunk"));
        }
        let signature = self.trailers.pop_if(|(name, _)| name == "x-amz-trailer-signature");
        if let Some(signer) = self.signer.as_mut().filter(|_| !self.trailers.is_empty()) {
            let text: String =
                self.trailers.iter().flat_map(|(name, value)| [name, ":", value, "\n"]).collect();
            signer.check_trailers(&text, &signature.unwrap_or_default().1)?;
        }
        Ok(self.trailers)
    }
}
