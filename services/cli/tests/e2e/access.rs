//! Who may do what, and what reaches the logs.

use std::fs;

use serde_json::{Value, json};

use crate::harness::{Api, Layout, Reply, SECRET, Site, eventually};

crate::in_both_layouts!(
    no_route_works_without_its_role,
    a_token_is_held_to_its_prefix,
    tokens_have_a_rate_and_an_end,
    requests_are_logged_with_one_id_and_no_cookie,
);

fn as_holder(api: &Api, token: &str, method: &str, path: &str) -> Reply {
    api.try_send(api.request(method, path).bearer_auth(token).body("x")).unwrap()
}

fn token(site: &Site, flags: &[&str]) -> String {
    site.run(&[&["token", "create"], flags].concat()).trim().to_owned()
}

/// The path of each call that one of the `service!` declarations makes a route of.
fn internal_paths() -> Vec<String> {
    let sources = [
        include_str!("../../../../common/src/protocol/store.rs"),
        include_str!("../../../../common/src/protocol/directory.rs"),
        include_str!("../../../../common/src/protocol/buckets.rs"),
    ];
    let paths_in = |source: &'static str| {
        let prefix = source.split(" at \"").nth(1).unwrap().split('"').next().unwrap();
        let calls = source.lines().filter(|line| line.contains(", within "));
        let names = calls.map(|line| line.trim()[3..].split('(').next().unwrap());
        names.map(move |name| prefix.to_owned() + name.split('"').nth(1).unwrap_or(name))
    };
    sources.into_iter().flat_map(paths_in).map(|call| format!("/internal/v2/{call}")).collect()
}

fn no_route_works_without_its_role(layout: Layout) {
    let site = Site::start(layout, &[]);
    let address = site.front.put("/photos/1?cookie=1", b"kept").field("address");
    let tokens =
        ["metrics", "write", "admin", "read"].map(|role| (role, token(&site, &["--role", role])));
    let mut listeners: Vec<Api> = site.processes.iter().map(|it| Api::new(&it.url())).collect();
    listeners.extend((layout == Layout::Serve).then(|| site.admin.clone()));
    for api in &listeners {
        eventually("it knows the last token, and so all of them", || {
            as_holder(api, &tokens[3].1, "GET", "/metrics").status == 403
        });
    }
    let mut guarded = 0;
    let mut open = Vec::new();
    let mut check = |api: &Api, method: &str, path: &str, needed: &str| {
        api.anonymous(method, path).expect_problem(401, "unauthorized");
        as_holder(api, &SECRET[1..], method, path).expect_problem(401, "unauthorized");
        for (role, token) in &tokens {
            if needed == "secret" {
                as_holder(api, token, method, path).expect_problem(401, "unauthorized");
            } else if ![needed, "admin"].contains(role) && (needed, *role) != ("read", "write") {
                as_holder(api, token, method, path).expect_problem(403, "forbidden");
            }
        }
        guarded += 1;
    };

    for api in &listeners {
        let document = api.get("/openapi.json").json();
        for (template, operations) in document["paths"].as_object().unwrap() {
            let path = template.replace("/blobs/{volume}/{needle}/{cookie}", &address);
            let segments = path.split('/').map(|it| if it.starts_with('{') { "1" } else { it });
            let path = segments.collect::<Vec<_>>().join("/");
            for (method, operation) in operations.as_object().unwrap() {
                match operation["security"][0]["token"][0].as_str() {
                    Some(role) => check(api, &method.to_uppercase(), &path, role),
                    None => open.push(format!("{method} {}", template.split('{').next().unwrap())),
                }
            }
        }
    }
    for method in ["GET", "PUT", "DELETE"] {
        check(&site.admin, method, "/admin/front/photos/1?cookie=1", "admin");
    }
    for path in internal_paths() {
        let mut hosts = listeners.iter().filter(|api| api.anonymous("POST", &path).status != 404);
        check(hosts.next().unwrap(), "POST", &path, "secret");
        assert!(hosts.next().is_none(), "{path}");
    }

    open.sort();
    open.dedup();
    open.retain(|route| !route.contains("/tus/") && route != "options /tus");
    let reads = ["get /blobs/", "get /healthz", "get /photos/", "get /readyz", "get /shared/"];
    assert_eq!(open, [&reads[..], &["post /login", "post /uploads/", "put /uploads/"]].concat());
    site.front.get("/tus/1").expect(404);
    site.front.anonymous("PUT", "/uploads/1").expect(403);
    site.admin.anonymous("POST", "/login").expect(401);
    assert!(guarded > 60, "{guarded}");
    site.front.assert_serves("/photos/1?cookie=1", b"kept");
}

