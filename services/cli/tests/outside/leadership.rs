//! Which of several Directories plans.

use crate::harness::{Cluster, Postgres, Shape, eventually};

#[test]
fn a_directory_that_is_cut_off_stops_saying_that_it_plans() {
    let database = Postgres::start();
    let directory_flags = &["--replicas=1"];
    let cluster = Cluster::start(Shape {
        stores: 1,
        database: &[database.address],
        directory_flags,
        ..Shape::default()
    });
    let plans = |at: usize| {
        let metrics = cluster.directories[at].api().call("GET", "/metrics").body;
        String::from_utf8(metrics).unwrap().contains("\nhayloft_directory_planning 1")
    };
    eventually("one plans", || plans(0) != plans(1));
    let first = usize::from(plans(1));
    cluster.directories[first].set_cut_off(true);
    eventually("only the other does", || plans(1 - first) && !plans(first));
}
