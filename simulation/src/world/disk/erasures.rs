//! Tells a watcher of all bytes that a process destroys in the files that it watches.

use std::cell::RefCell;
use std::path::Path;

pub struct Erasure<'a> {
    pub path: &'a Path,
    pub how: &'static str,
    pub bytes: &'a [u8],
}

struct Watcher {
    folder_name: &'static str,
    notify: Box<dyn Fn(Erasure<'_>)>,
}

thread_local! {
    static WATCHER: RefCell<Option<Watcher>> = const { RefCell::new(None) };
}

/// In every folder of that name. `notify` is called once the bytes have gone, and may look at drives.
pub fn watch_erasures(folder_name: &'static str, notify: impl Fn(Erasure<'_>) + 'static) {
    WATCHER.set(Some(Watcher { folder_name, notify: Box::new(notify) }));
}

pub fn is_watched(path: &Path) -> bool {
    let is_in =
        |watcher: &Watcher| path.parent().is_some_and(|it| it.ends_with(watcher.folder_name));
    WATCHER.with_borrow(|watcher| watcher.as_ref().is_some_and(is_in))
}

pub fn report(path: &Path, how: &'static str, bytes: &[u8]) {
    WATCHER.with_borrow(|watcher| {
        if let Some(watcher) = watcher.as_ref().filter(|_| !bytes.is_empty()) {
            (watcher.notify)(Erasure { path, how, bytes });
        }
    });
}
