//! Directories on PostgreSQL.

use std::time::{Duration, Instant};

use crate::harness::{
    Album, Cluster, Layout, Ledger, Postgres, Shape, Site, conformance, eventually, noise,
    under_load,
};

#[test]
fn postgres_conforms() {
    conformance::check(&Postgres::start().url());
}

#[test]
fn a_site_runs_through_pgbouncer() {
    let server = Postgres::start();
    let (url, _pooler) = server.pgbouncer("hayloft");
    let site = Site::start(Layout::Serve, &[&format!("--metadata={url}")]);
    let mut ledgers = [
        Ledger::new(0),
        Ledger::new(1),
        Ledger::for_s3(2, &site.front),
        Ledger::for_s3(3, &site.front),
    ];
    under_load(&mut ledgers, std::slice::from_ref(&site.front), || {
        for key in 0..50 {
            _ = site.front.put(&format!("/photos/{key}"), b"x").expect(201);
        }
    });
    for ledger in ledgers.iter() {
        ledger.check_all(&site.front);
    }
}

fn shape(database: &[std::net::SocketAddr]) -> Shape<'_> {
    Shape {
        stores: 3,
        caches: 1,
        database,
        directory_flags: &["--volume-size=1MiB"],
        ..Shape::default()
    }
}

#[test]
fn writes_flow_again_after_the_planning_directory_is_killed() {
    let server = Postgres::start();
    let mut cluster = Cluster::start(shape(&[server.address]));
    let plans = |cluster: &Cluster, at: usize| {
        cluster.directories[at].api().json("/admin/status")["is_planning"] == true
    };
    let planner = usize::from(plans(&cluster, 1));
    assert!(plans(&cluster, planner) && !plans(&cluster, 1 - planner));

    let front = cluster.front();
    let volumes = cluster.volumes().len();
    cluster.directories[planner].process.kill();
    let killed = Instant::now();
    let mut stored = 0;
    // Each of these fills a volume, so they soon need a planner.
    eventually("new volumes have been filled", || {
        stored +=
            usize::from(front.put(&format!("/photos/{stored}"), &noise(1, 1 << 20)).status == 201);
        stored > volumes + 1
    });
    println!("writes to new volumes flowed again after {:?}", killed.elapsed());
    assert!(plans(&cluster, 1 - planner));
}

#[test]
fn nothing_acknowledged_is_missing_after_a_standby_is_promoted() {
    let primary = Postgres::start();
    let standby = primary.synchronous_standby();
    let cluster = Cluster::start(shape(&[primary.address, standby.address]));
    let mut ledgers = [0, 1, 2].map(Ledger::new);
    let front = cluster.front();
    under_load(&mut ledgers, std::slice::from_ref(&front), || {
        eventually("volumes have filled", || cluster.volumes().len() > 2);
        primary.kill();
        eventually("status says so", || cluster.problems().contains("PostgreSQL"));
        standby.run("pg_ctl", &["promote"]);
        eventually("keys can be written", || front.put("/photos/after", b"x").status < 300);
        std::thread::sleep(Duration::from_secs(1));
    });
    cluster.wait_for_health("ok");
    for ledger in ledgers.iter() {
        ledger.check_all(&front);
    }
}

#[test]
fn an_old_copy_restored_under_running_directories_is_made_whole_from_the_stores() {
    let server = Postgres::start();
    let cluster = Cluster::start(shape(&[server.address]));
    let front = cluster.front();
    let keys = ["0", "1", "2", "3", "4", "5", "6", "7"];
    server.sql("CREATE TABLE earlier AS SELECT * FROM hayloft_metadata");
    for key in keys {
        front.put(&format!("/photos/{key}"), &noise(1, 1 << 20)).expect(201);
    }
    // Both Directories hear of every volume, and then no volume changes.
    std::thread::sleep(Duration::from_secs(3));
    server.sql("DELETE FROM hayloft_metadata; INSERT INTO hayloft_metadata SELECT * FROM earlier");
    eventually("it has noticed", || {
        cluster.directories.iter().any(|it| it.process.log().contains("has a later log"))
    });
    cluster.wait_for_health("ok");
    front.wait_for_a_trusted_catalog();
    assert_eq!(front.list("/photos", "key"), keys);
}

#[test]
fn a_directory_moves_from_redb_to_postgres_and_on_to_sled() {
    let mut site = Site::start(Layout::Serve, &[]);
    let server = Postgres::start();
    let album = Album::fill(&site.front);
    site.run(&["token", "create", "app"]);
    let survey = |site: &Site| (album.survey(&site.front), site.run(&["token", "list"]));
    let before = survey(&site);
    let mut from = format!("--data={}", site.data.display());
    for url in [server.url(), format!("sled:{}", site.scratch.path().join("sled").display())] {
        let to = format!("--metadata={url}");
        site.stop();
        site.run(&["directory", "dump", "all", &from]);
        site.run(&["directory", "load", "all", &to]);
        site.store().arguments.retain(|flag| !flag.starts_with("--metadata"));
        site.store().arguments.push(to.clone());
        site.resume();
        assert_eq!(survey(&site), before);
        site.front.upload(b"more");
        site.wait_for_health("ok");
        from = to;
    }
}
