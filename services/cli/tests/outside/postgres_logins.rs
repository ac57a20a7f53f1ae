//! TLS and credentials, given as libpq takes them. OpenSSL makes the certificates.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::harness::{Postgres, hayloft};

/// A server whose data folder is also the client's working folder and home.
struct Trial(Postgres);

impl Trial {
    fn openssl(&self, arguments: &str) {
        let script = format!("cd data && openssl {arguments}");
        self.0.run("sh", &["-c", &script]);
    }

    fn self_signed(&self, name: &str, host: &str) {
        let files = format!("-keyout {name}.key -out {name}.crt");
        self.openssl(&format!("req -new -x509 -nodes -text {files} -subj /CN={host}"));
    }

    /// With no `more`, OpenSSL 3.0 makes one of version 1.
    fn signed(&self, name: &str, host: &str, issuer: &str, more: &str) {
        self.openssl(&format!("req -new -nodes -keyout {name}.key -out csr -subj /CN={host}"));
        let by = format!("-CA {issuer}.crt -CAkey {issuer}.key -CAcreateserial");
        self.openssl(&format!("x509 -req -in csr {by} -out {name}.crt {more}"));
    }

    fn write(&self, name: &str, text: &str, mode: u32) {
        let path = self.0.data.join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, text).unwrap();
        fs::set_permissions(path, PermissionsExt::from_mode(mode)).unwrap();
    }

    /// Restarts it with TLS, and with this one rule for who may log in.
    fn restart(&self, rule: &str) {
        fs::write(self.0.data.join("pg_hba.conf"), rule).unwrap();
        self.0.kill();
        self.0.resume();
    }

    fn with_tls() -> Self {
        let trial = Self(Postgres::start());
        trial.0.sql("ALTER SYSTEM SET ssl = on");
        trial.0.sql("ALTER SYSTEM SET ssl_ca_file = 'root.crt'");
        trial.0.sql("ALTER ROLE hayloft PASSWORD 'a:b'");
        trial.self_signed("server", "db.test");
        trial.self_signed("root", "root.test");
        trial
    }

    /// `settings` are options and variables. An empty `complaint` means that it must connect.
    #[track_caller]
    fn expect(&self, settings: &str, complaint: &str) {
        let (variables, options): (Vec<_>, Vec<_>) =
            settings.split_whitespace().partition(|it| it.starts_with(char::is_uppercase));
        let data = &self.0.data;
        let address = self.0.address;
        let url = format!("--metadata=postgres:///postgres?{}", options.join("&"));
        let mut dump = hayloft();
        dump.args(["directory", "dump", "dump", &url]).current_dir(data).env("HOME", data);
        dump.env("PGHOSTADDR", address.ip().to_string()).env("PGPORT", address.port().to_string());
        dump.envs([("PGHOST", "db.test"), ("PGUSER", "hayloft")]);
        let output = dump.envs(variables.iter().filter_map(|it| it.split_once('='))).output();
        let output = output.unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        // It learns that the database is empty only by connecting.
        let has_connected = said.contains("no Directory's data");
        let is_right = has_connected == complaint.is_empty() && said.contains(complaint);
        assert!(is_right, "with {settings}: {said}");
    }
}

#[test]
fn no_way_of_asking_for_protection_is_ignored() {
    let trial = Trial(Postgres::start());
    trial.self_signed("root", "root.test");
    trial.write(".pg_service.conf", "[a]\nsslmode=disable\n[b]\n# TLS\nsslmode=require\n", 0o600);
    for settings in ["", "sslmode=disable PGSSLMODE=require", "service=a PGSSLMODE=require"] {
        trial.expect(settings, "");
    }
    for settings in [
        "PGSSLMODE=require",
        "PGSSLMODE=verify-ca PGSSLROOTCERT=root.crt",
        "PGREQUIRESSL=1",
        "PGSERVICE=b",
        "ssl=true",
        "sslmode= PGSSLMODE=require",
        "sslrootcert=system SSL_CERT_FILE=root.crt",
    ] {
        trial.expect(settings, "does not support TLS");
    }
    trial.expect("PGCHANNELBINDING=require", "channel binding");
    trial.expect("PGSSLMODE=verify", "sslmode is");
    trial.expect("sslrootcert=system sslmode=prefer", "verify-full");
    trial.expect("PGGSSENCMODE=require", "gssencmode");
    trial.expect("PGREQUIREAUTH=scram-sha-256", "require_auth");
    trial.expect("PGSERVICE=c", "[c]");
}

