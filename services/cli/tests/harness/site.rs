//! One Directory, one Store and one Cache, in one process or three.

use std::path::{Path, PathBuf};
use std::process::Output;

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use super::{Api, Process, SECRET, copy_folder, eventually, fresh_address, hayloft};

const CATALOG_FOLDERS: [&str; 2] = ["directory", "log"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    Serve,
    Separate,
}

pub struct Site {
    /// `serve` alone, or the Cache, the Store and the Directory.
    pub processes: Vec<Process>,
    pub front: Api,
    pub admin: Api,
    pub data: PathBuf,
    pub scratch: TempDir,
}

fn role_of(flag: &str) -> usize {
    let starts = |names: &[&str]| names.iter().any(|name| flag[2..].starts_with(name));
    if starts(&["cache-", "max-", "cors-", "photo-", "upload-", "header-", "stall-", "s3-"]) {
        0
    } else if starts(&["data", "scrub-", "compact-"]) {
        1
    } else {
        2
    }
}

impl Site {
    /// Takes flags as `--name=value`, and gives each to the role that has it.
    pub fn start(layout: Layout, flags: &[&str]) -> Self {
        let mut site = Self::new(layout, flags, None);
        site.resume();
        site
    }

    /// Does not start it. Without `data`, it gets a temporary folder.
    pub fn new(layout: Layout, flags: &[&str], data: Option<&Path>) -> Self {
        let scratch = tempfile::tempdir().unwrap();
        let data = data.map_or_else(|| scratch.path().join("data"), Path::to_owned);
        let process = |arguments: &[&str]| Process::new(scratch.path(), arguments);
        let folder = data.to_str().unwrap();
        let (admin, mut processes) = if layout == Layout::Serve {
            let admin = fresh_address().to_string();
            (
                format!("http://{admin}"),
                vec![process(&["serve", "--data", folder, "--admin-listen", &admin])],
            )
        } else {
            let directory = process(&["directory", "--data", folder, "--replicas", "1"]);
            let url = directory.url();
            let store = process(&["store", "--directory", &url, "--data", folder]);
            (url.clone(), vec![process(&["cache", "--directory", &url]), store, directory])
        };
        for flag in flags {
            let role = role_of(flag).min(processes.len() - 1);
            processes[role].arguments.push(flag.to_string());
        }
        Self {
            front: Api::new(&processes[0].url()),
            admin: Api::new(&admin),
            processes,
            data,
            scratch,
        }
    }

    /// With photos of those keys, with the cookie 1, that are in lost-and-found since no log tells of them.
    pub fn with_unrecorded(keys: &[&str]) -> Self {
        let mut site = Self::start(Layout::Separate, &["--trash=0"]);
        site.front.upload(b"x");
        let before = site.copy_catalog();
        for key in keys {
            let path = key.replace('<', "%3C").replace('>', "%3E");
            site.front.put(&format!("/photos/{path}?cookie=1"), key.as_bytes()).expect(201);
        }
        site.kill();
        site.put_back_catalog(&before);
        site.processes.last_mut().unwrap().arguments.push("--sweep-interval=1s".into());
        site.resume();
        let found = || site.admin.json("/admin/lost-and-found")["items"].as_array().unwrap().len();
        super::eventually("they are all there", || found() == keys.len());
        site
    }

    /// The process that holds the volumes.
    pub fn store(&mut self) -> &mut Process {
        let at = 1.min(self.processes.len() - 1);
        &mut self.processes[at]
    }

    /// Starts what is not running, with the Directory last, since any order must work.
    pub fn resume(&mut self) {
        self.processes.iter_mut().filter(|process| !process.is_running()).for_each(Process::spawn);
        self.processes.iter_mut().for_each(Process::wait_until_ready);
        self.front = Api::new(&self.front.url);
        self.admin = Api::new(&self.admin.url);
    }

    pub fn kill(&mut self) {
        self.processes.iter_mut().for_each(Process::kill);
    }

    pub fn stop(&mut self) {
        self.processes.iter_mut().for_each(Process::stop);
    }

    pub fn volumes(&self) -> Vec<Value> {
        self.admin.json("/admin/volumes")["volumes"].as_array().unwrap().clone()
    }

    pub fn volume(&self, id: u64) -> Value {
        self.volumes().into_iter().find(|volume| volume["id"] == id).unwrap()
    }

    pub fn volume_file(&self, id: u64) -> PathBuf {
        self.data.join(format!("volumes/{id}.hay"))
    }

    pub fn catalog_file(&self) -> PathBuf {
        self.data.join("directory/metadata.redb")
    }

    /// The Directory's database and its log, as of one moment.
    pub fn copy_catalog(&self) -> TempDir {
        let copy = tempfile::tempdir().unwrap();
        let directory = self.processes.last().filter(|it| it.is_running());
        if let Some(it) = directory {
            it.signal(Signal::STOP);
        }
        copy_catalog(&self.data, copy.path());
        if let Some(it) = directory {
            it.signal(Signal::CONT);
        }
        copy
    }

    /// No Store is left with a log to recover from, or to vouch for it.
    pub fn put_back_catalog(&self, copy: &TempDir) {
        copy_catalog(copy.path(), &self.data);
        let _ = std::fs::remove_dir_all(self.data.join("log/shipped"));
    }

    pub fn wait_for_health(&self, health: &str) -> String {
        eventually(&format!("the health is {health}"), || {
            self.admin.json("/admin/status")["health"] == health
        });
        self.admin.json("/admin/status")["problems"].to_string()
    }

    /// Runs an operator's command against this site.
    pub fn command(&self, arguments: &[&str]) -> Output {
        let settings = [
            ("HAYLOFT_URL", &*self.front.url),
            ("HAYLOFT_ADMIN_URL", &self.admin.url),
            ("HAYLOFT_TOKEN", SECRET),
        ];
        hayloft().args(arguments).envs(settings).current_dir(self.scratch.path()).output().unwrap()
    }

    /// What a command that must fail says.
    #[track_caller]
    pub fn complaint(&self, arguments: &[&str]) -> String {
        let output = self.command(arguments);
        assert_eq!(output.status.code(), Some(1), "{output:?}");
        String::from_utf8(output.stderr).unwrap()
    }

    /// The output of a command that must succeed.
    #[track_caller]
    pub fn run(&self, arguments: &[&str]) -> String {
        let output = self.command(arguments);
        assert!(
            output.status.success(),
            "{arguments:?}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8_lossy(&output.stdout).into_owned()
    }
}

/// Removes a data folder's database and its log, if it has them.
pub fn lose_catalog(data: &Path) {
    for name in CATALOG_FOLDERS {
        let _ = std::fs::remove_dir_all(data.join(name));
    }
}

fn copy_catalog(from: &Path, to: &Path) {
    lose_catalog(to);
    for name in CATALOG_FOLDERS {
        copy_folder(&from.join(name), &to.join(name));
    }
}
