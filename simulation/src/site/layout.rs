//! Draws a site. Its times and volumes are small, so that a few minutes see every job at work.

use std::cell::RefCell;
use std::path::Path;
use std::time::Duration;

use hayloft_common::model::units::MIB;
use hayloft_common::runtime::disk::{Existing, files};

use super::{ADMIN_PORT, Bay, Duty, NATIVE_PORT, Node, S3_PORT, Site};
use crate::world::chance;
use crate::world::disk::{self, DriveId};
use crate::world::machine::MachineId;

pub const SCRUB_INTERVAL: Duration = Duration::from_secs(40);
pub const SWEEP_INTERVAL: Duration = Duration::from_secs(30);
const STORE_PORT: u16 = 8100;
const SECRET_FILE: &str = "/etc/secret";
const SECRET: &str = "the-secret-of-the-simulation";

/// How photos are kept.
#[derive(Clone, Copy)]
pub struct Scheme {
    stores: usize,
    replicas: usize,
    erasure: Option<&'static str>,
}

impl Scheme {
    /// Each Store has a replica of all.
    pub fn replicated(stores: usize) -> Self {
        scheme(stores, stores, None)
    }
}

const fn scheme(stores: usize, replicas: usize, erasure: Option<&'static str>) -> Scheme {
    Scheme { stores, replicas, erasure }
}

const SCHEMES_OF_SERVE: [Scheme; 7] = [
    scheme(1, 1, None),
    scheme(2, 2, None),
    scheme(2, 2, None),
    scheme(3, 2, None),
    scheme(3, 2, Some("2+1")),
    scheme(4, 2, Some("2+1")),
    scheme(4, 3, Some("2+2")),
];
const SCHEMES_OF_CLUSTERS: [Scheme; 5] = [
    scheme(3, 3, None),
    scheme(3, 2, None),
    scheme(4, 3, None),
    scheme(4, 2, Some("2+1")),
    scheme(5, 3, Some("2+2")),
];

fn machine(name: String) -> MachineId {
    let machine = MachineId::add(name);
    disk::mount(machine, "/", DriveId::blank(256 * MIB, &["etc"]));
    machine
}

fn write_fstab(machine: MachineId, bays: &[Bay]) {
    let line = |bay: &Bay| format!("LABEL=photos {} ext4 nofail 0 2\n", bay.name().1);
    let table: String = bays.iter().map(line).collect();
    let save = || files().save(Path::new("/etc/fstab"), table.as_bytes(), Existing::Refuse);
    machine.enter(save).expect("a new machine has room for it");
}

fn flag(name: &str, value: impl std::fmt::Display) -> String {
    format!("--{name}={value}")
}

fn seconds(time: Duration) -> String {
    format!("{}s", time.as_secs())
}

fn listen(name: &str, machine: MachineId, port: u16) -> String {
    flag(name, format_args!("{}:{port}", machine.ip()))
}

fn directory_flags(scheme: Scheme, trash: Duration) -> Vec<String> {
    let mut flags = vec![
        flag("replicas", scheme.replicas),
        flag("volume-size", "1MiB"),
        flag("trash", seconds(trash)),
        flag("sweep-interval", seconds(SWEEP_INTERVAL)),
        flag("repair-after", chance::one_of(&["10s", "30s", "10m"])),
        flag("warm-after", "5s"),
        flag("erase-within", "60s"),
    ];
    flags.extend(scheme.erasure.map(|erasure| flag("erasure", erasure)));
    flags
}

fn store_flags<'a>(bays: impl Iterator<Item = &'a Bay>) -> Vec<String> {
    let mut flags = vec![
        flag("scrub-interval", seconds(SCRUB_INTERVAL)),
        flag("compare-interval", chance::one_of(&["20s", "60s"])),
        flag("compact-at", chance::one_of(&[15, 30, 60])),
    ];
    flags.extend(bays.map(|bay| flag("data", bay.data_folder())));
    flags
}

