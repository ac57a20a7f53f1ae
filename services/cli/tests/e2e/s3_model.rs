//! Random S3 requests against a model in memory, with crashes and rebuilds between them.

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::harness::{Layout, S3, Site, lose_catalog};

const KEYS: [&str; 4] = ["a", "a/", "a/b", "b"];

/// Each key's versions, newest first. A delete marker has no bytes.
#[derive(Default)]
struct Model {
    versioning: &'static str,
    keys: BTreeMap<&'static str, Vec<(String, Option<String>)>>,
}

impl Model {
    fn add(&mut self, key: &'static str, reply: crate::harness::Reply, data: Option<String>) {
        let version =
            if self.versioning == "Enabled" { reply.header("x-amz-version-id") } else { "null" };
        let versions = self.keys.entry(key).or_default();
        versions.retain(|it| it.0 != version);
        if data.is_some() || !self.versioning.is_empty() {
            versions.insert(0, (version.into(), data));
        }
    }

    fn current(&self, key: &str) -> Option<String> {
        self.keys.get(key)?.first()?.1.clone()
    }

    fn step(&mut self, s3: &S3, random: &mut Rng, may_version: bool) {
        let [key, other] = [(); 2].map(|()| KEYS[random.usize(..KEYS.len())]);
        let data = random.u64(..).to_string();
        let path = format!("/model/{key}");
        match random.u8(..12) {
            0..3 => self.add(key, s3.put(&path, &data), Some(data)),
            3 => self.add(key, s3.put_in_one_part(&path, data.as_bytes()), Some(data)),
            4 => match (
                s3.send("PUT", &path, &[("if-none-match", "*")], data.as_bytes()),
                self.current(key),
            ) {
                (reply, None) => self.add(key, reply.expect(200), Some(data)),
                (reply, Some(_)) => _ = reply.expect(412),
            },
            5 => {
                let headers = [
                    ("x-amz-copy-source", &*format!("model/{other}")),
                    ("x-amz-metadata-directive", "REPLACE"),
                ];
                match (s3.send("PUT", &path, &headers, b""), self.current(other)) {
                    (reply, None) => _ = reply.expect(404),
                    (reply, data) => self.add(key, reply.expect(200), data),
                }
            }
            6 | 7 => self.add(key, s3.call("DELETE", &path).expect(204), None),
            8 if may_version => {
                self.versioning = ["Enabled", "Suspended"][random.usize(..2)];
                s3.set_versioning("model", self.versioning);
            }
            _ => {
                if let Some(versions) = self.keys.get_mut(key).filter(|it| !it.is_empty()) {
                    s3.call(
                        "DELETE",
                        &format!(
                            "{path}?versionId={}",
                            versions.remove(random.usize(..versions.len())).0
                        ),
                    )
                    .expect(204);
                }
            }
        }
    }

    fn check(&self, s3: &S3) {
        let mut listed = Vec::new();
        let mut marker = String::new();
        loop {
            let page = s3.get(&format!("/model?versions&max-keys=3{marker}")).expect(200);
            listed.extend(page.texts("Key").into_iter().zip(page.texts("VersionId")));
            let Some(key) = page.texts("NextKeyMarker").pop() else { break };
            marker = format!(
                "&key-marker={}&version-id-marker={}",
                key.replace('/', "%2F"),
                page.texts("NextVersionIdMarker")[0]
            );
        }
        let all = || {
            self.keys
                .iter()
                .flat_map(|(key, versions)| versions.iter().map(move |(id, data)| (key, id, data)))
        };
        assert_eq!(listed, Vec::from_iter(all().map(|(key, id, _)| (key.to_string(), id.clone()))));
        for (key, id, data) in all() {
            let _ = data
                .as_ref()
                .inspect(|data| s3.assert_serves(&format!("/model/{key}?versionId={id}"), data));
        }
        assert_eq!(
            s3.get("/model").texts("Key"),
            Vec::from_iter(KEYS.into_iter().filter(|key| self.current(key).is_some()))
        );
        for key in KEYS {
            let reply = s3.get(&format!("/model/{key}"));
            assert_eq!(
                (reply.status != 404).then(|| String::from_utf8(reply.body).unwrap()),
                self.current(key)
            );
        }
    }
}

#[test]
fn a_bucket_follows_its_model() {
    let seed = std::env::var("HAYLOFT_SEED").map_or(1, |it| it.parse().unwrap());
    let mut site = Site::start(Layout::Serve, &["--sweep-interval=1s"]);
    let mut model = Model::default();
    let mut random = Rng::with_seed(seed);
    site.front.s3().put("/model", "");
    for round in 0..12 {
        let s3 = site.front.s3();
        for _ in 0..40 {
            model.step(&s3, &mut random, round > 2);
        }
        model.check(&s3);
        site.kill();
        if round % 2 == 1 {
            lose_catalog(&site.data);
            site.run(&["directory", "rebuild", "--data", "data"]);
        }
        site.resume();
        model.check(&site.front.s3());
        let sizes: Vec<usize> =
            model.keys.values().flatten().filter_map(|it| it.1.as_ref().map(String::len)).collect();
        let usage = site.admin.json("/admin/s3/buckets")["buckets"][0].take();
        assert_eq!([&usage["objects"], &usage["bytes"]], [sizes.len(), sizes.iter().sum()]);
    }
}
