//! The S3 clients that people use, a browser, and lifecycle rules under a clock that moves.

use std::fs;

use serde_json::json;

use crate::harness::pictures::{jpeg_of, quarters};
use crate::harness::{Browser, FakeClock, Layout, Site, eventually, noise, run_s3_client as run};

/// With a folder named `tree`, whose largest file has that many MiB.
fn site_with_tree(large_mib: usize) -> Site {
    let site = Site::start(Layout::Serve, &[]);
    let tree = site.scratch.path().join("tree");
    fs::create_dir_all(tree.join("a b/猫")).unwrap();
    for (at, name) in
        ["empty", "a+b", "a b/100%", "a b/猫/é&<>'.jpg", "a b-c", "?#=;~"].iter().enumerate()
    {
        fs::write(tree.join(name), noise(at as u64, at * 9000)).unwrap();
    }
    fs::write(tree.join("large"), noise(9, (1 << 20) + 1).repeat(large_mib)).unwrap();
    site
}

#[test]
fn the_aws_cli_syncs_a_tree() {
    let site = site_with_tree(200);
    run(
        &site,
        "aws s3 mb s3://album; aws s3 sync tree s3://album/tree; aws s3 sync s3://album/tree back; diff -r tree back",
    );
    assert_eq!(run(&site, "aws s3 sync s3://album/tree back"), "");
    run(&site, "aws s3 rb --force s3://album");
}

