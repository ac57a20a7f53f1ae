//! Writing a `multipart/form-data` body.

use hayloft_common::model::ids::random_u64;
use hayloft_common::model::key::RESERVED;
use percent_encoding::utf8_percent_encode;
use reqwest::RequestBuilder;
use reqwest::header::CONTENT_TYPE;

pub(crate) struct Form {
    boundary: String,
    body: Vec<u8>,
}

impl Form {
    pub fn new() -> Self {
        Self { boundary: format!("{:016x}{:016x}", random_u64(), random_u64()), body: Vec::new() }
    }

    pub fn text(&mut self, name: &str, value: &str) {
        self.part(name, "", value.as_bytes());
    }

    /// A 0.1.0 server knows only `filename`, and only `filename*` can hold every name.
    pub fn file(&mut self, name: &str, file_name: &str, content_type: &str, data: &[u8]) {
        let encoded = utf8_percent_encode(file_name, RESERVED);
        let content_type = content_type.replace(['\r', '\n'], " ");
        let rest = format!(
            "; filename=\"{encoded}\"; filename*=UTF-8''{encoded}\r\nContent-Type: {content_type}"
        );
        self.part(name, &rest, data);
    }

    fn part(&mut self, name: &str, rest_of_head: &str, data: &[u8]) {
        let boundary = &self.boundary;
        let name = utf8_percent_encode(name, RESERVED);
        let head = format!(
            "--{boundary}\r\nContent-Disposition: form-data; name=\"{name}\"{rest_of_head}\r\n\r\n"
        );
        for it in &[head.as_bytes(), data, b"\r\n"] {
            self.body.extend_from_slice(it);
        }
    }

    pub fn attach(self, request: RequestBuilder) -> RequestBuilder {
        let Self { boundary, mut body } = self;
        body.extend(format!("--{boundary}--\r\n").bytes());
        request.header(CONTENT_TYPE, format!("multipart/form-data; boundary={boundary}")).body(body)
    }
}
