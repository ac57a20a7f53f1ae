//! A wall clock that a test can move, for the processes that it launches. Needs libfaketime.

use std::fs;
use std::time::Duration;

pub struct FakeClock(tempfile::TempDir);

impl FakeClock {
    pub fn new() -> Self {
        let clock = Self(tempfile::tempdir().unwrap());
        fs::write(clock.0.path().join("shift"), "+0\n").unwrap();
        clock
    }

    pub fn launcher(&self) -> Vec<String> {
        let libraries = fs::read_dir("/usr/lib").unwrap().flatten();
        let library = libraries
            .map(|it| it.path().join("faketime/libfaketimeMT.so.1"))
            .find(|it| it.exists());
        vec![
            "env".into(),
            format!("LD_PRELOAD={}", library.expect("faketime is installed").display()),
            format!("FAKETIME_TIMESTAMP_FILE={}", self.0.path().join("shift").display()),
            "FAKETIME_CACHE_DURATION=1".into(),
            "DONT_FAKE_MONOTONIC=1".into(),
            "FAKETIME_FORCE_MONOTONIC_FIX=0".into(),
        ]
    }

    /// Such as `+400d`. Returns once the processes have read it.
    pub fn shift(&self, by: &str) {
        let [draft, file] = ["draft", "shift"].map(|name| self.0.path().join(name));
        fs::write(&draft, format!("{by}\n")).unwrap();
        fs::rename(draft, file).unwrap();
        std::thread::sleep(Duration::from_millis(2100));
    }
}
