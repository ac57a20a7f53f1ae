//! The PostgreSQL engine, when the server changes, hangs or is shared.

use std::sync::Arc;

use hayloft_directory::metadata::{Batch, Engine, EngineError, Outcome, open};
use tokio::runtime::Runtime;

use crate::harness::{Postgres, Relay, conformance, eventually};

struct Client(Arc<dyn Engine>, Runtime);

impl Client {
    fn new(url: &str) -> Self {
        let runtime = Runtime::new().unwrap();
        Self(runtime.block_on(open(url)).unwrap(), runtime)
    }

    fn get(&self) -> Option<Vec<u8>> {
        self.1.block_on(self.0.get(b"k".to_vec())).unwrap()
    }

    fn swap(&self, old: Option<u8>, new: u8) -> Result<Outcome, EngineError> {
        let mut batch = Batch::default();
        batch.expect(b"k".to_vec(), old.map(|it| vec![it])).put(b"k".to_vec(), vec![new]);
        self.1.block_on(self.0.commit(batch))
    }
}

#[test]
fn commits_stay_durable_when_the_server_stops_waiting_for_its_disk() {
    let server = Postgres::start();
    server.sql("ALTER SYSTEM SET wal_writer_delay = '10s'");
    server.sql("SELECT pg_reload_conf()");
    let client = Client::new(&server.url());
    client.swap(None, 0).unwrap();
    server.sql("ALTER SYSTEM SET synchronous_commit = off");
    server.sql("SELECT pg_reload_conf()");
    eventually("it has reloaded", || server.sql("SHOW synchronous_commit") == "off");
    for old in 0..20 {
        _ = client.swap(Some(old), old + 1).unwrap();
    }
    server.kill();
    server.resume();
    assert_eq!(client.get(), Some(vec![20]));
}

#[test]
fn a_primary_that_accepts_and_never_answers_is_passed_over() {
    let primary = Postgres::start();
    let standby = primary.synchronous_standby();
    let relay = Relay::to(primary.address);
    let url = format!("postgres://hayloft@{},{}/postgres", relay.address, standby.address);
    let client = Client::new(&url);
    client.swap(None, 1).unwrap();
    relay.set_cut(true);
    standby.run("pg_ctl", &["promote"]);
    assert_eq!(client.get(), Some(vec![1]));
    assert_eq!(client.swap(Some(1), 2).unwrap(), Outcome::Committed);
    assert_eq!(Client::new(&format!("{url}?connect_timeout=2")).get(), Some(vec![2]));
}

#[test]
fn pgbouncer_in_transaction_mode_conforms_and_keeps_no_state() {
    let server = Postgres::start();
    server.sql("REVOKE EXECUTE ON FUNCTION pg_advisory_xact_lock(bigint) FROM PUBLIC");
    server.sql("CREATE ROLE plain LOGIN; GRANT CREATE ON SCHEMA public TO plain");
    let (url, _pooler) = server.pgbouncer("plain");
    conformance::check(&url);
    let left = "SELECT name FROM pg_settings WHERE source = 'session' AND name LIKE '%timeout'
        UNION SELECT name FROM pg_prepared_statements";
    assert_eq!(server.run("psql", &["-At", "-c", left, &url]), "");
}

#[test]
fn serialization_failures_are_retried_in_reads_writes_and_commits() {
    let server = Postgres::start();
    server.sql("CREATE ROLE plain LOGIN; GRANT CREATE ON SCHEMA public TO plain");
    let client = Client::new(&format!("{}?user=plain", server.url()));
    client.swap(None, 0).unwrap();
    server.sql(
        "CREATE SEQUENCE tries;
        CREATE FUNCTION flaky() RETURNS bool SECURITY DEFINER LANGUAGE plpgsql AS $$ BEGIN
            IF nextval('tries') <= 4 THEN RAISE serialization_failure; END IF; RETURN true;
        END $$;
        CREATE FUNCTION at_commit() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            PERFORM flaky(); RETURN NULL;
        END $$;
        CREATE CONSTRAINT TRIGGER flaky AFTER UPDATE ON hayloft_metadata INITIALLY DEFERRED
            FOR EACH ROW EXECUTE FUNCTION at_commit()",
    );
    let failed_and_rearm = || {
        assert_eq!(server.sql("SELECT last_value > 4 FROM tries"), "t");
        server.sql("ALTER SEQUENCE tries RESTART");
    };
    assert_eq!(client.swap(Some(0), 1).unwrap(), Outcome::Committed);
    failed_and_rearm();
    server.sql(
        "ALTER TABLE hayloft_metadata ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
        CREATE POLICY flaky ON hayloft_metadata USING (flaky())",
    );
    assert_eq!(client.swap(Some(1), 2).unwrap(), Outcome::Committed);
    failed_and_rearm();
    assert_eq!(client.get(), Some(vec![2]));
    failed_and_rearm();
}

#[test]
fn commits_take_turns_with_those_of_the_first_release_until_it_is_shut_out() {
    let server = Postgres::start();
    server.sql("CREATE TABLE hayloft_metadata (key bytea PRIMARY KEY, value bytea NOT NULL)");
    let client = Client::new(&server.url());
    client.swap(None, 1).unwrap();
    // As 0.1.0 commits, with a pause between its read and its write until another waits for it.
    let old_commit = "BEGIN; SELECT pg_advisory_xact_lock(29380571716085364);
        SELECT key, value FROM hayloft_metadata WHERE key = 'k';
        DO $$ BEGIN FOR i IN 1..600 LOOP
            EXIT WHEN EXISTS (SELECT FROM pg_locks WHERE NOT granted); PERFORM pg_sleep(0.05);
        END LOOP; END $$;
        INSERT INTO hayloft_metadata VALUES ('k', '\\x02')
            ON CONFLICT (key) DO UPDATE SET value = excluded.value;
        COMMIT";
    std::thread::scope(|scope| {
        scope.spawn(|| server.sql(old_commit));
        let holders = "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'";
        eventually("it has the lock", || server.sql(holders) == "1");
        assert_eq!(client.swap(Some(1), 3).unwrap(), Outcome::Conflict);
    });

    server.sql("ALTER TABLE hayloft_metadata RENAME value TO contents");
    assert_eq!(client.swap(Some(2), 3).unwrap(), Outcome::Committed);
    let old = server.command("psql").args(["-c", old_commit, &server.url()]).output().unwrap();
    assert!(String::from_utf8_lossy(&old.stderr).contains("\"value\" does not exist"));
    server.sql("ALTER TABLE hayloft_metadata RENAME contents TO value");
    assert_eq!(client.get(), Some(vec![3]));
}
