//! The caller's side of HTTP/1.

use bytes::{Buf, Bytes};
use http::header::{CONTENT_LENGTH, HOST, TRANSFER_ENCODING};
use http::{Request, Response};
use httparse::Status;

const HEADERS_MAX: usize = 64;

pub fn encode_request(request: &Request<Bytes>) -> Bytes {
    let uri = request.uri();
    let target = uri.path_and_query().map_or("/", |target| target.as_str());
    let mut head = format!("{} {target} HTTP/1.1\r\nconnection: close\r\n", request.method());
    head += &format!("content-length: {}\r\n", request.body().len());
    if let Some(host) = uri.authority().filter(|_| !request.headers().contains_key(HOST)) {
        head += &format!("host: {host}\r\n");
    }
    for (name, value) in request.headers() {
        head += &format!("{name}: {}\r\n", String::from_utf8_lossy(value.as_bytes()));
    }
    [head.as_bytes(), b"\r\n", request.body()].concat().into()
}

/// `None` if it is cut short.
pub fn parse_response(bytes: Bytes) -> Option<Response<Bytes>> {
    let mut headers = [httparse::EMPTY_HEADER; HEADERS_MAX];
    let mut head = httparse::Response::new(&mut headers);
    let Status::Complete(head_bytes) = head.parse(&bytes).ok()? else { return None };
    let mut response = Response::builder().status(head.code?);
    for header in head.headers {
        response = response.header(header.name, header.value);
    }
    let mut body = bytes.slice(head_bytes..);
    let headers = response.headers_ref()?;
    if headers.contains_key(TRANSFER_ENCODING) {
        body = join_chunks(body)?;
    } else if let Some(length) = headers.get(CONTENT_LENGTH)
        && length.to_str().ok()?.parse() != Ok(body.len())
    {
        return None;
    }
    response.body(body).ok()
}

fn join_chunks(mut chunks: Bytes) -> Option<Bytes> {
    let mut body = Vec::new();
    loop {
        let Status::Complete((line_bytes, bytes)) = httparse::parse_chunk_size(&chunks).ok()?
        else {
            return None;
        };
        if bytes == 0 {
            return Some(body.into());
        }
        let end = line_bytes + bytes as usize + "\r\n".len();
        body.extend_from_slice(&chunks.get(..end)?[line_bytes..][..bytes as usize]);
        chunks.advance(end);
    }
}
