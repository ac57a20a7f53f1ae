//! Several of each role, with a relay on every link that a test may want to cut.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::PathBuf;

use serde_json::Value;
use tempfile::TempDir;

use super::{Api, Process, Relay, SECRET, hayloft};

#[derive(Clone, Default)]
pub struct Shape<'a> {
    pub stores: usize,
    pub caches: usize,
    /// The hosts of a PostgreSQL database. With any, there are two Directories.
    pub database: &'a [SocketAddr],
    pub directory_flags: &'a [&'a str],
    pub store_flags: &'a [&'a str],
    pub cache_flags: &'a [&'a str],
    /// What launches the Stores and the Directories.
    pub launcher: &'a [String],
}

pub struct Member {
    pub process: Process,
    /// How the others reach a Store.
    pub inbound: Option<Relay>,
    /// How it reaches the Directories, or the database.
    pub outbound: Vec<Relay>,
    pub data: PathBuf,
}

impl Member {
    pub fn api(&self) -> Api {
        Api::new(&self.process.url())
    }

    pub fn set_cut_off(&self, is_cut: bool) {
        for relay in self.outbound.iter().chain(&self.inbound) {
            relay.set_cut(is_cut);
        }
    }

    pub fn file(&self, volume: u64) -> PathBuf {
        self.data.join(format!("volumes/{volume}.hay"))
    }

    pub fn node(&self) -> String {
        let identity: Value =
            serde_json::from_slice(&std::fs::read(self.data.join("identity.json")).unwrap())
                .unwrap();
        identity["node"].as_str().unwrap().to_owned()
    }
}

pub struct Cluster {
    pub caches: Vec<Member>,
    pub stores: Vec<Member>,
    pub directories: Vec<Member>,
    pub scratch: TempDir,
}

impl Cluster {
    pub fn start(shape: Shape<'_>) -> Self {
        let mut cluster = Self {
            caches: Default::default(),
            stores: Default::default(),
            directories: Default::default(),
            scratch: tempfile::tempdir().unwrap(),
        };
        for n in 0..if shape.database.is_empty() { 1 } else { 2 } {
            let outbound: Vec<Relay> = shape.database.iter().copied().map(Relay::to).collect();
            let hosts: Vec<String> =
                outbound.iter().map(|relay| relay.address.to_string()).collect();
            let data = cluster.scratch.path().join(format!("directory-{n}"));
            let place = match hosts.is_empty() {
                true => format!("--data={}", data.display()),
                false => format!("--metadata=postgres://hayloft@{}/postgres", hosts.join(",")),
            };
            let process = Process::new(
                cluster.scratch.path(),
                &[&["directory", &place], shape.directory_flags].concat(),
            );
            cluster.directories.push(Member { process, inbound: None, outbound, data });
        }
        for _ in 0..shape.stores {
            cluster.add_store(shape.store_flags);
        }
        for member in cluster.members() {
            member.process.launcher = shape.launcher.to_vec();
        }
        for _ in 0..shape.caches {
            cluster.add_cache(shape.cache_flags);
        }
        cluster.resume();
        cluster.wait_for_health("ok");
        cluster
    }

    fn member(&self, role: &str, flags: &[&str]) -> Member {
        let outbound: Vec<Relay> =
            self.directories.iter().map(|it| Relay::to(it.process.address)).collect();
        let urls = outbound.iter().map(Relay::url).collect::<Vec<_>>().join(",");
        let process =
            Process::new(self.scratch.path(), &[&[role, "--directory", &urls], flags].concat());
        let data = self.scratch.path().join(format!("{role}-{}", process.address.port()));
        Member { process, inbound: None, outbound, data }
    }

    /// Does not start it.
    pub fn add_cache(&mut self, flags: &[&str]) {
        self.caches.push(self.member("cache", flags));
    }

    /// Likewise.
    pub fn add_store(&mut self, flags: &[&str]) {
        let mut store = self.member("store", flags);
        let relay = store.inbound.insert(Relay::to(store.process.address));
        let flags =
            [format!("--advertise={}", relay.url()), format!("--data={}", store.data.display())];
        store.process.arguments.extend(flags);
        self.stores.push(store);
    }

    pub fn members(&mut self) -> impl Iterator<Item = &mut Member> {
        self.directories.iter_mut().chain(&mut self.stores).chain(&mut self.caches)
    }

    /// Kills the Directories and the Stores, and leaves nothing but a salvage.
    pub fn lose_every_log(&mut self) {
        for member in self.directories.iter_mut().chain(&mut self.stores) {
            member.process.kill();
            super::lose_catalog(&member.data);
        }
    }

    pub fn resume(&mut self) {
        for it in self.members().filter(|it| !it.process.is_running()) {
            it.process.spawn();
        }
        for member in self.members() {
            member.process.wait_until_ready();
        }
    }

    pub fn front(&self) -> Api {
        self.caches[0].api()
    }

    pub fn admin(&self) -> Api {
        self.directories.iter().find(|directory| directory.process.is_running()).unwrap().api()
    }

