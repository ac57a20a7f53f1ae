//! A bucket's policy protects what it seems to, or is refused.

use serde_json::{Value, json};

use crate::harness::{Layout, Reply, S3, Site};

/// The bucket `album` of the user `ann`, with the object `k`.
struct Album {
    site: Site,
    owner: S3,
    anyone: S3,
}

fn statement(effect: &str, action: Value, condition: Value) -> Value {
    let resources = ["arn:aws:s3:::album", "arn:aws:s3:::album/*"];
    json!({"Effect": effect, "Principal": "*", "Action": action, "Resource": resources, "Condition": condition})
}

fn allow(action: &str, condition: Value) -> Value {
    statement("Allow", action.into(), condition)
}

fn deny(action: &str, condition: Value) -> Value {
    statement("Deny", action.into(), condition)
}

impl Album {
    fn start() -> Self {
        let site = Site::start(Layout::Serve, &[]);
        let owner = site.front.s3().with_new_key(&site.admin, json!({"user": "ann"}));
        owner.put("/album", "");
        owner.put("/album/k", "first");
        Self { anyone: owner.anonymous(), owner, site }
    }

    fn try_policy(&self, statements: &[Value]) -> Reply {
        let policy = json!({"Statement": statements}).to_string();
        self.owner.send("PUT", "/album?policy", &[], policy.as_bytes())
    }

    #[track_caller]
    fn set_policy(&self, statements: &[Value]) {
        self.try_policy(statements).expect(204);
    }
}

#[test]
fn no_other_name_for_an_object_gets_round_a_denial() {
    let album = Album::start();
    let Album { owner, anyone, .. } = &album;
    for action in ["s3:DeleteObject", "s3:DeleteObjectVersion"] {
        album.set_policy(&[deny(action, json!({}))]);
        owner.call("DELETE", "/album/k").expect(403);
        owner.call("DELETE", "/album/k?versionId=null").expect(403);
        let list = b"<Delete><Object><Key>k</Key><VersionId>null</VersionId></Object></Delete>";
        assert_eq!(owner.send("POST", "/album?delete", &[], list).texts("Code"), ["AccessDenied"]);
    }
    album.set_policy(&[deny("s3:GetObject", json!({}))]);
    owner.get("/album/k?versionId=null").expect(403);

    let from_k = json!({"StringEquals": {"s3:x-amz-copy-source": "album/k"}});
    album.set_policy(&[deny("s3:PutObject", from_k)]);
    for source in ["/album/k", "album%2F%6B", "album/k?versionId=null"] {
        owner.send("PUT", "/album/copy", &[("x-amz-copy-source", source)], b"").expect(403);
    }
    album.set_policy(&[allow("s3:GetObject", json!({}))]);
    anyone
        .send("GET", "/album/k?attributes", &[("x-amz-object-attributes", "ETag")], b"")
        .expect(403);

    // With versions, a denial of `DeleteObjectVersion` leaves deletes that only hide.
    album.set_policy(&[deny("s3:DeleteObjectVersion", json!({}))]);
    owner.set_versioning("album", "Suspended");
    owner.call("DELETE", "/album/k").expect(403);
    owner.set_versioning("album", "Enabled");
    owner.call("DELETE", "/album/k").expect(204);
    owner.assert_serves("/album/k?versionId=null", "first");
}

