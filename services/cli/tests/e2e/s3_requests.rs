//! S3 requests that other stores have got wrong, and what only Hayloft has.

use serde_json::json;

use crate::harness::pictures::{jpeg_of, quarters};
use crate::harness::{Layout, Site, eventually, noise, raw, s3_address};

crate::in_both_layouts!(the_bucket_photos_is_the_native_keys, keys_reach_only_what_they_should);

fn with_bucket(flags: &[&str]) -> (Site, crate::harness::S3) {
    let site = Site::start(Layout::Serve, flags);
    let s3 = site.front.s3();
    s3.put("/album", "");
    (site, s3)
}

#[test]
fn framing_is_never_stored_and_a_bad_body_changes_nothing() {
    let (_site, s3) = with_bucket(&["--max-upload=1MiB"]);
    let framed = |length| {
        [
            ("x-amz-content-sha256", "STREAMING-UNSIGNED-PAYLOAD-TRAILER"),
            ("x-amz-trailer", "x-amz-checksum-crc32"),
            ("content-encoding", "gzip, aws-chunked"),
            ("x-amz-decoded-content-length", length),
        ]
    };
    let body = "2\r\nab\r\n1\r\nc\r\n0\r\nx-amz-checksum-crc32:NSRBwg==\r\n\r\n";
    s3.send("PUT", "/album/a", &framed("3"), body.as_bytes()).expect(200);
    for (length, body, code) in [
        ("3", body.replace("ab", "ba"), "BadDigest"),
        ("4", body.into(), "IncompleteBody"),
        ("3", body[..10].into(), "IncompleteBody"),
        ("3", body[..17].into(), "MalformedTrailerError"),
        ("2000000", body.into(), "EntityTooLarge"),
    ] {
        s3.send("PUT", "/album/a", &framed(length), body.as_bytes()).expect_error(400, code);
    }
    s3.send("PUT", "/album/a", &[("x-amz-content-sha256", &"0".repeat(64))], b"x")
        .expect_error(400, "XAmzContentSHA256Mismatch");
    s3.send("PUT", "/album/a", &[("x-amz-server-side-encryption", "AES256")], b"x")
        .expect_error(501, "NotImplemented");
    s3.send("PUT", "/album/a", &[("x-amz-object-lock-legal-hold", "ON")], b"x")
        .expect_error(400, "InvalidRequest");
    for (method, target) in [
        ("PUT", "/album/a?laterFeature"),
        ("DELETE", "/album?website"),
        ("GET", "/album?replication"),
    ] {
        s3.call(method, target).expect_error(501, "NotImplemented");
    }
    let get = |range: &[(&str, &str)]| {
        s3.send("GET", "/album/a", &[range, &[("x-amz-checksum-mode", "ENABLED")]].concat(), b"")
    };
    let whole = get(&[]).expect(200);
    assert_eq!(
        (&*whole.body, whole.header("content-encoding"), whole.header("x-amz-checksum-crc32")),
        (&b"abc"[..], "gzip", "NSRBwg==")
    );
    assert!(
        !get(&[("range", "bytes=1-")]).expect(206).headers.contains_key("x-amz-checksum-crc32")
    );
    get(&[("range", "bytes=3-")]).expect_error(416, "InvalidRange");
}

