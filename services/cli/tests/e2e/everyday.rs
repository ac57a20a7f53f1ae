//! Folders, many photos at once, and what people are told when they slip.

use std::fs;

use serde_json::json;

use crate::harness::pictures::{jpeg_of, quarters};
use crate::harness::{Layout, SECRET, Site, eventually, fresh_address, hayloft};

crate::in_both_layouts!(a_listing_has_folders, a_read_token_only_reads_and_needs_no_cookie);

const KEYS: [&str; 6] = ["a", "trip/1.jpg", "trip/2.jpg", "trip/day/3.jpg", "trips//4", "z"];

fn filled(layout: Layout) -> Site {
    let site = Site::start(layout, &[]);
    for key in &KEYS {
        drop(site.front.put(&format!("/photos/{key}"), key.as_bytes()));
    }
    site
}

fn a_listing_has_folders(layout: Layout) {
    let site = filled(layout);
    let mut seen = Vec::new();
    let mut after = Some(String::new());
    while let Some(place) = after {
        let page = site.front.json(&format!("/photos?delimiter=/&limit=1&after={place}"));
        seen.extend(
            [&page["photos"][0]["key"], &page["folders"][0]]
                .into_iter()
                .filter_map(|it| it.as_str().map(str::to_owned)),
        );
        after = page["next"].as_str().map(str::to_owned);
    }
    assert_eq!(seen, ["a", "trip/", "trips/", "z"]);
    assert!(site.front.json("/photos").get("folders").is_none());
    let folder = site.run(&["ls", "trip/", "--folders"]);
    assert!(
        folder.contains("trip/day/ ") && folder.contains("trip/1.jpg") && !folder.contains("3.jpg"),
        "{folder}"
    );
    assert!(site.run(&["ls"]).contains("trip/day/3.jpg"));
    assert!(site.run(&["du", "trip/"]).starts_with("3 photo(s), 34"));

    site.front.s3().put("/albums", "");
    site.front.s3().put("/albums/a/%1B%5B2J%E2%80%AE", "four");
    assert!(site.run(&["ls", "--bucket=albums"]).contains("a/\u{fffd}[2J\u{fffd}"));
    assert!(site.run(&["du", "--bucket=albums"]).starts_with("1 photo(s), 4"));
}

#[test]
fn many_photos_are_fetched_deleted_and_restored() {
    let site = filled(Layout::Serve);
    site.run(&["get", "--prefix=trip", "-o", "out"]);
    assert_eq!(
        fs::read(site.scratch.path().join("out/trip/day/3.jpg")).unwrap(),
        b"trip/day/3.jpg"
    );
    assert_eq!(fs::read_dir(site.scratch.path().join("out/renamed")).unwrap().count(), 1);

    let refusal = site.complaint(&["rm", "--prefix=trip/"]);
    assert!(refusal.contains("trip/day/3.jpg") && refusal.contains("--yes"), "{refusal}");
    assert!(site.run(&["rm", "a", "z", "--dry-run"]).contains("Would move 2 photo(s)"));
    assert!(site.complaint(&["rm", "a", "missing", "--yes"]).contains("missing"));
    assert!(!site.command(&["rm", "--prefix=", "--yes"]).status.success());
    assert_eq!(site.front.list("/photos", "key"), KEYS);

    site.run(&["rm", "--prefix=trip/", "--yes"]);
    site.run(&["rm", "a", "z", "--yes"]);
    site.front.put("/photos/trip/1.jpg", b"newer");
    assert!(site.complaint(&["restore", "a", "z"]).contains("--yes"));
    site.run(&["restore", "a", "z", "--yes"]);
    assert!(site.run(&["restore", "--prefix=trip/", "--yes"]).contains("Restored 2"));
    assert_eq!(site.front.list("/photos", "key"), KEYS);
    assert_eq!(site.run(&["get", "trip/1.jpg"]), "newer");
}