#[test]
fn a_condition_sees_what_the_request_will_do() {
    let album = Album::start();
    let Album { owner, anyone, .. } = &album;
    album.set_policy(&[allow("s3:PutObject", json!({"Null": {"s3:if-none-match": false}}))]);
    anyone.send("PUT", "/album/k", &[("if-none-match", "\"other\"")], b"x").expect(403);
    anyone.send("PUT", "/album/k", &[("if-none-match", "*")], b"x").expect(412);
    let begun = anyone.send("POST", "/album/once?uploads", &[("if-none-match", "*")], b"");
    let upload = format!("/album/once?uploadId={}", begun.expect(200).texts("UploadId")[0]);
    let part = anyone.put_part(&upload, 1, b"x");
    owner.put("/album/once", "first");
    anyone.complete(&upload, &part).expect(412);

    let to_all = json!({"StringLike": {"s3:x-amz-grant-read": "*AllUsers*"}});
    album.set_policy(&[allow("s3:*", json!({})), deny("s3:PutObject", to_all)]);
    let everyone = "uri=http://acs.amazonaws.com/groups/global/AllUsers";
    let lines = [("x-amz-grant-read", "id=ann"), ("x-amz-grant-read", everyone)];
    anyone.send("PUT", "/album/k", &lines, b"x").expect(403);

    let exactly = json!({"StringEquals": {"s3:x-amz-grant-read": everyone}});
    album.set_policy(&[deny("s3:PutObjectAcl", exactly)]);
    let respelt = format!("id=ann, URI=\"{}\"", &everyone[4..]);
    owner.send("PUT", "/album/k", &[("x-amz-grant-read", &respelt)], b"x").expect(403);
    let grantee = format!("<Grantee><URI>{}</URI></Grantee>", &everyone[4..]);
    let list = format!(
        "<AccessControlList><Grant>{grantee}<Permission>READ</Permission></Grant></AccessControlList>"
    );
    let document = format!("<AccessControlPolicy>{list}</AccessControlPolicy>");
    owner.send("PUT", "/album/k?acl", &[], document.as_bytes()).expect(403);
    owner.put("/album/k?acl", document.replace("AllUsers", "AuthenticatedUsers"));

    let unsigned = json!({"StringEquals": {"s3:x-amz-content-sha256": "UNSIGNED-PAYLOAD"}});
    album.set_policy(&[deny("s3:PutObject", unsigned)]);
    let hash = "2d711642b726b04401627ca9fbac32f5c8530fb1903cc4db02258717921a4881";
    let hashed = [("x-amz-content-sha256", hash)];
    let url = owner.presign("PUT", "/album/k", &[]);
    anyone.send("PUT", &url, &[], b"x").expect(403);
    anyone.send("PUT", &url, &hashed, b"x").expect(403);
    owner.send("PUT", "/album/signed", &hashed, b"x").expect(200);

    let copies = json!({"StringLike": {"s3:x-amz-copy-source": "album/public/*"}});
    album.set_policy(&[allow("s3:*", copies)]);
    let source = ("x-amz-copy-source", "album/public/a");
    anyone.post_form("/album", &[("key", "k"), source, ("file", "x")]).expect(400);
    anyone.send("DELETE", "/album/k", &[source], b"").expect(400);

    album.set_policy(&[allow("s3:*", json!({"StringEquals": {"s3:x-amz-acl": "private"}}))]);
    anyone.send("DELETE", "/album/k", &[("x-amz-acl", "private")], b"").expect(403);
    album.set_policy(&[allow("s3:*", json!({"StringEquals": {"s3:prefix": "public/"}}))]);
    anyone.get("/album?prefix=public/").expect(200);
    anyone.get("/album?acl&prefix=public/").expect(403);
    owner.assert_serves("/album/k", "first");
}

#[test]
fn only_a_whole_key_of_the_owner_or_of_root_is_above_the_policy() {
    let album = Album::start();
    let Album { site, owner, anyone } = &album;
    let with = |request| owner.with_new_key(&site.admin, request);
    album.set_policy(&[allow("s3:*", json!({})), deny("s3:DeleteObject", json!({}))]);
    for stranger in [anyone, &with(json!({"user": "bob"}))] {
        for method in ["GET", "PUT", "DELETE"] {
            stranger.call(method, "/album?policy").expect(405);
        }
    }
    album.set_policy(&[deny("s3:Delete*", json!({}))]);
    for user in ["root", "ann"] {
        let narrowed = with(json!({"user": user, "bucket": "album"}));
        narrowed.assert_serves("/album/k", "first");
        narrowed.call("DELETE", "/album/k").expect(403);
        narrowed.call("DELETE", "/album?policy").expect(403);
    }
    site.front.s3().call("DELETE", "/album/k").expect(204);
    owner.call("DELETE", "/album?policy").expect(204);
}

#[test]
fn a_policy_that_cannot_hold_is_refused() {
    let album = Album::start();
    let tagged = |operator: &str| json!({operator: {"s3:ExistingObjectTag/keep": "yes"}});
    let both = json!(["s3:GetObject", "s3:DeleteObject"]);
    let mut on_bucket = statement("Deny", json!(["s3:ListBucket", "s3:DeleteObject"]), json!({}));
    on_bucket["Resource"] = "arn:aws:s3:::album".into();
    for unsound in [
        on_bucket,
        statement("Deny", both.clone(), tagged("StringEquals")),
        statement("Allow", both.clone(), tagged("StringNotEquals")),
        deny("s3:*", json!({"StringEquals": {"aws:SourceIp": "10.0.0.0/8"}})),
    ] {
        album.try_policy(&[unsound]).expect_error(400, "MalformedPolicy");
    }
    album.set_policy(&[statement("Allow", both, tagged("StringEquals"))]);
    let twice = json!({"Statement": allow("s3:*", json!({"Bool": {}, "Again": {}}))});
    let twice = twice.to_string().replace("Again", "Bool");
    album.owner.send("PUT", "/album?policy", &[], twice.as_bytes()).expect(400);

    let block = "<PublicAccessBlockConfiguration><BlockPublicPolicy>true</BlockPublicPolicy></PublicAccessBlockConfiguration>";
    album.owner.put("/album?publicAccessBlock", block);
    let anonymous = json!({"StringEqualsIgnoreCase": {"aws:userid": "Anonymous"}});
    album.try_policy(&[allow("s3:GetObject", anonymous)]).expect(403);
}

