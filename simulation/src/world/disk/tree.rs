//! One drive's files and folders, and which of their names would outlast a power cut.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::io::{ErrorKind, Result};
use std::time::Duration;

use hayloft_common::runtime::disk::FileTime;

use super::content::Content;
use crate::world::{chance, clock};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Inode(pub usize);

pub const ROOT: Inode = Inode(0);

type Names = BTreeMap<String, Inode>;
/// Names that change together, as in a rename.
type Naming = Vec<(String, Option<Inode>)>;

#[derive(Clone, Default)]
pub struct Folder {
    pub names: Names,
    durable: Names,
    unsynced: Vec<Naming>,
}

fn apply(naming: &Naming, names: &mut Names) {
    for (name, inode) in naming {
        match inode {
            Some(inode) => names.insert(name.clone(), *inode),
            None => names.remove(name),
        };
    }
}

impl Folder {
    pub fn rename(&mut self, naming: Naming) {
        apply(&naming, &mut self.names);
        self.unsynced.push(naming);
    }

    pub fn sync(&mut self) {
        self.durable = self.names.clone();
        self.unsynced.clear();
    }

    fn cut_power(&mut self) {
        for naming in self.unsynced.drain(..).filter(|_| chance::percent(50)) {
            apply(&naming, &mut self.durable);
        }
        self.names = self.durable.clone();
    }
}

#[derive(Clone)]
pub enum Node {
    File { content: Content, modified: FileTime },
    Folder(Folder),
}

thread_local! {
    /// How many changes there have been. Work takes no time here, and yet its steps come in an order.
    static CHANGES: Cell<u64> = const { Cell::new(0) };
}

fn file_time() -> FileTime {
    let wall = clock::wall() + Duration::from_nanos(CHANGES.replace(CHANGES.get() + 1));
    (wall.as_secs() as i64, wall.subsec_nanos().into())
}

/// An inode's number is never used again.
#[derive(Clone)]
pub struct Tree(Vec<Node>);

impl Default for Tree {
    fn default() -> Self {
        Self(vec![Node::Folder(Folder::default())])
    }
}

impl Tree {
    pub fn node(&self, inode: Inode) -> &Node {
        &self.0[inode.0]
    }

    pub fn folder(&mut self, inode: Inode) -> Result<&mut Folder> {
        match &mut self.0[inode.0] {
            Node::Folder(folder) => Ok(folder),
            Node::File { .. } => Err(ErrorKind::NotADirectory.into()),
        }
    }

    pub fn content(&mut self, inode: Inode) -> Result<&mut Content> {
        match &mut self.0[inode.0] {
            Node::File { content, .. } => Ok(content),
            Node::Folder(_) => Err(ErrorKind::IsADirectory.into()),
        }
    }

    pub fn content_to_change(&mut self, inode: Inode) -> Result<&mut Content> {
        if let Node::File { modified, .. } = &mut self.0[inode.0] {
            *modified = file_time();
        }
        self.content(inode)
    }

    pub fn find(&mut self, folder: Inode, name: &str) -> Result<Inode> {
        self.folder(folder)?.names.get(name).copied().ok_or(ErrorKind::NotFound.into())
    }

    fn add(&mut self, folder: Inode, name: &str, node: Node) -> Result<Inode> {
        let inode = Inode(self.0.len());
        self.folder(folder)?.rename(vec![(name.to_owned(), Some(inode))]);
        self.0.push(node);
        Ok(inode)
    }

    pub fn add_file(&mut self, folder: Inode, name: &str) -> Result<Inode> {
        self.add(folder, name, Node::File { content: Content::default(), modified: file_time() })
    }

    /// Durably, unless it is there already.
    pub fn ensure_folder(&mut self, parent: Inode, name: &str) -> Result<Inode> {
        let found = self.find(parent, name);
        let inode = found.or_else(|_| self.add(parent, name, Node::Folder(Folder::default())))?;
        self.folder(inode)?;
        self.folder(parent)?.sync();
        Ok(inode)
    }

    /// Every file beneath a folder, and its path from there.
    pub fn files(&self, folder: Inode) -> Vec<(String, Inode)> {
        let Node::Folder(Folder { names, .. }) = self.node(folder) else { return Vec::new() };
        let mut files = Vec::new();
        for (name, &inode) in names {
            if let Node::File { .. } = self.node(inode) {
                files.push((name.clone(), inode));
            }
            let beneath = self.files(inode).into_iter();
            files.extend(beneath.map(|(path, inode)| (format!("{name}/{path}"), inode)));
        }
        files
    }

    pub fn used_pages(&self, inode: Inode) -> u64 {
        match self.node(inode) {
            Node::File { content, .. } => content.allocated_pages(),
            Node::Folder(folder) => folder.names.values().map(|&it| self.used_pages(it)).sum(),
        }
    }

    pub fn cut_power(&mut self, inode: Inode) {
        match &mut self.0[inode.0] {
            Node::File { content, .. } => content.cut_power(),
            Node::Folder(folder) => {
                folder.cut_power();
                for inode in Vec::from_iter(folder.names.values().copied()) {
                    self.cut_power(inode);
                }
            }
        }
    }
}
