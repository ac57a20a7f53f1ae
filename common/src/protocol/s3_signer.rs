//! Signs requests to any S3 endpoint, with Signature Version 4 in their headers.

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::hmac;

use crate::model::units::Timestamp;

#[derive(Clone)]
pub struct S3Signer {
    pub access_key: String,
    pub secret_key: String,
    pub region: String,
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

impl S3Signer {
    /// Returns `headers` and those that sign them. `target` is a path and a query, percent-encoded.
    /// The body is left unsigned, unless `headers` has its hash.
    pub fn sign(
        &self,
        method: &str,
        host: &str,
        target: &str,
        headers: &[(&str, &str)],
        now: Timestamp,
    ) -> Vec<(String, String)> {
        let date = now.to_string().replace(['-', ':'], "");
        let own =
            [("host", host), ("x-amz-date", &date), ("x-amz-content-sha256", "UNSIGNED-PAYLOAD")];
        let all: std::collections::BTreeMap<String, String> = own
            .iter()
            .chain(headers)
            .map(|(name, value)| (name.to_ascii_lowercase(), value.to_string()))
            .collect();
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let mut pairs: Vec<_> = query
            .split('&')
            .filter(|it| !it.is_empty())
            .map(|it| it.split_once('=').unwrap_or((it, "")))
            .collect();
        pairs.sort_unstable();
        let query = pairs
            .iter()
            .map(|(name, value)| format!("{name}={value}"))
            .collect::<Vec<_>>()
            .join("&");
        let (lines, names): (String, Vec<&str>) =
            all.iter().map(|(name, value)| (format!("{name}:{value}\n"), &**name)).unzip();
        let names = names.join(";");
        let scope = format!("{}/{}/s3/aws4_request", &date[..8], self.region);
        let canonical =
            [method, path, &query, &lines, &names, &all["x-amz-content-sha256"]].join("\n");
        let text = format!(
            "AWS4-HMAC-SHA256\n{date}\n{scope}\n{}",
            hex(digest(&SHA256, canonical.as_bytes()).as_ref())
        );
        let step = |key: Vec<u8>, part: &str| {
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), part.as_bytes()).as_ref().to_vec()
        };
        let signature = hex(&scope
            .split('/')
            .chain([&*text])
            .fold(format!("AWS4{}", self.secret_key).into_bytes(), step));
        let authorization = format!(
            "AWS4-HMAC-SHA256 Credential={}/{scope}, SignedHeaders={names}, Signature={signature}",
            self.access_key
        );
        all.into_iter().chain([("authorization".into(), authorization)]).collect()
    }
}
