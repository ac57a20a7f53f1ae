use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use crate::harness::hayloft;

#[test]
fn the_curl_lines_that_serve_prints_work_when_pasted() {
    let folder = tempfile::tempdir().unwrap();
    let mut serve = hayloft();
    serve.args(["serve", "--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0", "--data"]);
    let mut serve =
        serve.arg(folder.path().join("it's my $data")).stdout(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(serve.stdout.take().unwrap()).lines().map_while(Result::ok);
    let script: Vec<String> = lines.filter(|line| line.starts_with("  curl")).take(2).collect();
    let pasted = Command::new("sh").args(["-ec", &script.join("\n")]).env("no_proxy", "*").output();
    serve.kill().unwrap();
    serve.wait().unwrap();
    assert!(pasted.as_ref().unwrap().stdout.ends_with(b"}hello"), "{pasted:?}");
}
