//! What strace sees between an upload's bytes and its answer.

use std::collections::HashMap;
use std::fs;
use std::process::Command;

use crate::harness::{Layout, Site, eventually};

const WRITERS: usize = 16;
const UPLOADS_EACH: usize = 10;

/// A system call, with the lines on which it began and returned.
struct Call {
    began: usize,
    returned: usize,
    text: String,
}

fn parse(trace: &str) -> Vec<Call> {
    let mut calls = Vec::<Call>::new();
    let mut unfinished = HashMap::new();
    for (line, text) in trace.lines().enumerate() {
        let (thread, text) = text.split_once(' ').unwrap();
        if text.contains(" resumed>") {
            unfinished.remove(thread).into_iter().for_each(|at: usize| calls[at].returned = line);
            continue;
        }
        let is_unfinished = text.ends_with("<unfinished ...>");
        if is_unfinished {
            unfinished.insert(thread, calls.len());
        }
        let returned = if is_unfinished { usize::MAX } else { line };
        calls.push(Call { began: line, returned, text: text.trim().to_owned() });
    }
    calls
}

#[test]
fn every_answer_follows_syncs_that_uploads_share() {
    let mut site = Site::start(Layout::Serve, &[]);
    let [trace, notes] = ["trace", "notes"].map(|name| site.scratch.path().join(name));
    let mut strace = Command::new("strace");
    strace.args([
        "-f",
        "-y",
        "-s",
        "20000",
        "-e",
        "trace=fdatasync,pwritev,pwritev2,pwrite64,write,writev",
    ]);
    // A slow disk, so that uploads overlap however fast this one is.
    strace.args([
        "-e",
        "inject=fdatasync:delay_enter=30000",
        "-p",
        &site.store().id().to_string(),
        "-o",
    ]);
    let mut strace = strace
        .arg(&trace)
        .stderr(fs::File::create(&notes).unwrap())
        .spawn()
        .expect("strace is installed");
    eventually("strace has attached", || fs::read_to_string(&notes).unwrap().contains("attached"));

    let key = |n: usize| format!("traced-{n:04}");
    std::thread::scope(|scope| {
        for writer in 0..WRITERS {
            let keys = (0..UPLOADS_EACH).map(move |n| key(writer * UPLOADS_EACH + n));
            scope.spawn(|| {
                for key in keys {
                    drop(site.front.put(&format!("/photos/{key}"), b"x").expect(201));
                }
            });
        }
    });
    site.stop();
    strace.wait().unwrap();

    let calls = parse(&fs::read_to_string(trace).unwrap());
    let find = |words: [&str; 2], after: usize| {
        let found = calls
            .iter()
            .find(|call| call.began >= after && words.iter().all(|word| call.text.contains(word)));
        found.unwrap_or_else(|| panic!("no call has {words:?}"))
    };
    let uploads = WRITERS * UPLOADS_EACH;
    for key in (0..uploads).map(key) {
        let needle_synced = find(["fdatasync(", ".hay>"], find([".hay>", &key], 0).returned);
        let row_synced =
            find(["fdatasync(", ".log>"], find([".log>", &key], needle_synced.returned).returned);
        assert!(
            row_synced.returned < find(["HTTP/1.1 201", &key], 0).began,
            "{key} was answered early"
        );
    }
    for file in [".hay>", ".log>"] {
        let syncs = calls
            .iter()
            .filter(|call| call.text.starts_with("fdatasync(") && call.text.contains(file))
            .count();
        println!("{syncs} syncs of {file} for {uploads} uploads");
        assert!(syncs <= uploads / 2);
    }
}
