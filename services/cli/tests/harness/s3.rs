//! A plain S3 client, which leaves the XML as text.

use std::net::SocketAddr;

use hayloft_common::model::key::RESERVED;
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::s3_signer::S3Signer;
use percent_encoding::utf8_percent_encode;

use super::{Api, Reply};

/// The access key and the secret key that every process gives `root`.
pub const ROOT_KEY: [&str; 2] = ["root-key", "a-secret-key-for-root"];

/// Where a process that listens at `front` has its S3 API.
pub fn s3_address(front: SocketAddr) -> SocketAddr {
    (front.ip(), front.port() - 10_000).into()
}

#[derive(Clone)]
pub struct S3 {
    pub api: Api,
    pub signer: Option<S3Signer>,
}

impl Api {
    /// The S3 API of the same process, as `root`.
    pub fn s3(&self) -> S3 {
        let mut api = self.clone();
        api.url = format!(
            "http://{}",
            s3_address(self.url.strip_prefix("http://").unwrap().parse().unwrap())
        );
        S3 { api, signer: None }.with_key(ROOT_KEY[0], ROOT_KEY[1])
    }
}

impl S3 {
    pub fn with_key(&self, access_key: &str, secret_key: &str) -> Self {
        Self {
            api: self.api.clone(),
            signer: Some(S3Signer {
                access_key: access_key.into(),
                secret_key: secret_key.into(),
                region: "anywhere".into(),
            }),
        }
    }

    /// With a new key, which `request` describes.
    pub fn with_new_key(&self, admin: &Api, request: serde_json::Value) -> Self {
        let made =
            admin.send("POST", "/admin/s3/keys", &[], request.to_string().as_bytes()).expect(201);
        self.with_key(&made.field("access_key"), &made.field("secret_key"))
    }

    pub fn anonymous(&self) -> Self {
        Self { api: self.api.clone(), signer: None }
    }

    pub fn try_send(
        &self,
        method: &str,
        target: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> reqwest::Result<Reply> {
        let headers = match &self.signer {
            Some(signer) => signer.sign(
                method,
                &self.api.url["http://".len()..],
                target,
                headers,
                Timestamp::now(),
            ),
            None => {
                headers.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect()
            }
        };
        let request = self.api.request(method, target).body(body.to_vec());
        self.api.try_send(
            headers.into_iter().fold(request, |request, (name, value)| request.header(name, value)),
        )
    }

    pub fn send(&self, method: &str, target: &str, headers: &[(&str, &str)], body: &[u8]) -> Reply {
        self.try_send(method, target, headers, body).unwrap()
    }

    /// A target that is signed in its query, by Version 4, with only the host among its headers.
    pub fn presign(&self, method: &str, path: &str, query: &[(&str, &str)]) -> String {
        use aws_lc_rs::{digest, hmac};
        let hex = |bytes: &[u8]| String::from_iter(bytes.iter().map(|it| format!("{it:02x}")));
        let signer = self.signer.as_ref().unwrap();
        let date = Timestamp::now().to_string().replace(['-', ':'], "");
        let scope = format!("{}/anywhere/s3/aws4_request", &date[..8]);
        let credential = format!("{}/{scope}", signer.access_key);
        let mut pairs = vec![
            ("X-Amz-Algorithm", "AWS4-HMAC-SHA256"),
            ("X-Amz-Credential", &credential),
            ("X-Amz-Date", &date),
            ("X-Amz-Expires", "600"),
            ("X-Amz-SignedHeaders", "host"),
        ];
        pairs.extend(query);
        pairs.sort_unstable();
        let encode = |(name, value)| format!("{name}={}", utf8_percent_encode(value, RESERVED));
        let query = Vec::from_iter(pairs.into_iter().map(encode)).join("&");
        let host = &self.api.url["http://".len()..];
        let request = format!("{method}\n{path}\n{query}\nhost:{host}\n\nhost\nUNSIGNED-PAYLOAD");
        let hash = hex(digest::digest(&digest::SHA256, request.as_bytes()).as_ref());
        let text = format!("AWS4-HMAC-SHA256\n{date}\n{scope}\n{hash}");
        let mut key = format!("AWS4{}", signer.secret_key).into_bytes();
        for part in scope.split('/').chain([&*text]) {
            key = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), part.as_bytes())
                .as_ref()
                .into();
        }
        format!("{path}?{query}&X-Amz-Signature={}", hex(&key))
    }

    /// An upload from a form with those fields, and no signature.
    pub fn post_form(&self, bucket: &str, fields: &[(&str, &str)]) -> Reply {
        let part = |(name, value): &(&str, &str)| {
            format!("--b\r\nContent-Disposition: form-data; name={name}\r\n\r\n{value}\r\n")
        };
        let body = String::from_iter(fields.iter().map(part)) + "--b--\r\n";
        let headers = [("content-type", "multipart/form-data; boundary=b")];
        self.anonymous().send("POST", bucket, &headers, body.as_bytes())
    }

    pub fn call(&self, method: &str, target: &str) -> Reply {
        self.send(method, target, &[], b"")
    }

    pub fn get(&self, target: &str) -> Reply {
        self.call("GET", target)
    }

    #[track_caller]
    pub fn put(&self, target: &str, body: impl AsRef<[u8]>) -> Reply {
        let reply = self.send("PUT", target, &[], body.as_ref());
        let status = if reply.status == 204 { 204 } else { 200 };
        reply.expect(status)
    }

    #[track_caller]
    pub fn assert_serves(&self, target: &str, expected: impl AsRef<[u8]>) {
        assert!(self.get(target).expect(200).body == expected.as_ref(), "{target} has other bytes");
    }

    pub fn set_versioning(&self, bucket: &str, status: &str) {
        self.put(
            &format!("/{bucket}?versioning"),
            format!("<VersioningConfiguration><Status>{status}</Status></VersioningConfiguration>"),
        );
    }

    /// Returns the target of its requests.
    pub fn begin_upload(&self, path: &str) -> String {
        format!(
            "{path}?uploadId={}",
            self.call("POST", &format!("{path}?uploads")).expect(200).texts("UploadId")[0]
        )
    }

    /// Returns its element for the list that completes the upload.
    pub fn put_part(&self, upload: &str, number: u16, data: &[u8]) -> String {
        format!(
            "<Part><PartNumber>{number}</PartNumber><ETag>{}</ETag></Part>",
            self.put(&format!("{upload}&partNumber={number}"), data).header("etag")
        )
    }

    pub fn complete(&self, upload: &str, parts: &str) -> Reply {
        self.send(
            "POST",
            upload,
            &[],
            format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>").as_bytes(),
        )
    }

    pub fn put_in_one_part(&self, path: &str, data: &[u8]) -> Reply {
        let upload = self.begin_upload(path);
        self.complete(&upload, &self.put_part(&upload, 1, data)).expect(200)
    }
}

impl Reply {
    /// What is in each element of that name.
    pub fn texts(&self, element: &str) -> Vec<String> {
        let text = String::from_utf8_lossy(&self.body);
        text.split(&format!("<{element}>"))
            .skip(1)
            .map(|rest| rest.split(&format!("</{element}>")).next().unwrap().to_owned())
            .collect()
    }

    #[track_caller]
    pub fn expect_error(self, status: u16, code: &str) -> Self {
        let reply = self.expect(status);
        assert_eq!(reply.texts("Code"), [code], "{:?}", reply.texts("Message"));
        reply
    }
}