#[test]
fn the_server_is_checked_as_far_as_was_asked() {
    let trial = Trial::with_tls();
    let restart = || trial.restart("hostssl all all 127.0.0.0/8 trust");
    let check = |trusted: &str, other: &str| {
        restart();
        for version in ["TLSv1.2", "TLSv1.3"] {
            let only = format!("ssl_max_protocol_version={version}");
            trial.expect(&format!("sslmode=verify-full sslrootcert={trusted} {only}"), "");
        }
        trial.expect(&format!("sslmode=verify-full sslrootcert={trusted} host=x.test"), "name");
        trial.expect(&format!("sslmode=verify-ca sslrootcert={trusted} host=x.test"), "");
        trial.expect(&format!("sslrootcert=system SSL_CERT_FILE={trusted}"), "");
        for mode in ["require", "verify-ca", "verify-full"] {
            trial.expect(&format!("sslmode={mode} sslrootcert={other} host=x.test"), "certificate");
        }
        trial.expect("sslmode=require", "");
    };
    trial.self_signed("namesake", "db.test");
    check("server.crt", "namesake.crt");
    trial.expect("sslmode=allow", "");
    trial.expect("sslmode=disable", "no encryption");

    trial.self_signed("namesake", "root.test");
    trial.signed("server", "db.test", "root", "");
    check("root.crt", "namesake.crt");
    trial.write("names", "subjectAltName=DNS:db.test", 0o644);
    trial.signed("server", "x.test", "root", "-extfile names");
    check("root.crt", "namesake.crt");

    trial.write("ca", "[ca]\ndefault_ca=a\n[a]\ndatabase=index\ncrlnumber=number", 0o644);
    trial.0.run("sh", &["-c", "cd data && touch index && echo 01 > number"]);
    let ca = "ca -config ca -cert root.crt -keyfile root.key -md sha256";
    trial.openssl(&format!("{ca} -revoke server.crt"));
    trial.openssl(&format!("{ca} -gencrl -crldays 1 -out root.crl"));
    trial.expect("sslmode=verify-ca sslrootcert=root.crt PGSSLCRL=root.crl", "Revoked");

    let namesake = fs::read_to_string(trial.0.data.join("namesake.crt")).unwrap();
    trial.write(".postgresql/root.crt", &namesake, 0o644);
    trial.expect("sslmode=require", "certificate");

    trial.signed("server", "db.test", "root", "-days -1");
    restart();
    trial.expect("sslmode=verify-ca sslrootcert=root.crt", "xpired");
    trial.expect("sslmode=verify-ca sslrootcert=server.crt", "xpired");
}

#[test]
fn passwords_and_client_certificates_come_from_libpqs_places() {
    let trial = Trial::with_tls();
    trial.restart("hostnossl all all 127.0.0.0/8 scram-sha-256");
    trial.expect("", "password");
    trial.expect("PGPASSWORD=a:b", "");
    trial.expect("PGPASSWORD=a:b sslmode=require", "pg_hba.conf");
    let lines = "other:*:*:*:wrong\ndb.test:*:postgres:hayloft:a\\:b\n";
    trial.write("exposed", lines, 0o644);
    trial.expect("PGPASSFILE=exposed", "password");
    trial.write(".pgpass", lines, 0o600);
    trial.expect("", "");
    trial.expect("password=wrong", "password authentication failed");

    trial.signed("client", "hayloft", "root", "");
    trial.restart("hostssl all all 127.0.0.0/8 cert");
    trial.expect("sslmode=require", "client certificate");
    trial.expect("sslcert=client.crt PGSSLKEY=client.key", "");
    trial.expect("sslcert=client.crt sslkey=root.key", "not the key");
    let read = |name: &str| fs::read_to_string(trial.0.data.join(name)).unwrap();
    trial.write(".postgresql/postgresql.crt", &read("client.crt"), 0o644);
    trial.write(".postgresql/postgresql.key", &read("client.key"), 0o644);
    trial.expect("", "0600");
    trial.write(".postgresql/postgresql.key", &read("client.key"), 0o600);
    trial.expect("", "");
}
