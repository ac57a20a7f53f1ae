//! Reading, setting and removing each of a bucket's settings.

use axum::response::{IntoResponse, Response};
use hayloft_common::model::s3::{
    Bucket, DefaultRetention, ObjectLock, Ownership, PublicAccessBlock, ROOT, Versioning,
};
use http::header::CONTENT_TYPE;

use super::attributes::{self, lock_mode, lock_mode_name};
use super::reply::no_content;
use super::{lifecycle, properties};
use crate::s3::access::acl;
use crate::s3::access::policy::{self, Policy};
use crate::s3::body::Body;
use crate::s3::call::Call;
use crate::s3::cors;
use crate::s3::error::{Code, Result};
use crate::s3::route::Setting;
use crate::s3::schemas;
use crate::s3::xml::{self, Element, Xml};

pub const BUCKET_TAGS_MAX: usize = 50;
const BLOCKS: [&str; 4] =
    ["BlockPublicAcls", "IgnorePublicAcls", "BlockPublicPolicy", "RestrictPublicBuckets"];

/// The actions that read it and that set it. The second also removes any but a policy.
fn actions(setting: Setting) -> [&'static str; 2] {
    match setting {
        Setting::Acl => ["GetBucketAcl", "PutBucketAcl"],
        Setting::Cors => ["GetBucketCORS", "PutBucketCORS"],
        Setting::Lifecycle => ["GetLifecycleConfiguration", "PutLifecycleConfiguration"],
        Setting::ObjectLock => {
            ["GetBucketObjectLockConfiguration", "PutBucketObjectLockConfiguration"]
        }
        Setting::Ownership => ["GetBucketOwnershipControls", "PutBucketOwnershipControls"],
        Setting::Policy => ["GetBucketPolicy", "PutBucketPolicy"],
        Setting::PublicAccessBlock => ["GetBucketPublicAccessBlock", "PutBucketPublicAccessBlock"],
        Setting::Tags => ["GetBucketTagging", "PutBucketTagging"],
        Setting::Versioning => ["GetBucketVersioning", "PutBucketVersioning"],
    }
}

/// No policy can hand over the policy itself, or each of its denials would be its holder's to lift.
fn authorize(call: Call<'_>, setting: Setting, action: &'static str) -> Result<()> {
    call.authorize(action, None)?;
    let is_owner =
        call.caller.user().is_some_and(|user| user == ROOT || user == call.bucket().identity.owner);
    Code::MethodNotAllowed.unless(
        setting != Setting::Policy || is_owner,
        "only a bucket's owner can read or change its policy",
    )
}

pub fn ownership(name: &str, code: Code) -> Result<Ownership> {
    let all =
        [Ownership::BucketOwnerEnforced, Ownership::BucketOwnerPreferred, Ownership::ObjectWriter];
    all.into_iter().find(|it| format!("{it:?}") == name).ok_or_else(|| {
        code.because("ownership is BucketOwnerEnforced, BucketOwnerPreferred or ObjectWriter")
    })
}

fn document(root: &'static str, fill: impl FnOnce(&mut Xml) -> &mut Xml) -> Response {
    let mut xml = Xml::new(root);
    fill(&mut xml);
    xml.into_response()
}

pub fn location(call: Call<'_>) -> Result<Response> {
    call.authorize("GetBucketLocation", None)?;
    let region = Some(&*call.service.config.region).filter(|it| *it != "us-east-1");
    Ok(document("LocationConstraint", |xml| xml.content(region.unwrap_or_default())))
}

pub fn policy_status(call: Call<'_>) -> Result<Response> {
    call.authorize("GetBucketPolicyStatus", None)?;
    let is_public = call.known.policy.as_deref().is_some_and(Policy::is_public)
        || call.bucket().settings.acl.as_deref().is_some_and(acl::is_public);
    Ok(document("PolicyStatus", |xml| xml.text("IsPublic", is_public)))
}

