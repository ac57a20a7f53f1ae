//! Runs other people's S3 clients against a site. `ops/install-s3-clients.sh` installs them.

use std::process::Command;

use super::{ROOT_KEY, Site};

const TOOLS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../target/s3-clients");

/// A program that knows only this site's endpoint and `root`'s key.
pub fn s3_client(site: &Site, program: &str) -> Command {
    let mut command = Command::new(program);
    let url = site.front.s3().api.url;
    command.env_clear().current_dir(site.scratch.path()).env("HOME", site.scratch.path()).envs([
        ("PATH", &*format!("{TOOLS}/bin:{}", std::env::var("PATH").unwrap())),
        ("NODE_PATH", &format!("{TOOLS}/node_modules")),
        ("SCRIPTS", concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clients")),
        ("LC_ALL", "C.UTF-8"),
        ("AWS_ENDPOINT_URL", &url),
        ("AWS_ACCESS_KEY_ID", ROOT_KEY[0]),
        ("AWS_SECRET_ACCESS_KEY", ROOT_KEY[1]),
        ("AWS_REGION", "us-east-1"),
        ("AWS_DEFAULT_REGION", "us-east-1"),
        ("AWS_EC2_METADATA_DISABLED", "true"),
        ("AWS_MAX_ATTEMPTS", "1"),
        ("RCLONE_CONFIG_HAYLOFT_TYPE", "s3"),
        ("RCLONE_CONFIG_HAYLOFT_PROVIDER", "Other"),
        ("RCLONE_CONFIG_HAYLOFT_ENDPOINT", &url),
        ("RCLONE_CONFIG_HAYLOFT_ACCESS_KEY_ID", ROOT_KEY[0]),
        ("RCLONE_CONFIG_HAYLOFT_SECRET_ACCESS_KEY", ROOT_KEY[1]),
        ("RESTIC_REPOSITORY", &format!("s3:{url}/restic")),
        ("RESTIC_PASSWORD", "a-password"),
    ]);
    command
}

/// The output of shell lines that must succeed.
#[track_caller]
pub fn run_s3_client(site: &Site, lines: &str) -> String {
    let output = s3_client(site, "sh").args(["-ec", lines]).output().unwrap();
    let [out, errors] =
        [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it).into_owned());
    assert!(output.status.success(), "{lines}\n{out}\n{errors}");
    out
}

/// The text of a file that was installed with the clients.
pub fn client_file(path: &str) -> String {
    std::fs::read_to_string(format!("{TOOLS}/{path}")).unwrap()
}
