use hayloft_common::model::s3::{Grant, Grantee, PublicAccessBlock};

use super::*;

/// `caller` is a user, with any of `/read` and `/other` for a narrowed key. `setup` is a list of words.
fn ask(caller: &str, action: &'static str, statements: &str, setup: &str) -> bool {
    let has = |word| setup.split(' ').any(|it| it == word);
    let grant = |grantee, permission| Some(vec![Grant { grantee, permission }]);
    let mut bucket = Bucket::photos();
    bucket.identity.name = "b".into();
    bucket.identity.owner = "owner".into();
    bucket.settings.acl =
        grant(Grantee::User("guest".into()), Permission::Write).filter(|_| has("guest-writes"));
    bucket.settings.ownership = has("enforced").then_some(Ownership::BucketOwnerEnforced);
    bucket.settings.public_access_block = Some(PublicAccessBlock {
        ignores_acls: has("ignore"),
        restricts_buckets: has("restrict"),
        ..Default::default()
    });
    bucket.rebuilds = has("rebuilt").into();
    let acl = grant(Grantee::AllUsers, Permission::Read).filter(|_| has("public"));
    let object =
        ObjectInfo { acl, owner: has("guests").then(|| "guest".into()), ..Default::default() };
    let key = caller.split('/').next().filter(|it| !it.is_empty()).map(|user| AccessKey {
        id: String::new(),
        secret: String::new(),
        user: user.into(),
        bucket: caller.ends_with("/other").then(|| "other".into()),
        is_read_only: caller.ends_with("/read"),
        is_suspended: false,
        created: Default::default(),
    });
    let document = format!(r#"{{"Version": "2012-10-17", "Statement": [{statements}]}}"#);
    let policy = (!statements.is_empty()).then(|| Policy::parse(&document, "b").unwrap());
    let context = |name: &str| match name {
        "aws:sourceip" => vec!["10.1.2.3".into()],
        "aws:username" => key.iter().map(|it| it.user.clone()).collect(),
        _ => Vec::new(),
    };
    let object_key = (!action.contains("Bucket")).then_some("guest/a");
    is_allowed(&Question {
        key: key.as_ref(),
        action: Action(action),
        bucket: &bucket,
        policy: policy.as_ref(),
        object_key,
        object: Some(&object),
        is_initiator: false,
        comes_with_write: has("writing"),
        context: &context,
    })
}

#[test]
fn the_order_of_evaluation() {
    let statement = |effect: &str, rest: &str| format!(r#"{{"Effect": "{effect}", {rest}}}"#);
    let everything =
        r#""Principal": "*", "Action": "s3:*", "Resource": ["arn:aws:s3:::b", "arn:aws:s3:::b/*"]"#;
    let allow = statement("Allow", everything);
    let deny = statement("Deny", everything);
    let only_if =
        |condition: &str| statement("Allow", &format!(r#"{everything}, "Condition": {condition}"#));
    let inside = only_if(r#"{"IpAddress": {"aws:SourceIp": "10.1.0.0/16"}}"#);
    let outside = only_if(r#"{"NotIpAddress": {"aws:SourceIp": "10.1.0.0/16"}}"#);
    let referred =
        |operator: &str| only_if(&format!(r#"{{"{operator}": {{"aws:Referer": "x*"}}}}"#));
    let home = statement(
        "Allow",
        r#""Principal": "*", "Action": "s3:Get*", "Resource": "arn:aws:s3:::b/${aws:username}/*""#,
    );
    let others = statement(
        "Deny",
        r#""NotPrincipal": {"AWS": "arn:aws:iam:::user/guest"}, "NotAction": "s3:List*", "NotResource": "arn:aws:s3:::b/x""#,
    );
    for (caller, action, policy, setup, expected) in [
        ("", "GetObject", "", "", false),
        ("guest", "GetObject", "", "", false),
        ("owner", "GetObject", "", "", true),
        ("owner/read", "GetObject", "", "", true),
        ("owner/read", "PutObject", &*allow, "", false),
        ("root/other", "GetObject", &allow, "public", false),
        ("root", "DeleteObject", &deny, "", true),
        ("root/read", "GetObject", "", "", true),
        ("root/read", "GetObject", &deny, "", false),
        ("owner/read", "GetBucketPolicy", &deny, "", false),
        ("owner", "GetObject", &deny, "public", false),
        ("owner", "PutBucketPolicy", &deny, "", true),
        ("", "GetObject", &format!("{allow}, {deny}"), "", false),
        ("", "GetObject", &allow, "", true),
        ("", "GetObject", &allow, "restrict", false),
        ("", "GetObject", &inside, "restrict", true),
        ("", "GetObject", &outside, "", false),
        ("", "GetObject", &referred("StringLike"), "", false),
        ("", "GetObject", &referred("StringLikeIfExists"), "", true),
        ("", "GetObject", &referred("StringNotLike"), "", true),
        ("guest", "GetObject", &home, "", true),
        ("", "GetObject", &home, "", false),
        ("owner", "GetObject", &others, "", false),
        ("owner", "ListBucket", &others, "", true),
        ("guest", "GetObject", &others, "public", true),
        ("", "GetObject", "", "public", true),
        ("", "GetObjectAcl", "", "public", false),
        ("", "GetObject", "", "public ignore", false),
        ("", "GetObject", "", "public enforced", false),
        ("", "GetObject", "", "public rebuilt", false),
        ("owner", "GetObject", "", "guests", false),
        ("", "GetObject", &allow, "guests", false),
        ("owner", "DeleteObject", "", "guests", true),
        ("owner", "GetObject", "", "guests enforced", true),
        ("guest", "PutObject", "", "guest-writes", true),
        ("guest", "DeleteObjectVersion", "", "guest-writes", false),
        ("guest", "ListBucket", "", "guest-writes", false),
        ("guest", "PutObjectAcl", "", "guest-writes writing", true),
        ("guest", "PutObjectAcl", &allow.replace("s3:*", "s3:PutObject"), "writing", false),
    ] {
        assert_eq!(
            ask(caller, action, policy, setup),
            expected,
            "{caller} {action} {policy} {setup}"
        );
    }
}

#[test]
fn a_policy_that_is_not_understood_is_refused() {
    let sound = r#"{"Statement": {"Effect": "Deny", "Principal": "*", "Action": "s3:*", "Resource": "arn:aws:s3:::b", "Condition": {"Bool": {"aws:SecureTransport": false}}}}"#;
    Policy::parse(sound, "b").unwrap();
    for (right, wrong) in [
        ("Deny", "deny"),
        ("Bool", "Boolean"),
        ("aws:SecureTransport", "aws:SourceVpc"),
        ("false", "7"),
        (":::b", ":::c"),
        ("s3:*", "iam:*"),
        ("s3:*", "s3:DeleteObjects"),
        ("Condition", "Conditions"),
        (r#""Principal": "*","#, ""),
    ] {
        assert!(Policy::parse(&sound.replace(right, wrong), "b").is_err(), "{wrong}");
    }
}
