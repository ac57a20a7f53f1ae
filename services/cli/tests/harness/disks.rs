//! A `serve` on several data folders, and photos enough to fill some volumes.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::{Api, Layout, Site, noise, until, volume_of};

pub struct Disks {
    pub site: Site,
    pub folders: Vec<PathBuf>,
}

impl Disks {
    pub fn start(count: usize, flags: &[&str]) -> Self {
        let mut disks = Self::new(count, flags);
        disks.site.resume();
        disks
    }

    pub fn new(count: usize, flags: &[&str]) -> Self {
        let mut site = Site::new(
            Layout::Serve,
            &[&["--volume-size=1MiB", "--cache-size=0"], flags].concat(),
            None,
        );
        let others = (1..count).map(|number| site.scratch.path().join(format!("disk-{number}")));
        let folders: Vec<PathBuf> = [site.data.clone()].into_iter().chain(others).collect();
        site.processes[0]
            .arguments
            .extend(folders[1..].iter().map(|it| format!("--data={}", it.display())));
        Self { site, folders }
    }

    /// In one step, as when a disk is pulled.
    pub fn lose(&self, folder: usize) {
        let gone = self.folders[folder].with_extension("gone");
        let _ = fs::remove_dir_all(&gone);
        fs::rename(&self.folders[folder], gone).unwrap();
    }

    pub fn put_back(&self, folder: usize) {
        fs::rename(self.folders[folder].with_extension("gone"), &self.folders[folder]).unwrap();
    }

    pub fn replace(&self, folder: usize) {
        fs::create_dir(&self.folders[folder]).unwrap();
    }

    /// Starts it again, with this flag in place of any of the same name.
    pub fn restart_with(&mut self, flag: &str) {
        self.site.stop();
        let name = flag.split('=').next().unwrap();
        let arguments = &mut self.site.processes[0].arguments;
        arguments.retain(|it| !it.starts_with(name));
        arguments.extend(flag.contains('=').then(|| flag.to_owned()));
        self.site.resume();
    }

    pub fn folder_of(&self, node: &Value) -> usize {
        let is_its = |folder: &PathBuf| {
            fs::read_to_string(folder.join("identity.json"))
                .is_ok_and(|it| it.contains(node.as_str().unwrap()))
        };
        self.folders.iter().position(is_its).unwrap()
    }

    /// In every folder's `volumes`, those whose names end so.
    pub fn files(&self, ending: &str) -> Vec<PathBuf> {
        let entries = self
            .folders
            .iter()
            .flat_map(|folder| fs::read_dir(folder.join("volumes")))
            .flatten()
            .flatten();
        entries
            .map(|it| it.path())
            .filter(|path| path.to_str().unwrap().ends_with(ending))
            .collect()
    }

    pub fn files_with(&self, photo: &[u8]) -> Vec<PathBuf> {
        self.files(".hay")
            .into_iter()
            .filter(|file| super::find_in(file, photo).is_some())
            .collect()
    }

    /// As the offline commands take them.
    pub fn data_flags(&self) -> Vec<String> {
        self.folders
            .iter()
            .map(PathBuf::as_path)
            .filter(|it| it.exists())
            .map(Path::display)
            .map(|it| format!("--data={it}"))
            .collect()
    }
}

pub fn stripes_of(admin: &Api) -> Vec<Value> {
    admin.json("/admin/stripes")["stripes"].as_array().unwrap().clone()
}

/// Until there are that many or more, each with every loss left, and no copy beside them.
#[track_caller]
pub fn wait_for_stripes(admin: &Api, count: usize) -> Vec<Value> {
    let mut stripes = Vec::new();
    until(|| {
        stripes = stripes_of(admin);
        let volumes = admin.json("/admin/volumes");
        let status = admin.json("/admin/status");
        let is_tidy =
            |it: &Value| it["stripe"].is_null() || it["replicas"].as_array().unwrap().len() == 1;
        let is_whole = |it: &Value| it["losses_left"] == it["parity"].as_array().unwrap().len();
        let is_done = stripes.len() >= count
            && stripes.iter().all(is_whole)
            && volumes["volumes"].as_array().unwrap().iter().all(is_tidy);
        (is_done && status["health"] == "ok")
            .then_some(())
            .ok_or_else(|| format!("{stripes:?}\n{volumes}\n{}", status["problems"]))
    });
    stripes
}

pub struct Shot {
    pub url: String,
    pub address: String,
    pub etag: String,
    pub bytes: Vec<u8>,
    pub is_deleted: bool,
}

impl Shot {
    pub fn volume(&self) -> u64 {
        volume_of(&self.address)
    }

    pub fn is_in(&self, stripe: &Value) -> bool {
        stripe["volumes"].as_array().unwrap().contains(&self.volume().into())
    }
}

/// Photos of 64 KiB, of which 16 fill a volume of 1 MiB.
#[derive(Default)]
pub struct Library(pub Vec<Shot>);

impl Library {
    pub fn fill(front: &Api, count: usize) -> Self {
        let mut library = Self::default();
        library.add(front, count);
        library
    }

    /// Until that many volumes of that size are full. Which volume takes a photo is left to chance.
    pub fn fill_volumes(front: &Api, count: usize, mebibytes: usize) -> Self {
        let mut library = Self::default();
        let mut held = BTreeMap::<u64, usize>::new();
        while held.values().filter(|&&photos| photos >= 16 * mebibytes).count() < count {
            assert!(library.0.len() < 1000, "the volumes do not fill: {held:?}");
            library.add(front, 1);
            *held.entry(library.0.last().unwrap().volume()).or_default() += 1;
        }
        library
    }

    pub fn add(&mut self, front: &Api, count: usize) {
        for number in self.0.len()..self.0.len() + count {
            let bytes = noise(7000 + number as u64, 65_536);
            let reply = front.put(&format!("/photos/shot-{number}"), &bytes).expect(201);
            let [url, address, etag] = ["url", "address", "etag"].map(|name| reply.field(name));
            self.0.push(Shot { url, address, etag, bytes, is_deleted: false });
        }
    }

    /// `query` is empty, or `&purge=true`.
    pub fn delete(&mut self, front: &Api, query: &str, is_chosen: impl Fn(usize, &Shot) -> bool) {
        for (_, shot) in self
            .0
            .iter_mut()
            .enumerate()
            .filter(|(at, shot)| !shot.is_deleted && is_chosen(*at, shot))
        {
            front.call("DELETE", &format!("{}{query}", shot.url)).expect(204);
            shot.is_deleted = true;
        }
    }

    /// By address, by key and through S3.
    #[track_caller]
    pub fn check(&self, front: &Api) {
        for (number, shot) in self.0.iter().enumerate() {
            for reply in [
                front.get(&shot.address),
                front.get(&shot.url),
                front.s3().get(&format!("/photos/shot-{number}")),
            ] {
                let reply = reply.expect(if shot.is_deleted { 404 } else { 200 });
                assert!(
                    shot.is_deleted
                        || reply.body == shot.bytes && reply.header("etag") == shot.etag,
                    "shot {number} has changed"
                );
            }
        }
    }
}