#[test]
fn a_change_through_the_admins_route_holds_at_once() {
    let album = Album::start();
    for _ in 0..3 {
        album.set_policy(&[allow("s3:GetObject", json!({}))]);
        album.anyone.get("/album/k").expect(200);
        album.site.front.call("DELETE", "/internal/s3/album?policy").expect(204);
        album.anyone.get("/album/k").expect(403);
    }
}

#[test]
fn what_takes_too_much_work_to_judge_is_denied() {
    let album = Album::start();
    let pattern = format!("*{}b", "a".repeat(2000));
    let referred = json!({"StringLike": {"aws:Referer": pattern}});
    album.set_policy(&[allow("s3:GetObject", json!({})), deny("s3:GetObject", referred)]);
    let get = |bytes| album.anyone.send("GET", "/album/k", &[("referer", &"a".repeat(bytes))], b"");
    get(100).expect(200);
    get(10_000).expect(403);

    let rule = "<AllowedOrigin>*</AllowedOrigin><AllowedMethod>GET</AllowedMethod><AllowedHeader>X-*</AllowedHeader>";
    album.owner.put(
        "/album?cors",
        format!("<CORSConfiguration><CORSRule>{rule}</CORSRule></CORSConfiguration>"),
    );
    for (names, status) in [(100, 200), (101, 403)] {
        let headers = [
            ("origin", "https://app.test"),
            ("access-control-request-method", "GET"),
            ("access-control-request-headers", &"x-a,".repeat(names)),
        ];
        album.anyone.send("OPTIONS", "/album/k", &headers, b"").expect(status);
    }
}

#[test]
fn a_denial_holds_however_its_author_spelled_the_user_the_tag_or_the_source() {
    let album = Album::start();
    let owner = &album.owner;
    for arn in ["arn:aws:iam::123456789012:user/ann", "arn:aws:iam::ann:root"] {
        album.set_policy(&[deny("s3:GetObject", json!({"ArnLike": {"aws:PrincipalArn": arn}}))]);
        owner.get("/album/k").expect(403);
    }
    let is_public = json!({"StringEquals": {"s3:RequestObjectTag/Public": "yes"}});
    album.set_policy(&[deny("s3:PutObject", is_public)]);
    for tags in ["public=yes", "Public=no&PUBLIC=yes"] {
        owner.send("PUT", "/album/new", &[("x-amz-tagging", tags)], b"x").expect(403);
    }
    owner.put("/album/my%20k", "spaced");
    for pattern in ["/album/my*", "album/my%20k*"] {
        let from_it = json!({"StringLike": {"s3:x-amz-copy-source": pattern}});
        album.set_policy(&[deny("s3:PutObject", from_it)]);
        owner.send("PUT", "/album/new", &[("x-amz-copy-source", "album/my%20k")], b"").expect(403);
        owner.send("PUT", "/album/new", &[("x-amz-copy-source", "album/k")], b"").expect(200);
    }
}

#[test]
fn a_grant_that_is_not_on_a_list_cannot_come_in_with_one_that_is() {
    let album = Album::start();
    let key = "s3:x-amz-grant-read";
    let is_unlisted = json!({"StringNotEquals": {key: "id=root"}, "Null": {key: "false"}});
    album.set_policy(&[deny("s3:PutObjectAcl", is_unlisted)]);
    let grant_to = |grantees: &[&str]| {
        let grant =
            |it| format!("<Grant><Grantee>{it}</Grantee><Permission>READ</Permission></Grant>");
        let grants = String::from_iter(grantees.iter().map(grant));
        let acl = format!(
            "<AccessControlPolicy><AccessControlList>{grants}</AccessControlList></AccessControlPolicy>"
        );
        album.owner.send("PUT", "/album/k?acl", &[], acl.as_bytes())
    };
    let everyone = "<URI>http://acs.amazonaws.com/groups/global/AllUsers</URI>";
    grant_to(&["<ID>root</ID>", everyone]).expect(403);
    grant_to(&["<ID>root</ID>"]).expect(200);
    album.anyone.get("/album/k").expect(403);
}