fn cache_flags(machine: MachineId) -> Vec<String> {
    vec![
        listen("listen", machine, NATIVE_PORT),
        listen("s3-listen", machine, S3_PORT),
        flag("cache-size", chance::one_of(&["0", "64MiB"])),
    ]
}

/// A process of a cluster, which is given the secret.
fn member(machine: MachineId, duty: Duty, mut flags: Vec<String>) -> Node {
    let save = || files().save(Path::new(SECRET_FILE), SECRET.as_bytes(), Existing::Refuse);
    machine.enter(save).expect("a new machine has room for the secret");
    flags.push(flag("secret-file", SECRET_FILE));
    Node::new(machine, duty, flags)
}

impl Site {
    pub fn draw() -> Self {
        let trash = Duration::from_secs(chance::one_of(&[0, 20, 20, 3600]));
        let site = if chance::percent(50) {
            Self::one_process(chance::one_of(&SCHEMES_OF_SERVE), trash)
        } else {
            Self::cluster(chance::one_of(&SCHEMES_OF_CLUSTERS), trash)
        };
        Self { has_versioned_photos: chance::percent(20), ..site }
    }

    fn empty(scheme: Scheme, trash: Duration) -> Self {
        Self {
            nodes: Vec::new(),
            bays: Vec::new(),
            database_bay: None,
            losses: scheme.replicas - 1,
            erasure: scheme.erasure,
            trash,
            has_versioned_photos: false,
            secret: RefCell::default(),
        }
    }

    pub fn one_process(scheme: Scheme, trash: Duration) -> Self {
        let machine = machine("serve".to_owned());
        let letters = ('a'..).take(scheme.stores);
        let bays: Vec<Bay> = letters.map(|letter| Bay::new(machine, letter)).collect();
        write_fstab(machine, &bays);
        let flags = [
            vec![listen("admin-listen", machine, ADMIN_PORT)],
            cache_flags(machine),
            directory_flags(scheme, trash),
            store_flags(bays.iter()),
        ];
        let nodes = vec![Node::new(machine, Duty::Serve, flags.concat())];
        Self { nodes, bays, ..Self::empty(scheme, trash) }
    }

    pub fn cluster(scheme: Scheme, trash: Duration) -> Self {
        let mut site = Self::empty(scheme, trash);
        site.secret.replace(SECRET.to_owned());
        site.add_directory(scheme);
        for number in 1..=scheme.stores {
            site.add_store(number);
        }
        for number in 1..=2 {
            let machine = machine(format!("cache-{number}"));
            let flags = [cache_flags(machine), vec![site.directory_flag()]].concat();
            site.nodes.push(member(machine, Duty::Cache, flags));
        }
        site
    }

    fn directory_flag(&self) -> String {
        flag("directory", format_args!("http://{}", self.admin()))
    }

    fn add_directory(&mut self, scheme: Scheme) {
        let machine = machine("directory".to_owned());
        let bay = Bay::new(machine, 'a');
        write_fstab(machine, std::slice::from_ref(&bay));
        let mut flags = directory_flags(scheme, self.trash);
        flags.push(listen("listen", machine, ADMIN_PORT));
        flags.push(flag("data", bay.data_folder()));
        flags.push(flag("scrub-interval", seconds(SCRUB_INTERVAL)));
        self.nodes.push(member(machine, Duty::Directory, flags));
        self.database_bay = Some(bay);
    }

    fn add_store(&mut self, number: usize) {
        let machine = machine(format!("store-{number}"));
        let letters = ('a'..).take(if chance::percent(20) { 2 } else { 1 });
        let bays: Vec<Bay> = letters.map(|letter| Bay::new(machine, letter)).collect();
        write_fstab(machine, &bays);
        let mut flags = store_flags(bays.iter());
        flags.push(listen("listen", machine, STORE_PORT));
        flags.push(self.directory_flag());
        self.nodes.push(member(machine, Duty::Store, flags));
        self.bays.extend(bays);
    }
}
