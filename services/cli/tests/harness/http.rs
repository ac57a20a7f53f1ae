//! A plain HTTP client that knows nothing of Hayloft's own.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};

use reqwest::blocking::{Client, ClientBuilder, RequestBuilder};
use reqwest::header::HeaderMap;
use serde_json::Value;

use super::{PATIENCE, SECRET, eventually, needle_of};

#[derive(Clone)]
pub struct Api {
    pub url: String,
    client: Client,
}

pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

impl Api {
    pub fn new(url: &str) -> Self {
        Self::with(url, |builder| builder.tls_certs_only([]))
    }

    pub fn with(url: &str, configure: impl FnOnce(ClientBuilder) -> ClientBuilder) -> Self {
        let client = configure(Client::builder().no_proxy().timeout(PATIENCE)).build().unwrap();
        Self { url: url.to_owned(), client }
    }

    /// Without the token.
    pub fn request(&self, method: &str, path: &str) -> RequestBuilder {
        self.client.request(method.parse().unwrap(), format!("{}{path}", self.url))
    }

    pub fn try_send(&self, request: RequestBuilder) -> reqwest::Result<Reply> {
        let response = request.send()?;
        let status = response.status().as_u16();
        let headers = response.headers().clone();
        Ok(Reply { status, headers, body: response.bytes()?.into() })
    }

    pub fn try_call(&self, method: &str, path: &str, body: &[u8]) -> reqwest::Result<Reply> {
        self.try_send(self.request(method, path).bearer_auth(SECRET).body(body.to_vec()))
    }

    pub fn anonymous(&self, method: &str, path: &str) -> Reply {
        self.try_send(self.request(method, path)).unwrap()
    }

    pub fn get(&self, path: &str) -> Reply {
        self.anonymous("GET", path)
    }

    pub fn get_with(&self, path: &str, headers: &[(&str, &str)]) -> Reply {
        self.try_send(headers.iter().fold(self.request("GET", path), |request, (name, value)| {
            request.header(*name, *value)
        }))
        .unwrap()
    }

    /// Each part is a field's name, a file's name or none, and the content.
    pub fn post_form(&self, path: &str, parts: &[(&str, &str, &[u8])]) -> Reply {
        let mut body = Vec::new();
        for (name, file, content) in parts {
            let file =
                if file.is_empty() { String::new() } else { format!("; filename=\"{file}\"") };
            body.extend(
                format!("--edge\r\nContent-Disposition: form-data; name=\"{name}\"{file}\r\n\r\n")
                    .bytes(),
            );
            body.extend([content, &b"\r\n"[..]].concat());
        }
        body.extend(b"--edge--\r\n");
        self.send("POST", path, &[("content-type", "multipart/form-data; boundary=edge")], &body)
    }

    pub fn call(&self, method: &str, path: &str) -> Reply {
        self.send(method, path, &[], b"")
    }

    pub fn put(&self, path: &str, body: &[u8]) -> Reply {
        self.send("PUT", path, &[], body)
    }

    pub fn send(&self, method: &str, path: &str, headers: &[(&str, &str)], body: &[u8]) -> Reply {
        let request = self.request(method, path).bearer_auth(SECRET).body(body.to_vec());
        self.try_send(
            headers.iter().fold(request, |request, (name, value)| request.header(*name, *value)),
        )
        .unwrap()
    }

    /// Stores a blob, and returns its address.
    #[track_caller]
    pub fn upload(&self, body: &[u8]) -> String {
        self.send("POST", "/blobs", &[], body).expect(201).field("address")
    }

    #[track_caller]
    pub fn json(&self, path: &str) -> Value {
        self.call("GET", path).expect(200).json()
    }

    /// One field of every entry of a listing, over all its pages.
    pub fn list(&self, path: &str, field: &str) -> Vec<String> {
        let mut found = Vec::new();
        let mut after = None::<String>;
        loop {
            let request = self.request("GET", path).query(&[("after", after)]).bearer_auth(SECRET);
            let page = self.try_send(request).unwrap().expect(200).json();
            found.extend(
                page["photos"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(|photo| photo[field].as_str().unwrap_or("").to_owned()),
            );
            after = page["next"].as_str().map(str::to_owned);
            if after.is_none() {
                return found;
            }
        }
    }

    #[track_caller]
    pub fn assert_serves(&self, path: &str, expected: &[u8]) {
        assert!(self.get(path).expect(200).body == expected, "{path} has the wrong bytes");
    }

    #[track_caller]
    pub fn begin_rebuild(&self) {
        eventually("the rebuild has begun", || self.call("POST", "/admin/rebuild").status == 202);
    }

    #[track_caller]
    pub fn wait_for_a_trusted_catalog(&self) {
        eventually("keys can be listed", || self.call("GET", "/photos").status == 200);
    }
}

impl Reply {
    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        assert_eq!(
            self.status,
            status,
            "{}",
            String::from_utf8_lossy(&self.body[..self.body.len().min(400)])
        );
        self
    }

    #[track_caller]
    pub fn expect_problem(self, status: u16, code: &str) -> Self {
        let reply = self.expect(status);
        assert_eq!(reply.header("content-type"), "application/problem+json");
        assert_eq!(reply.header("cache-control"), "no-store");
        assert_eq!(reply.field("code"), code, "{}", reply.field("detail"));
        reply
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    #[track_caller]
    pub fn field(&self, name: &str) -> String {
        self.json()[name].as_str().unwrap().to_owned()
    }

    #[track_caller]
    pub fn header(&self, name: &str) -> &str {
        self.headers[name].to_str().unwrap()
    }

    /// What an upload was given, by either API.
    pub fn address(&self) -> String {
        let header = self.headers.get("x-hayloft-address");
        header.map_or_else(|| self.field("address"), |it| it.to_str().unwrap().into())
    }

    /// The volume and the needle that a read was served from, by either API.
    pub fn needle(&self) -> (u64, u64) {
        match self.headers.get("x-hayloft-address") {
            Some(_) => needle_of(&self.address()),
            None => needle_of(&self.header("etag").replacen('"', "/blobs/", 1).replace('-', "/")),
        }
    }
}

/// Sends exactly these bytes, with `{auth}` standing for the usual headers, and reads to the end.
pub fn raw(address: SocketAddr, request: &str) -> String {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let usual = format!("Host: test\r\nAuthorization: Bearer {SECRET}\r\n");
    stream.write_all(request.replace("{auth}", &usual).as_bytes()).unwrap();
    stream.shutdown(Shutdown::Write).unwrap();
    let mut answer = Vec::new();
    stream.read_to_end(&mut answer).unwrap();
    String::from_utf8_lossy(&answer).into_owned()
}
