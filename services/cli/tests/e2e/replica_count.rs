//! How many replicas the cluster keeps, and what it says of them.

use crate::harness::{Cluster, Layout, Shape, Site, eventually};

#[test]
fn the_number_changes_only_when_it_is_given() {
    let directory_flags = &["--replicas=2", "--min-replicas=1"];
    let mut cluster =
        Cluster::start(Shape { stores: 2, caches: 1, directory_flags, ..Shape::default() });
    let mut restart_with = |flags: &[&str]| {
        let process = &mut cluster.directories[0].process;
        process.stop();
        process.arguments.retain(|flag| !flag.contains("replicas"));
        process.arguments.extend(flags.iter().map(|it| it.to_string()));
        process.start();
        (
            cluster.admin().json("/admin/status")["replicas"].clone(),
            cluster.directories[0].process.log(),
        )
    };
    let (replicas, log) = restart_with(&[]);
    assert!(replicas == 2 && !log.contains("now keeps"), "{log}");
    assert_eq!(restart_with(&["--replicas=3"]).0, 3);
    eventually("it is logged", || {
        cluster.directories[0]
            .process
            .log()
            .contains("now keeps 3 replica(s), of which a write needs 1")
    });
}

#[test]
fn nothing_is_promised_with_nowhere_to_copy_to() {
    let mut cluster = Cluster::start(Shape { stores: 3, caches: 1, ..Shape::default() });
    cluster.front().upload(b"x");
    let drain = format!("/admin/nodes/{}/drain", cluster.stores[1].node());
    cluster.admin().call("POST", &drain).expect_problem(409, "conflict");
    cluster.stores[0].process.kill();
    cluster.wait_for_health("degraded");
    assert!(cluster.problems().contains("cannot be copied to any other"), "{}", cluster.problems());
    assert!(cluster.run(&["volume", "list"]).contains("2 of 3"));
}

#[test]
fn one_copy_is_called_so() {
    assert!(Site::start(Layout::Serve, &[]).run(&["status"]).contains("Copies   1, so"));
}
