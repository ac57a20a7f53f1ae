//! A PostgreSQL server of a test's own.

use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;

use super::{Program, fresh_address};

pub struct Postgres {
    pub address: SocketAddr,
    pub data: PathBuf,
    folder: tempfile::TempDir,
}

/// Debian keeps the server's programs off the path.
fn program(name: &str) -> PathBuf {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let found =
        versions.map(|version| version.path().join("bin").join(name)).filter(|it| it.exists());
    found.max().unwrap_or_else(|| name.into())
}

impl Postgres {
    fn blank() -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::set_permissions(folder.path(), PermissionsExt::from_mode(0o777)).unwrap();
        Self { address: fresh_address(), data: folder.path().join("data"), folder }
    }

    pub fn start() -> Self {
        let server = Self::blank();
        server.run("initdb", &["--no-sync", "--auth=trust", "--username=hayloft"]);
        let mut rules = fs::read_to_string(server.data.join("pg_hba.conf")).unwrap();
        rules.push_str("host all,replication all 127.0.0.0/8 trust\n");
        fs::write(server.data.join("pg_hba.conf"), rules).unwrap();
        server.resume();
        server
    }

    /// Returns once commits on this server wait for the standby.
    pub fn synchronous_standby(&self) -> Self {
        let standby = Self::blank();
        let data = standby.data.to_str().unwrap();
        standby.run(
            "pg_basebackup",
            &["-R", "--no-sync", "--checkpoint=fast", "-D", data, "-d", &self.url()],
        );
        standby.resume();
        self.sql("ALTER SYSTEM SET synchronous_standby_names = '*'");
        self.sql("SELECT pg_reload_conf()");
        super::eventually("the standby is synchronous", || {
            self.sql("SELECT sync_state FROM pg_stat_replication") == "sync"
        });
        standby
    }

    /// A pooler in transaction mode, and its URL. Its two connections take turns.
    pub fn pgbouncer(&self, user: &str) -> (String, Program) {
        let own = fresh_address();
        let path = self.folder.path().join("pgbouncer.ini");
        let settings = format!(
            "[databases]\npostgres = host={} port={} user={user}\n\
            [pgbouncer]\nlisten_addr = {}\nlisten_port = {}\nunix_socket_dir =\nauth_type = any\n\
            pool_mode = transaction\ndefault_pool_size = 2\nserver_round_robin = 1\n",
            self.address.ip(),
            self.address.port(),
            own.ip(),
            own.port()
        );
        fs::write(&path, settings).unwrap();
        let mut command = Command::new("pgbouncer");
        if rustix::process::geteuid().is_root() {
            command.arg("--user=postgres");
        }
        let pooler = Program::start(command.arg("--quiet").arg(path), own);
        (format!("postgres://{user}@{own}/postgres"), pooler)
    }

    /// The server refuses to run as root.
    pub fn command(&self, name: &str) -> Command {
        let is_root = rustix::process::geteuid().is_root();
        let mut command = Command::new(if is_root { "runuser".into() } else { program(name) });
        if is_root {
            command.args(["-u", "postgres", "--"]).arg(program(name));
        }
        command.env("PGDATA", &self.data).current_dir(self.folder.path());
        command
    }

    #[track_caller]
    pub fn run(&self, name: &str, arguments: &[&str]) -> String {
        let output = self.command(name).args(arguments).output().expect("PostgreSQL is installed");
        assert!(output.status.success(), "{name}: {output:?}");
        String::from_utf8_lossy(&output.stdout).trim().to_owned()
    }

    pub fn sql(&self, statement: &str) -> String {
        self.run("psql", &["-At", "-c", statement, &self.url()])
    }

    pub fn url(&self) -> String {
        format!("postgres://hayloft@{}/postgres", self.address)
    }

    pub fn resume(&self) {
        let options = format!("-h {} -p {} -k ''", self.address.ip(), self.address.port());
        self.run("pg_ctl", &["start", "--wait", "--log=log", "-o", &options]);
    }

    /// As in a crash.
    pub fn kill(&self) {
        self.run("pg_ctl", &["stop", "--mode=immediate"]);
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        let _ = self.command("pg_ctl").args(["stop", "--mode=immediate"]).output();
    }
}