pub fn get(call: Call<'_>, setting: Setting) -> Result<Response> {
    let [action, _] = actions(setting);
    authorize(call, setting, action)?;
    let Bucket { identity, settings, .. } = call.bucket();
    let missing = |code: Code| code.because(format!("the bucket has no {setting:?} setting"));
    Ok(match setting {
        Setting::Acl => acl::to_xml(&identity.owner, settings.acl.as_deref()).into_response(),
        Setting::Cors => xml::respond(
            settings.cors.clone().ok_or_else(|| missing(Code::NoSuchCORSConfiguration))?.xml,
        ),
        Setting::Lifecycle => xml::respond(
            settings
                .lifecycle
                .clone()
                .ok_or_else(|| missing(Code::NoSuchLifecycleConfiguration))?
                .xml,
        ),
        Setting::ObjectLock => {
            let lock =
                identity.lock.ok_or_else(|| missing(Code::ObjectLockConfigurationNotFoundError))?;
            document("ObjectLockConfiguration", |xml| {
                lock.default.iter().fold(xml.text("ObjectLockEnabled", "Enabled"), |xml, it| {
                    xml.nest("Rule", |xml| {
                        xml.nest("DefaultRetention", |xml| {
                            xml.text("Mode", lock_mode_name(it.mode))
                                .text(if it.is_in_years { "Years" } else { "Days" }, it.count)
                        })
                    })
                })
            })
        }
        Setting::Ownership => {
            let ownership =
                settings.ownership.ok_or_else(|| missing(Code::OwnershipControlsNotFoundError))?;
            document("OwnershipControls", |xml| {
                xml.nest("Rule", |xml| xml.text("ObjectOwnership", format_args!("{ownership:?}")))
            })
        }
        Setting::Policy => (
            [(CONTENT_TYPE, "application/json")],
            settings.policy.clone().ok_or_else(|| missing(Code::NoSuchBucketPolicy))?,
        )
            .into_response(),
        Setting::PublicAccessBlock => {
            let it = settings
                .public_access_block
                .ok_or_else(|| missing(Code::NoSuchPublicAccessBlockConfiguration))?;
            let values = BLOCKS.into_iter().zip([
                it.blocks_acls,
                it.ignores_acls,
                it.blocks_policies,
                it.restricts_buckets,
            ]);
            document("PublicAccessBlockConfiguration", |xml| {
                values.fold(xml, |xml, (name, value)| xml.text(name, value))
            })
        }
        Setting::Tags if settings.tags.is_empty() => return Err(missing(Code::NoSuchTagSet)),
        Setting::Tags => attributes::tags_to_xml(&settings.tags).into_response(),
        Setting::Versioning => document("VersioningConfiguration", |xml| {
            xml.maybe(
                "Status",
                (identity.versioning != Versioning::Off)
                    .then(|| format!("{:?}", identity.versioning)),
            )
        }),
    })
}

fn versioning(root: &Element, bucket: &Bucket) -> Result<Versioning> {
    Code::NotImplemented.unless(
        ["MfaDelete", "MFADelete"]
            .iter()
            .filter_map(|name| root.text(name))
            .all(|it| it == "Disabled"),
        "MfaDelete is not supported",
    )?;
    match root.text("Status") {
        None => Ok(bucket.identity.versioning),
        Some("Enabled") => Ok(Versioning::Enabled),
        Some("Suspended") if bucket.identity.lock.is_some() => {
            Code::InvalidBucketState.fail("a bucket with object lock keeps its versioning")
        }
        Some("Suspended") => Ok(Versioning::Suspended),
        Some(_) => Code::MalformedXML.fail("versioning is Enabled or Suspended"),
    }
}

fn object_lock(root: &Element, bucket: &Bucket) -> Result<ObjectLock> {
    Code::MalformedXML.unless(
        root.text("ObjectLockEnabled") == Some("Enabled"),
        "ObjectLockEnabled must be Enabled, since object lock cannot be turned off",
    )?;
    Code::InvalidBucketState.unless(
        bucket.identity.versioning == Versioning::Enabled,
        "object lock needs versioning to be enabled",
    )?;
    let Some(rule) = root.child("Rule") else { return Ok(ObjectLock::default()) };
    let rule = rule.required("DefaultRetention")?;
    let (mode, count, is_in_years) = match (
        rule.text("Mode").and_then(lock_mode),
        rule.value::<i64>("Days")?,
        rule.value("Years")?,
    ) {
        (Some(mode), Some(days), None) => (mode, days, false),
        (Some(mode), None, Some(years)) => (mode, years, true),
        _ => return Code::MalformedXML.fail(
            "a default retention has a Mode, GOVERNANCE or COMPLIANCE, and either Days or Years",
        ),
    };
    Code::InvalidRetentionPeriod.unless(
        (1..=if is_in_years { 100 } else { 36_500 }).contains(&count),
        "a default retention is from a day to 100 years",
    )?;
    Ok(ObjectLock { default: Some(DefaultRetention { mode, count: count as u32, is_in_years }) })
}

fn public_access_block(root: &Element) -> Result<PublicAccessBlock> {
    let is_set = |at: usize| root.value(BLOCKS[at]).map(Option::unwrap_or_default);
    Ok(PublicAccessBlock {
        blocks_acls: is_set(0)?,
        ignores_acls: is_set(1)?,
        blocks_policies: is_set(2)?,
        restricts_buckets: is_set(3)?,
    })
}