#[test]
fn rclone_syncs_and_checks() {
    run(&site_with_tree(12), "rclone sync --s3-upload-cutoff 6M tree hayloft:album; rm tree/a+b; mv tree/empty tree/moved
        rclone sync --track-renames tree hayloft:album; rclone check tree hayloft:album; rclone check --download tree hayloft:album");
}

#[test]
fn restic_backs_up_and_restores() {
    run(
        &site_with_tree(20),
        "restic init; restic backup tree; restic check --read-data; restic restore latest --target back; diff -r tree back/tree",
    );
}

#[test]
fn boto3_and_the_javascript_sdk_work_with_their_defaults() {
    run(
        &Site::start(Layout::Separate, &[]),
        "python \"$SCRIPTS/with_boto3.py\"; node \"$SCRIPTS/with_sdk.cjs\"",
    );
}

#[test]
fn all_of_botocores_model_is_honoured_or_refused() {
    let report = run(&Site::start(Layout::Serve, &[]), "python \"$SCRIPTS/whole_model.py\"");
    assert!(report.contains("are built"), "{report}");
}

#[test]
fn django_stores_and_shows_a_photo() {
    let site = Site::start(Layout::Serve, &[]);
    site.front.s3().put("/site", "");
    fs::write(site.scratch.path().join("cat.jpg"), jpeg_of(&quarters(320, 160), |_| ())).unwrap();
    run(&site, "python \"$SCRIPTS/with_django.py\" cat.jpg");
}

#[test]
fn the_aws_lines_that_serve_prints_work_when_pasted() {
    let mut site = Site::new(Layout::Serve, &[], None);
    site.store().launcher = ["env", "-u", "HAYLOFT_S3_ACCESS_KEY", "-u", "HAYLOFT_S3_SECRET_KEY"]
        .map(Into::into)
        .into();
    site.resume();
    let log = site.store().log();
    let lines: Vec<&str> =
        log.lines().skip_while(|line| !line.starts_with("S3 is at")).skip(1).take(3).collect();
    let pasted = format!(
        "unset AWS_ACCESS_KEY_ID AWS_SECRET_ACCESS_KEY AWS_REGION AWS_DEFAULT_REGION\n{}",
        lines.join("\n")
    );
    site.stop();
    site.resume();
    assert!(run(&site, &format!("{pasted}\naws s3 cp s3://album/hello -")).ends_with("hello\n"));
}

#[test]
fn a_page_of_another_origin_uploads_by_put_by_form_and_in_parts() {
    let site = Site::start(Layout::Serve, &[]);
    let browser = Browser::start();
    let s3 = site.front.s3();
    s3.put("/script", "");
    let signed: serde_json::Value =
        serde_json::from_str(&run(&site, "node \"$SCRIPTS/with_sdk.cjs\" presign")).unwrap();
    let script = "
        const [{put, form, parts, complete}] = arguments;
        if (!await fetch(put, {method: 'PUT', body: 'put'}).catch(() => null)) return 'blocked';
        const post = text => {
            const body = new FormData();
            Object.entries(form.fields).forEach(([name, value]) => body.append(name, value));
            body.append('file', new Blob([text]), 'my cat.txt');
            return fetch(form.url, {method: 'POST', body}).then(reply => reply.status);
        };
        let list = '';
        for (const [at, body] of ['a'.repeat(5 << 20), 'b'].entries()) {
            const etag = (await fetch(parts[at], {method: 'PUT', body})).headers.get('etag');
            list += `<Part><PartNumber>${at + 1}</PartNumber><ETag>${etag}</ETag></Part>`;
        }
        const body = `<CompleteMultipartUpload>${list}</CompleteMultipartUpload>`;
        return [await post('form'), await post('far too long'), (await fetch(complete, {method: 'POST', body})).status];";
    browser.visit(&format!("{}/healthz", site.admin.url));
    assert_eq!(browser.run(script, json!([signed])), "blocked");
    s3.put("/script?cors", format!("<CORSConfiguration><CORSRule><AllowedOrigin>{}</AllowedOrigin><AllowedMethod>PUT</AllowedMethod><AllowedMethod>POST</AllowedMethod><AllowedHeader>*</AllowedHeader><ExposeHeader>ETag</ExposeHeader></CORSRule></CORSConfiguration>", site.admin.url));
    assert_eq!(browser.run(script, json!([signed])), json!([204, 400, 200]));
    s3.assert_serves("/script/put", "put");
    s3.assert_serves("/script/form/my%20cat.txt", "form");
    s3.assert_serves("/script/parts", "a".repeat(5 << 20) + "b");
}

#[test]
fn lifecycle_rules_run_and_locks_end_only_by_a_clock_that_is_trusted() {
    let clock = FakeClock::new();
    let mut site = Site::new(Layout::Serve, &["--sweep-interval=1s"], None);
    site.store().launcher = clock.launcher();
    site.resume();
    let s3 = site.front.s3();
    s3.send("PUT", "/album", &[("x-amz-bucket-object-lock-enabled", "true")], b"").expect(200);
    // No signature is good once the clock has moved.
    s3.put(
        "/album?policy",
        r#"{"Statement": {"Effect": "Allow", "Principal": "*", "Action": "*", "Resource": "*"}}"#,
    );
    let rules = [
        "<Prefix>old/</Prefix><Expiration><Days>1</Days></Expiration>",
        "<Filter><Tag><Key>a</Key><Value>b</Value></Tag></Filter><Expiration><Date>2001-01-01T00:00:00Z</Date></Expiration>",
        "<Filter><ObjectSizeGreaterThan>5</ObjectSizeGreaterThan></Filter><Expiration><Days>1</Days></Expiration>",
        "<Expiration><ExpiredObjectDeleteMarker>true</ExpiredObjectDeleteMarker></Expiration>",
        "<NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays></NoncurrentVersionExpiration>",
        "<AbortIncompleteMultipartUpload><DaysAfterInitiation>1</DaysAfterInitiation></AbortIncompleteMultipartUpload>",
    ];
    let rules = rules.map(|it| format!("<Rule><Status>Enabled</Status>{it}</Rule>")).concat();
    s3.put("/album?lifecycle", format!("<LifecycleConfiguration>{rules}</LifecycleConfiguration>"));
    let put_locked = |path: &str, days: u64| {
        let until = hayloft_common::model::units::Timestamp::now()
            .plus(std::time::Duration::from_secs(days * 86_400))
            .to_string();
        let lock = [
            ("x-amz-object-lock-mode", "COMPLIANCE"),
            ("x-amz-object-lock-retain-until-date", &until),
        ];
        format!(
            "{path}?versionId={}",
            s3.send("PUT", path, &lock, b"x").expect(200).header("x-amz-version-id")
        )
    };
    let [brief, lasting] = [put_locked("/album/brief", 2), put_locked("/album/lasting", 99)];
    for (key, data) in
        [("brief", "x"), ("lasting", "x"), ("old/a", "x"), ("large", "longer"), ("kept", "x")]
    {
        s3.put(&format!("/album/{key}"), data);
    }
    s3.send("PUT", "/album/tagged", &[("x-amz-tagging", "a=b")], b"x").expect(200);
    s3.call("DELETE", "/album/marker").expect(204);
    s3.begin_upload("/album/unfinished");
    let anyone = s3.anonymous();
    let keys =
        |listing: &str| s3.anonymous().get(&format!("/album?{listing}")).expect(200).texts("Key");
    eventually("what is due already has gone", || {
        keys("") == ["brief", "kept", "large", "lasting", "old/a"]
            && !keys("versions").contains(&"marker".into())
    });

    let before = keys("versions");
    clock.shift("+5d");
    site.wait_for_health("degraded");
    std::thread::sleep(std::time::Duration::from_secs(3));
    anyone.call("DELETE", &brief).expect(403);
    assert_eq!((keys("versions"), keys("uploads").len()), (before, 1));
    site.run(&[
        "node",
        "trust-clock",
        site.admin.json("/admin/nodes")["nodes"][0]["id"].as_str().unwrap(),
    ]);
    eventually("the rules have run", || {
        keys("") == ["brief", "kept", "lasting"]
            && keys("uploads").is_empty()
            && anyone.get(&brief).status == 404
            && !keys("versions").contains(&"tagged".into())
    });
    anyone.assert_serves(&lasting, "x");
}