#[test]
fn any_key_is_kept_as_it_is_and_listed_in_byte_order() {
    let (site, s3) = with_bucket(&["--s3-domain=s3.test"]);
    s3.put("/album?policy", r#"{"Statement": {"Effect": "Allow", "Principal": "*", "Action": "s3:*", "Resource": "arn:aws:s3:::album/*"}}"#);
    let keys = ["%01", "%25%20%2B", "../a", "a", "a-b", "a/", "a//b", "a0", "%E7%8C%AB"];
    // Raw, since an HTTP client resolves dots. A PUT with no length is an empty object.
    let send = |line: &str| {
        raw(
            s3_address(site.processes[0].address),
            &format!("{line} HTTP/1.1\r\nHost: album.s3.test:1\r\nConnection: close\r\n\r\n"),
        )
    };
    for key in &keys {
        assert!(send(&format!("PUT /{key}")).starts_with("HTTP/1.1 200"));
    }
    site.run(&["directory", "rebuild"]);
    for (delimiter, expected) in [
        ("", &keys[..]),
        ("%2F", &["%01", "%25%20%2B", "../", "a", "a-b", "a/", "a0", "%E7%8C%AB"]),
    ] {
        let mut listed = Vec::new();
        let mut token = Some(String::new());
        while let Some(after) = token {
            let page = s3.get(&format!("/album?list-type=2&encoding-type=url&max-keys=1&delimiter={delimiter}&continuation-token={after}")).expect(200);
            listed.extend(
                page.texts("Key").into_iter().chain(page.texts("Prefix").into_iter().skip(1)),
            );
            token = page.texts("NextContinuationToken").pop();
        }
        assert_eq!(listed, expected);
    }
    assert_eq!(s3.get("/album?list-type=2&prefix=a%2F&start-after=0").texts("Key"), ["a/", "a//b"]);
    s3.send("PUT", "/album/copy", &[("x-amz-copy-source", "/album/%25%20%2B")], b"").expect(200);
    let deleted = s3.send(
        "POST",
        "/album?delete",
        &[],
        b"<Delete><Object><Key>&#x1;</Key></Object><Object><Key>../a</Key></Object></Delete>",
    );
    assert_eq!(deleted.expect(200).texts("Deleted").len(), 2);
    assert_eq!(s3.get("/album").texts("Key").len(), keys.len() - 1);
}

fn the_bucket_photos_is_the_native_keys(layout: Layout) {
    let site = Site::start(layout, &[]);
    let s3 = site.front.s3();
    let photo = jpeg_of(&quarters(320, 160), |_| ());
    let native =
        site.front.send("PUT", "/photos/native", &[("x-meta-by", "me")], &photo).field("url");
    let read = s3.get("/photos/native").expect(200);
    assert_eq!((read.header("x-amz-meta-by"), read.header("x-hayloft-url")), ("me", &*native));
    assert_ne!(read.header("etag").len(), 34, "it would be taken for an MD5");
    assert_eq!(
        image::load_from_memory(&s3.get("/photos/native?size=thumb").expect(200).body)
            .unwrap()
            .width(),
        160
    );
    s3.get("/photos/native?size=huge").expect_error(400, "InvalidArgument");

    assert_eq!(
        s3.put("/photos/native", "abc").header("etag"),
        "\"900150983cd24fb0d6963f7d28e17f72\""
    );
    site.front.assert_serves(&native, b"abc");
    s3.put_in_one_part("/photos/native", b"in parts");
    site.front.assert_serves(&native, b"in parts");
    assert!(s3.get("/photos/native?partNumber=1").expect(206).header("etag").ends_with("-1\""));
    s3.send("PUT", "/photos/native", &[("if-none-match", "*")], b"x").expect(412);
    s3.send("PUT", "/photos/%01", &[], b"x").expect(400);
    s3.call("DELETE", "/photos").expect(409);
    s3.send("PUT", "/photos?object-lock", &[], b"").expect(409);
    assert_eq!(s3.get("/photos").texts("Key"), ["native"]);
    s3.call("DELETE", "/photos/native").expect(204);
    site.front.get(&native).expect(404);
}

fn keys_reach_only_what_they_should(layout: Layout) {
    let site = Site::start(layout, &[]);
    let with = |request| site.front.s3().with_new_key(&site.admin, request);
    let owner = with(json!({"user": "ann"}));
    let stranger = with(json!({"user": "bob"}));
    let reader = with(json!({"user": "ann", "bucket": "album", "read_only": true}));
    for bucket in &["/album", "/other"] {
        _ = owner.put(bucket, "");
    }
    let address = owner.put("/album/a", "mine").header("x-hayloft-address").to_owned();
    site.front.assert_serves(&address, b"mine");
    assert!(!reader.get("/album/a").expect(200).headers.contains_key("x-hayloft-address"));
    assert_eq!(reader.get("/").texts("Name"), ["album"]);
    stranger.put("/theirs", "");
    for refused in [
        reader.call("DELETE", "/album/a"),
        reader.get("/other"),
        stranger.get("/album/a"),
        stranger.get("/album/none"),
        stranger.send("PUT", "/theirs/a", &[("x-amz-copy-source", "album/a")], b""),
        owner.anonymous().get("/album/a"),
        owner.get("/photos"),
    ] {
        refused.expect_error(403, "AccessDenied");
    }
    let key = owner.signer.clone().unwrap();
    let wrong = owner
        .with_key(&key.access_key, "wrong-secret")
        .get("/album/a")
        .expect_error(403, "SignatureDoesNotMatch");
    assert!(
        wrong.texts("Message")[0].contains("secret key is wrong")
            && !wrong.texts("Message")[0].contains(&key.secret_key)
    );

    // A native token that is not an admin's reaches no object, in the trash or out of it.
    let token = site.run(&["token", "create"]);
    let with_token = |method, path: &str| {
        site.front.try_send(site.front.request(method, path).bearer_auth(token.trim())).unwrap()
    };
    with_token("DELETE", &address).expect(403);
    with_token("POST", &format!("/sign{address}")).expect(403);
    owner.send("PUT", "/album/a?acl", &[("x-amz-acl", "public-read")], b"").expect(200);
    owner.anonymous().assert_serves("/album/a", "mine");
    owner.call("DELETE", "/album/a").expect(204);
    with_token("POST", &address.replace("blobs", "trash")).expect(403);
    assert_eq!(with_token("GET", "/trash").json()["photos"], json!([]));
    site.run(&["restore", "s3://album/a"]);
    owner.assert_serves("/album/a", "mine");
    owner.anonymous().get("/album/a").expect(403);
    for target in ["/album/a", "/album"] {
        owner.call("DELETE", target).expect(204);
    }
    owner.put("/album", "");
    site.front.call("POST", &address.replace("blobs", "trash")).expect(409);

    site.run(&["s3", "key", "revoke", &key.access_key]);
    eventually("the key is refused", || owner.get("/album").status == 403);
}

#[test]
fn leave_to_upload_is_no_leave_to_publish_and_holds_for_every_part() {
    let (site, s3) = with_bucket(&[]);
    let guest = s3.with_new_key(&site.admin, json!({"user": "guest"}));
    let statement = json!({"Effect": "Allow", "Principal": {"AWS": "guest"}, "Action": "s3:PutObject", "Resource": "arn:aws:s3:::album/*", "Condition": {"StringLike": {"s3:x-amz-acl": "*"}}});
    s3.put("/album?policy", json!({"Statement": statement}).to_string());
    let handed_over = ("x-amz-acl", "bucket-owner-full-control");
    for headers in
        [&[][..], &[("x-amz-acl", "public-read")], &[handed_over, ("x-amz-tagging", "a=b")]]
    {
        guest.send("PUT", "/album/a", headers, b"x").expect(403);
    }
    let upload = format!(
        "/album/a?uploadId={}",
        guest.send("POST", "/album/a?uploads", &[handed_over], b"").expect(200).texts("UploadId")
            [0]
    );
    guest.complete(&upload, &guest.put_part(&upload, 1, b"x")).expect(200);
}

#[test]
fn a_small_request_cannot_make_much_work() {
    let (_site, s3) = with_bucket(&[]);
    let part = |disposition: String, value: String| {
        format!("--b\r\nContent-Disposition: form-data; {disposition}\r\n\r\n{value}\r\n")
    };
    let form = part("name=key".into(), "${filename}".repeat(5000))
        + &part(
            format!("name=file; filename=\"{}{}\"", "a".repeat(1 << 20), "\\".repeat(1 << 20)),
            String::new(),
        )
        + "--b--\r\n";
    s3.anonymous()
        .send(
            "POST",
            "/album",
            &[("content-type", "multipart/form-data; boundary=b")],
            form.as_bytes(),
        )
        .expect_error(400, "MaxMessageLengthExceeded");
    let repeated = "AWS4-HMAC-SHA256 Credential=root-key/20300101/x/s3/aws4_request, SignedHeaders=host;a;a, Signature=0";
    s3.anonymous()
        .send(
            "GET",
            "/album",
            &[("authorization", repeated), ("x-amz-date", "20300101T000000Z")],
            b"",
        )
        .expect_error(400, "AuthorizationHeaderMalformed");
    s3.put("/album?policy", r#"{"Statement": {"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": "arn:aws:s3:::album/*"}}"#);
    s3.anonymous()
        .send("POST", "/album?delete", &[], b"not read")
        .expect_error(403, "AccessDenied");
}

#[test]
fn a_quota_holds_and_usage_is_measured() {
    let (site, s3) = with_bucket(&[]);
    site.run(&["s3", "bucket", "quota", "album", "1KiB"]);
    s3.put("/album/a", noise(1, 1000));
    s3.send("PUT", "/album/b", &[], &noise(2, 100)).expect_error(403, "QuotaExceeded");
    s3.put("/album/a", noise(3, 1010));
    eventually("the metrics have it", || {
        String::from_utf8(site.admin.call("GET", "/metrics").body)
            .unwrap()
            .contains("hayloft_bucket_bytes{bucket=\"album\"} 1010")
    });
}
