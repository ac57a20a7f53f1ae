//! One photo of each kind, and all that their readers are told, to compare before and after.

use serde_json::Value;

use super::pictures::{jpeg_of, quarters};
use super::{Api, noise};

const AWKWARD_KEYS: [&str; 7] =
    ["a", "a/b", "A", "a//b/", "/etc/passwd", "caf%C3%A9 %E7%8C%AB.jpg", "hayloft-export.jsonl"];

/// The replies to the uploads.
pub struct Album(pub Vec<Value>);

impl Album {
    pub fn fill(front: &Api) -> Self {
        let put = |path: &str, body: &[u8]| front.put(path, body).json();
        let mut photos: Vec<Value> = (AWKWARD_KEYS.iter().zip(0..))
            .map(|(key, seed)| put(&format!("/photos/{key}"), &noise(seed, seed as usize * 9000)))
            .collect();
        put("/photos/replaced", b"old");
        let headers = [("x-meta-camera", "Box"), ("content-type", "text/plain")];
        photos.extend([
            put("/photos/replaced", b"new"),
            put("/photos/sized?sizes=thumb", &jpeg_of(&quarters(320, 200), |_| ())),
            put("/photos/large", &noise(1, 9 << 20)),
            front.send("PUT", "/photos/noted?filename=%C3%A9%22.txt", &headers, b"x").json(),
            front.send("POST", "/blobs", &[], b"no key").json(),
        ]);
        front.call("DELETE", put("/photos/deleted", b"x")["url"].as_str().unwrap()).expect(204);
        Self(photos)
    }

    pub fn with_keys(&self) -> Self {
        Self(self.0.iter().filter(|photo| photo["key"].is_string()).cloned().collect())
    }

    /// What each photo gives through those of its fields that are URLs.
    #[track_caller]
    pub fn read(&self, front: &Api, fields: &[&str], headers: &[&str]) -> Vec<String> {
        let paths = self.0.iter().flat_map(|photo| {
            fields.iter().filter_map(|field| photo.pointer(field).and_then(Value::as_str))
        });
        let describe = |path: &str| {
            let reply = front.get(path).expect(200);
            let values: Vec<_> = headers.iter().map(|&name| reply.headers.get(name)).collect();
            format!("{path} {:x} {values:?}", xxhash_rust::xxh3::xxh3_128(&reply.body))
        };
        paths.map(describe).collect()
    }

    /// Every URL and byte, and the listings of keys and of the trash.
    #[track_caller]
    pub fn survey(&self, front: &Api) -> Vec<String> {
        let headers = ["etag", "last-modified", "content-type", "x-meta-camera"];
        let listings = ["/photos", "/trash"].map(|listing| front.list(listing, "url"));
        [self.read(front, &["/url", "/address", "/sizes/thumb"], &headers), listings.concat()]
            .concat()
    }
}