    pub fn volumes(&self) -> Vec<Value> {
        self.admin().json("/admin/volumes")["volumes"].as_array().unwrap().clone()
    }

    /// The places in `stores` of a volume's replicas that are in sync.
    pub fn holders(&self, volume: u64) -> Vec<usize> {
        let volume = self.volumes().into_iter().find(|it| it["id"] == volume).unwrap();
        let in_sync = ["replicas", "witnesses"]
            .iter()
            .flat_map(|kind| volume[kind].as_array().unwrap())
            .filter(|it| it["in_sync"] == true);
        in_sync
            .filter_map(|it| self.stores.iter().position(|store| it["node"] == store.node()))
            .collect()
    }

    pub fn problems(&self) -> String {
        self.admin().json("/admin/status")["problems"].to_string()
    }

    #[track_caller]
    pub fn wait_for_health(&self, health: &str) {
        let admin = self.admin();
        super::until(|| match admin.json("/admin/status") {
            status if status["health"] == health => Ok(()),
            status => Err(format!("the health is not {health}: {status:#}")),
        });
    }

    /// What the files themselves say: every replica of every volume holds the same, undamaged.
    #[track_caller]
    pub fn wait_until_replicas_are_equal(&self) {
        let digest = |file: PathBuf| {
            let output =
                hayloft().args(["volume", "inspect", "--json"]).arg(file).output().unwrap();
            let found: Value = serde_json::from_slice(&output.stdout).unwrap_or_default();
            let is_whole = found["usage"]["damaged_needles"] == 0
                && found["usage"]["unidentified_damage"] == 0;
            found["digest"].as_str().filter(|_| is_whole).map(str::to_owned)
        };
        self.wait_for_health("ok");
        for id in self
            .volumes()
            .iter()
            .filter(|it| it["written_off"] == false)
            .map(|volume| volume["id"].as_u64().unwrap())
        {
            super::until(|| {
                let digests: Vec<_> = self
                    .holders(id)
                    .into_iter()
                    .map(|at| digest(self.stores[at].file(id)))
                    .collect();
                let are_equal =
                    digests.len() > 1 && digests.iter().all(|it| it.is_some() && *it == digests[0]);
                are_equal
                    .then_some(())
                    .ok_or_else(|| format!("the replicas of volume {id} differ: {digests:?}"))
            });
        }
    }

    /// By the files that the Stores have: each volume has that many copies, or is in a stripe that has
    /// each file on a Store of its own.
    #[track_caller]
    pub fn wait_until_files_are_in_place(&self, replicas: usize) {
        let has_photos = |store: &Member, id: &Value| {
            let output = hayloft()
                .args(["volume", "inspect", "--json"])
                .arg(store.file(id.as_u64().unwrap()))
                .output()
                .unwrap();
            serde_json::from_slice::<Value>(&output.stdout)
                .is_ok_and(|found| found["is_witness"] == false)
        };
        let store = |node: &Value| self.stores.iter().find(|store| *node == store.node());
        // Under load, erasing replaces stripes faster than all of them can be inspected in one go.
        let mut in_place = BTreeSet::new();
        super::until(|| {
            for stripe in super::stripes_of(&self.admin()) {
                let placement = ["id", "holders", "parity"].map(|field| stripe[field].to_string());
                if in_place.contains(&placement) {
                    continue;
                }
                let holders = stripe["holders"].as_array().unwrap();
                let parity = stripe["parity"].as_array().unwrap();
                let members = holders
                    .iter()
                    .zip(stripe["volumes"].as_array().unwrap())
                    .filter_map(|(node, id)| store(node).filter(|it| has_photos(it, id)));
                let file =
                    |row: usize| format!("volumes/{}-{row}.parity", stripe["id"].as_str().unwrap());
                let rows = parity.iter().enumerate().filter_map(|(row, it)| {
                    store(&it["node"]).filter(|it| it.data.join(file(row)).exists())
                });
                let distinct: BTreeSet<&PathBuf> = members.chain(rows).map(|it| &it.data).collect();
                (distinct.len() == holders.len() + parity.len())
                    .then_some(())
                    .ok_or(format!("{stripe} lacks a file"))?;
                in_place.insert(placement);
            }
            let unstriped = self
                .volumes()
                .into_iter()
                .filter(|it| it["stripe"].is_null() && it["written_off"] == false);
            let mut short = unstriped.filter(|it| {
                self.stores
                    .iter()
                    .filter(|store| store.file(it["id"].as_u64().unwrap()).exists())
                    .count()
                    < replicas
            });
            short.next().map_or(Ok(()), |volume| Err(format!("{volume} lacks a copy")))
        });
    }

    #[track_caller]
    pub fn run(&self, arguments: &[&str]) -> String {
        let settings = [("HAYLOFT_ADMIN_URL", self.admin().url), ("HAYLOFT_TOKEN", SECRET.into())];
        let output = hayloft().args(arguments).envs(settings).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    }
}