fn checked_policy(document: &[u8], bucket: &Bucket) -> Result<String> {
    let malformed = |cause: String| {
        Code::MalformedPolicy.because(format!("the policy cannot be used: {cause}"))
    };
    let text = str::from_utf8(document).map_err(|error| malformed(error.to_string()))?;
    let is_public = Policy::parse_new(text, &bucket.identity.name).map_err(malformed)?.is_public();
    Code::AccessDenied.unless(
        !is_public || !bucket.settings.public_access_block.is_some_and(|it| it.blocks_policies),
        "the bucket blocks public policies",
    )?;
    Ok(text.into())
}

pub async fn put(call: Call<'_>, setting: Setting, body: &mut Body) -> Result<Response> {
    let [_, action] = actions(setting);
    authorize(call, setting, action)?;
    let before = call.bucket();
    let mut bucket = call.bucket().clone();
    Code::InvalidBucketState.unless(
        !matches!(setting, Setting::ObjectLock) || !before.is_photos(),
        "the bucket photos cannot be locked",
    )?;
    let Bucket { identity, settings, .. } = &mut bucket;
    match setting {
        Setting::Acl => {
            let owner = &before.identity.owner;
            settings.acl = properties::given_acl(call, body, owner).await?;
            call.check_grants(action, None, settings.acl.as_deref().unwrap_or_default(), owner)?;
        }
        Setting::Cors => settings.cors = Some(cors::parse(&call.xml(body, schemas::CORS).await?)?),
        Setting::Lifecycle => {
            settings.lifecycle = Some(lifecycle::parse(call.xml(body, schemas::LIFECYCLE).await?)?)
        }
        Setting::ObjectLock => {
            identity.lock = Some(object_lock(&call.xml(body, schemas::OBJECT_LOCK).await?, before)?)
        }
        Setting::Ownership => {
            let ownership = ownership(
                &call
                    .xml(body, schemas::OWNERSHIP)
                    .await?
                    .required("Rule")?
                    .required("ObjectOwnership")?
                    .text,
                Code::MalformedXML,
            )?;
            Code::InvalidBucketAclWithObjectOwnership.unless(
                ownership != Ownership::BucketOwnerEnforced || settings.acl.is_none(),
                "make the bucket's ACL private before turning ACLs off",
            )?;
            settings.ownership = Some(ownership);
        }
        Setting::Policy => {
            settings.policy =
                Some(checked_policy(&call.document(body, policy::BYTES_MAX).await?, before)?)
        }
        Setting::PublicAccessBlock => {
            settings.public_access_block =
                Some(public_access_block(&call.xml(body, schemas::PUBLIC_ACCESS_BLOCK).await?)?)
        }
        Setting::Tags => {
            settings.tags = attributes::tags_in(
                call.xml(body, schemas::TAGGING).await?.required("TagSet")?,
                BUCKET_TAGS_MAX,
            )?
        }
        Setting::Versioning => {
            identity.versioning = versioning(&call.xml(body, schemas::VERSIONING).await?, before)?
        }
    }
    save(call, bucket).await?;
    Ok(if matches!(setting, Setting::Policy | Setting::Tags) {
        no_content()
    } else {
        Response::default()
    })
}

pub async fn delete(call: Call<'_>, setting: Setting) -> Result<Response> {
    let [_, put] = actions(setting);
    authorize(call, setting, if setting == Setting::Policy { "DeleteBucketPolicy" } else { put })?;
    let mut bucket = call.bucket().clone();
    let settings = &mut bucket.settings;
    match setting {
        Setting::Cors => settings.cors = None,
        Setting::Lifecycle => settings.lifecycle = None,
        Setting::Ownership => settings.ownership = None,
        Setting::Policy => settings.policy = None,
        Setting::PublicAccessBlock => settings.public_access_block = None,
        Setting::Tags => settings.tags.clear(),
        Setting::Acl | Setting::ObjectLock | Setting::Versioning => {
            unreachable!("no operation deletes these")
        }
    }
    save(call, bucket).await.map(|()| no_content())
}

async fn save(call: Call<'_>, bucket: Bucket) -> Result<()> {
    if bucket == *call.bucket() {
        return Ok(());
    }
    let outcome = call.objects().buckets.save(Some(call.bucket()), bucket).await;
    call.service.forget_bucket(&call.bucket().identity.name);
    Ok(outcome.map(drop)?)
}