fn a_token_is_held_to_its_prefix(layout: Layout) {
    let site = Site::start(layout, &[]);
    let ann = token(&site, &["--prefix", "ann/"]);
    let call = |method: &str, path: &str| as_holder(&site.front, &ann, method, path);
    let theirs = site.front.put("/photos/bob/1?cookie=1", b"x").field("address");
    let trashed = site.front.put("/photos/bob/2?cookie=1", b"x").field("address");
    site.front.call("DELETE", &trashed).expect(204);
    let own = call("PUT", "/photos/ann/1").expect(201).field("address");

    for (method, path) in [
        ("PUT", "/photos/bob/1"),
        ("PUT", "/photos/ann"),
        ("POST", "/blobs"),
        ("DELETE", "/photos/bob/1?cookie=1"),
        ("DELETE", &theirs),
        ("DELETE", &site.front.upload(b"x")),
        ("GET", "/photos?prefix=bob"),
        ("POST", &trashed.replace("/blobs", "/trash")),
        ("POST", "/sign/uploads/bob/3"),
        ("POST", "/sign/photos/bob/1"),
        ("POST", &format!("/sign{theirs}")),
    ] {
        call(method, path).expect_problem(403, "forbidden");
    }
    let keys = |path: &str| {
        let page = call("GET", path).expect(200).json();
        page["photos"].as_array().unwrap().iter().map(|it| it["key"].clone()).collect::<Value>()
    };
    assert_eq!(keys("/photos"), json!(["ann/1"]));
    call("DELETE", &own).expect(204);
    assert_eq!(keys("/trash"), json!(["ann/1"]));
    call("POST", &own.replace("/blobs", "/trash")).expect(200);
}

fn tokens_have_a_rate_and_an_end(layout: Layout) {
    let mut site = Site::start(layout, &[]);
    let [slow, brief, lasting] =
        [&["--rate=1"][..], &["--lifetime=1s"], &["app"]].map(|flags| token(&site, flags));
    let status = |site: &Site, token: &str| as_holder(&site.front, token, "GET", "/photos").status;
    eventually("the rate is met", || status(&site, &slow) == 429);
    eventually("it is served again", || status(&site, &slow) == 200);
    eventually("the token has expired", || status(&site, &brief) == 401);

    site.stop();
    let database = fs::read(site.catalog_file()).unwrap();
    let hidden_part = lasting.rsplit('_').next().unwrap();
    assert!(memchr::memmem::find(&database, hidden_part.as_bytes()).is_none());
    site.resume();
    assert_eq!(status(&site, &lasting), 200);
    assert_eq!(status(&site, &lasting.replace(hidden_part, "0")), 401);
    let id = lasting.split('_').nth(1).unwrap();
    assert!(site.run(&["token", "list"]).contains(&format!("{id}  app ")));
    let sign = |path: &str| as_holder(&site.front, &lasting, "POST", path).field("url");
    let upload = sign("/sign/uploads/a");
    let read = sign(&format!("/sign{}", site.front.upload(b"x")));
    site.front.get(&read).expect(200);
    site.run(&["token", "revoke", id]);
    eventually("it is revoked", || status(&site, &lasting) == 401);
    site.front.anonymous("PUT", &upload).expect(403);
    site.front.get(&read).expect(403);
}

fn requests_are_logged_with_one_id_and_no_cookie(layout: Layout) {
    let mut site = Site::new(layout, &[], None);
    for process in &mut site.processes {
        process.arguments.extend(["--access-log", "--log-format=json"].map(String::from));
    }
    site.resume();
    let id = [("x-request-id", "traced-1")];
    let put = site.front.send("PUT", "/photos/cat?cookie=51be07a3c9d24e68", &id, b"x");
    assert_eq!(put.header("x-request-id"), "traced-1");
    let address = put.field("address");
    let shared = site.front.call("POST", &format!("/sign{address}")).field("url");
    for path in [&put.field("url"), &address, &shared, &address.replace("/blobs", "/blob")] {
        site.front.get(path);
        site.admin.call("GET", &format!("/admin/front{path}"));
    }
    site.stop();

    let secrets = [&address, &shared].map(|it| it.rsplit('/').next().unwrap());
    for log in site.processes.iter().map(|process| process.log()) {
        assert!(!secrets.iter().chain(&["51be07a3c9d24e68"]).any(|it| log.contains(it)), "{log}");
        let line = log.lines().find(|line| line.contains("traced-1")).unwrap();
        assert!(serde_json::from_str::<Value>(line).unwrap()["status"].is_u64());
    }
}

#[test]
fn the_secret_changes_with_no_downtime() {
    const NEW: &str = "the-secret-that-comes-next";
    let mut site = Site::new(Layout::Separate, &[], None);
    let files = [0, 1, 2].map(|at| site.scratch.path().join(format!("secret-{at}")));
    for (process, file) in site.processes.iter_mut().zip(&files) {
        fs::write(file, format!("{SECRET}\n")).unwrap();
        process.arguments.push(format!("--secret-file={}", file.display()));
    }
    site.resume();
    let app = token(&site, &[]);
    for (changes, lines) in (1..).zip([[SECRET, NEW], [NEW, SECRET], [NEW, ""]]) {
        for (process, file) in site.processes.iter().zip(&files) {
            fs::write(file.with_extension("new"), lines.join("\r\n")).unwrap();
            fs::rename(file.with_extension("new"), file).unwrap();
            eventually("the process has read it", || {
                assert!(as_holder(&site.front, &app, "PUT", "/photos/a").status < 300);
                process.log().matches("the secret has changed").count() == changes
            });
        }
    }
    site.front.call("GET", "/photos").expect(401);
    as_holder(&site.admin, NEW, "GET", "/admin/status").expect(200);
}