fn a_read_token_only_reads_and_needs_no_cookie(layout: Layout) {
    let mut site = filled(layout);
    let bearer = format!(
        "Bearer {}",
        site.run(&["token", "create", "--role=read", "--prefix=trip/"]).trim()
    );
    site.stop();
    site.resume();
    let ask = |method: &str, path: &str| {
        site.front
            .try_send(site.front.request(method, path).header("authorization", &bearer))
            .unwrap()
    };
    eventually("it lists", || ask("GET", "/photos").status == 200);
    assert_eq!(ask("GET", "/photos?delimiter=/").json()["folders"], json!(["trip/day/"]));
    assert_eq!(ask("GET", "/photos/trip/1.jpg").expect(200).body, b"trip/1.jpg");
    ask("POST", "/sign/photos/trip/1.jpg").expect(200);
    let missing = site.front.get("/photos/nothing").expect(404).field("detail");
    for hidden in [
        ask("GET", "/photos/a"),
        ask("GET", "/photos/trip/1.jpg?cookie=1"),
        site.front.get("/photos/trip/1.jpg"),
    ] {
        assert_eq!(hidden.expect(404).field("detail"), missing);
    }
    for route in [
        "PUT /photos/trip/9",
        "DELETE /photos/trip/1.jpg",
        "POST /sign/uploads/trip/9",
        "POST /tus",
        "POST /trash/1/1/1",
        "GET /metrics",
        "GET /buckets",
        "GET /internal/s3/photos/a",
    ] {
        let (method, path) = route.split_once(' ').unwrap();
        ask(method, path).expect(403);
    }
    site.front.get("/internal/s3/photos/a").expect(401);
    assert_eq!(site.admin.json("/admin/tokens")["tokens"][0]["role"], "read");
}

#[test]
fn only_the_right_cookie_learns_of_the_sizes_and_only_a_token_sees_the_trash() {
    let site = Site::start(Layout::Serve, &[]);
    let address =
        site.front.put("/photos/a?cookie=1", &jpeg_of(&quarters(32, 32), |_| ())).field("address");
    let why = |path: &str| site.front.get(path).expect_problem(404, "not_found").field("detail");
    assert!(
        why("/photos/a?cookie=1&size=tiny").contains("thumb, small")
            && why(&format!("{address}/tiny")).contains("thumb, small")
    );
    assert!(site.complaint(&["get", "a", "--size=tiny"]).contains("there is no size"));
    for wrong in
        ["/photos/a?cookie=2&size=tiny", &format!("{}/1/tiny", address.rsplit_once('/').unwrap().0)]
    {
        assert_eq!(why(wrong), why("/photos/b?cookie=1"));
    }
    site.run(&["rm", "a"]);
    let thumb = address.replace("blobs", "trash") + "/thumb";
    site.front.get(&thumb).expect(401);
    assert_eq!(site.front.call("GET", &thumb).expect(200).header("content-type"), "image/jpeg");
    site.front.get(&format!("{address}/thumb")).expect(404);
    site.front.call("DELETE", &format!("{address}?purge=true")).expect(204);
    site.front.call("GET", &thumb).expect(404);
}

#[test]
fn a_server_that_is_not_there_takes_one_line() {
    let url = format!("http://{}", fresh_address());
    let scratch = tempfile::tempdir().unwrap();
    for words in [
        "ls",
        "du",
        "get a",
        "status",
        "login",
        "token list",
        "export out",
        "backup out",
        "import .",
    ] {
        let settings =
            [("HAYLOFT_URL", &*url), ("HAYLOFT_ADMIN_URL", &url), ("HAYLOFT_SECRET", SECRET)];
        let output =
            hayloft().args(words.split(' ')).envs(settings).current_dir(&scratch).output().unwrap();
        let text = String::from_utf8(output.stderr).unwrap();
        assert!(
            text.lines().count() == 1
                && text.contains(&url)
                && text.contains("hayloft serve")
                && !text.contains("tcp connect"),
            "{words}: {text}"
        );
    }
}

#[test]
fn a_tilde_in_the_settings_is_home_unless_a_folder_has_that_name() {
    let site = Site::start(Layout::Serve, &[]);
    let [home, here] = ["home", "here"].map(|name| site.scratch.path().join(name));
    let status = |secret_in: &std::path::Path| {
        fs::create_dir_all(secret_in).and(fs::create_dir_all(&here)).unwrap();
        fs::write(secret_in.join("secret"), SECRET)
            .and(fs::write(here.join("a.toml"), "secret-file = '~/secret'"))
            .unwrap();
        let mut command = hayloft();
        let output = command
            .args(["status", "--config=a.toml", "--admin-url", &site.admin.url])
            .env("HOME", &home)
            .current_dir(&here)
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        fs::remove_dir_all(secret_in).unwrap();
    };
    status(&home);
    status(&here.join("~"));
}
