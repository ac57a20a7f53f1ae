//! One Cache's native API, for requests whose answers a scenario checks by itself.

use std::time::Duration;

use bytes::Bytes;

use crate::clients::http::{Call, Reply};
use crate::site::{Duty, NATIVE_PORT, Node, Site};
use crate::world::events;

/// By then a Cache has forgotten what it had in memory.
const SETTLING_TIME: Duration = Duration::from_secs(5);

pub async fn settle() {
    events::sleep(SETTLING_TIME).await;
}

pub struct Front<'a> {
    site: &'a Site,
    pub node: &'a Node,
}

impl<'a> Front<'a> {
    pub fn first(site: &'a Site) -> Self {
        let node = if site.is_one_process() { site.head() } else { site.all(Duty::Cache)[0] };
        Self { site, node }
    }

    pub fn second(site: &'a Site) -> Self {
        Self { site, node: site.all(Duty::Cache)[1] }
    }

    pub async fn send(&self, call: Call) -> Reply {
        call.send_as_owner(self.site, (self.node.machine.ip(), NATIVE_PORT).into()).await
    }

    pub async fn call(&self, method: &'static str, target: &str) -> Reply {
        self.send(Call::new(method, target)).await
    }

    pub async fn put(&self, target: &str, body: impl Into<Bytes>) -> Reply {
        self.send(Call::new("PUT", target).body(body)).await
    }

    /// Gives their addresses.
    pub async fn upload(&self, count: usize, body: &'static str) -> Vec<String> {
        let mut addresses = Vec::new();
        for _ in 0..count {
            let reply = self.send(Call::new("POST", "/blobs").body(body)).await;
            addresses.push(reply.expect(201).field("address"));
        }
        addresses
    }

    pub async fn expect_of_each(&self, method: &'static str, targets: &[String], status: u16) {
        for target in targets {
            self.call(method, target).await.expect(status);
        }
    }

    pub async fn expect_body(&self, target: &str, body: &str) {
        assert_eq!(self.call("GET", target).await.expect(200).text(), body);
    }

    pub async fn keys(&self) -> Vec<String> {
        let page = self.call("GET", "/photos").await.expect(200).json();
        let photos = page["photos"].as_array().into_iter().flatten();
        photos.filter_map(|photo| Some(photo["key"].as_str()?.to_owned())).collect()
    }
}
