//! The dashboard's sessions, and their end.

use crate::harness::{Api, Layout, Reply, Site, eventually};

crate::in_both_layouts!(a_session_that_has_ended_is_refused_everywhere);

fn as_holder(api: &Api, token: &str, route: &str) -> Reply {
    let (method, path) = route.split_once(' ').unwrap();
    api.try_send(api.request(method, path).bearer_auth(token)).unwrap()
}

fn text(reply: Reply) -> String {
    String::from_utf8(reply.expect(200).body).unwrap()
}

fn a_session_that_has_ended_is_refused_everywhere(layout: Layout) {
    let mut site = Site::start(layout, &[]);
    let address = site.front.upload(b"x");
    let [ended, other] = [(); 2].map(|()| text(site.admin.call("POST", "/admin/sessions")));
    let derived = text(as_holder(&site.admin, &ended, "POST /admin/sessions"));
    let fragment = as_holder(&site.admin, &ended, "POST /admin/logins").json();
    let code = format!("{:?}", fragment.as_str().unwrap().strip_prefix("#login=").unwrap());
    let shared = as_holder(&site.front, &ended, &format!("POST /sign{address}?expires=30d"));
    let statuses = |site: &Site, session: &str| {
        [
            (&site.admin, "GET /admin/status"),
            (&site.admin, "GET /admin/front/photos"),
            (&site.front, "GET /photos"),
            (&site.front, "GET /internal/s3/photos"),
        ]
        .map(|(api, route)| as_holder(api, session, route).status)
    };
    eventually("the session works", || statuses(&site, &ended) == [200; 4]);
    assert_eq!(site.admin.json("/admin/tokens")["tokens"], serde_json::json!([]));

    as_holder(&site.admin, &ended, "DELETE /admin/sessions").expect(204);
    assert_eq!(statuses(&site, &ended), [401; 4]);
    assert_eq!(statuses(&site, &derived), [401; 4]);
    site.admin.send("POST", "/login", &[], code.as_bytes()).expect(401);
    site.admin.call("DELETE", "/admin/sessions").expect(400);

    site.kill();
    site.resume();
    eventually("the other session goes on", || statuses(&site, &other) == [200; 4]);
    assert_eq!(statuses(&site, &ended), [401; 4]);
    site.front.assert_serves(&shared.field("url"), b"x");
    let expires = humantime::parse_rfc3339(&shared.field("expires")).unwrap();
    let left = expires.duration_since(std::time::SystemTime::now()).unwrap();
    assert!(left.as_secs() > 29 * 86_400, "a link for 30 days lasts {left:?}");
}

#[test]
fn a_session_ends_with_its_token_and_is_in_no_backup() {
    let site = Site::start(Layout::Serve, &[]);
    let token = site.run(&["token", "create", "--role=admin"]).trim().to_owned();
    let session = text(as_holder(&site.admin, &token, "POST /admin/sessions"));
    site.run(&["backup", "safe"]);
    site.run(&["token", "revoke", token.split('_').nth(1).unwrap()]);
    as_holder(&site.admin, &session, "GET /admin/status").expect(401);

    let mut restored = Site::new(Layout::Serve, &[], Some(&site.scratch.path().join("safe")));
    restored.resume();
    as_holder(&restored.admin, &token, "GET /admin/status").expect(200);
    as_holder(&restored.admin, &session, "GET /admin/status").expect(401);
}
