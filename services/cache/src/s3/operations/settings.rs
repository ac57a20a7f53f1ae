//! Reading, setting and removing each of a bucket's settings.

use axum::response::{IntoResponse, Response};
use hayloft_common::model::s3::{
    Bucket, DefaultRetention, ObjectLock, Ownership, PublicAccessBlock, Versioning,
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
use crate::s3::xml::{self, Element, Xml};

pub const BUCKET_TAGS_MAX: usize = 50;
const BLOCKS: [&str; 4] =
    ["BlockPublicAcls", "IgnorePublicAcls", "BlockPublicPolicy", "RestrictPublicBuckets"];

/// Each setting's parameter, and the actions that read, set and remove it. An empty one does not exist.
const ACTIONS: [(&str, [&str; 3]); 11] = [
    ("acl", ["GetBucketAcl", "PutBucketAcl", ""]),
    ("cors", ["GetBucketCORS", "PutBucketCORS", "PutBucketCORS"]),
    (
        "lifecycle",
        ["GetLifecycleConfiguration", "PutLifecycleConfiguration", "PutLifecycleConfiguration"],
    ),
    ("location", ["GetBucketLocation", "", ""]),
    ("object-lock", ["GetBucketObjectLockConfiguration", "PutBucketObjectLockConfiguration", ""]),
    (
        "ownershipControls",
        ["GetBucketOwnershipControls", "PutBucketOwnershipControls", "PutBucketOwnershipControls"],
    ),
    ("policy", ["GetBucketPolicy", "PutBucketPolicy", "DeleteBucketPolicy"]),
    ("policyStatus", ["GetBucketPolicyStatus", "", ""]),
    (
        "publicAccessBlock",
        ["GetBucketPublicAccessBlock", "PutBucketPublicAccessBlock", "PutBucketPublicAccessBlock"],
    ),
    ("tagging", ["GetBucketTagging", "PutBucketTagging", "PutBucketTagging"]),
    ("versioning", ["GetBucketVersioning", "PutBucketVersioning", ""]),
];

#[derive(Clone, Copy)]
enum Verb {
    Get,
    Put,
    Delete,
}

fn authorize(call: Call<'_>, setting: &str, verb: Verb) -> Result<()> {
    let action = ACTIONS
        .into_iter()
        .find(|it| it.0 == setting)
        .map(|it| it.1[verb as usize])
        .filter(|it| !it.is_empty());
    call.authorize(
        action.ok_or_else(|| {
            Code::MethodNotAllowed.because("this resource does not take that method")
        })?,
        None,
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

pub fn get(call: Call<'_>, setting: &str) -> Result<Response> {
    authorize(call, setting, Verb::Get)?;
    let (Bucket { identity, settings, .. }, missing) =
        (call.bucket(), |code: Code| code.because(format!("the bucket has no {setting} setting")));
    Ok(match setting {
        "acl" => acl::to_xml(&identity.owner, settings.acl.as_deref()).into_response(),
        "cors" => xml::respond(
            settings.cors.clone().ok_or_else(|| missing(Code::NoSuchCORSConfiguration))?.xml,
        ),
        "lifecycle" => xml::respond(
            settings
                .lifecycle
                .clone()
                .ok_or_else(|| missing(Code::NoSuchLifecycleConfiguration))?
                .xml,
        ),
        "location" => document("LocationConstraint", |xml| {
            xml.content(
                Some(&*call.service.config.region)
                    .filter(|it| *it != "us-east-1")
                    .unwrap_or_default(),
            )
        }),
        "object-lock" => {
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
        "ownershipControls" => {
            let ownership =
                settings.ownership.ok_or_else(|| missing(Code::OwnershipControlsNotFoundError))?;
            document("OwnershipControls", |xml| {
                xml.nest("Rule", |xml| xml.text("ObjectOwnership", format_args!("{ownership:?}")))
            })
        }
        "policy" => (
            [(CONTENT_TYPE, "application/json")],
            settings.policy.clone().ok_or_else(|| missing(Code::NoSuchBucketPolicy))?,
        )
            .into_response(),
        "policyStatus" => document("PolicyStatus", |xml| {
            xml.text(
                "IsPublic",
                call.known.policy.as_ref().is_some_and(Policy::is_public)
                    || settings.acl.as_deref().is_some_and(acl::is_public),
            )
        }),
        "publicAccessBlock" => {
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
        "tagging" if settings.tags.is_empty() => return Err(missing(Code::NoSuchTagSet)),
        "tagging" => attributes::tags_to_xml(&settings.tags).into_response(),
        _ => document("VersioningConfiguration", |xml| {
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
        root.text("MfaDelete").is_none_or(|it| it == "Disabled"),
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
    root.allow_once(&["ObjectLockEnabled", "Rule"])?;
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
    root.allow_once(&BLOCKS)?;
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
    let is_public = Policy::parse(text, &bucket.identity.name).map_err(malformed)?.is_public();
    Code::AccessDenied.unless(
        !is_public || !bucket.settings.public_access_block.is_some_and(|it| it.blocks_policies),
        "the bucket blocks public policies",
    )?;
    Ok(text.into())
}

pub async fn put(call: Call<'_>, setting: &str, body: &mut Body) -> Result<Response> {
    authorize(call, setting, Verb::Put)?;
    let (before, mut bucket) = (call.bucket(), call.bucket().clone());
    let is_for_photos = !["versioning", "object-lock", "lifecycle"].contains(&setting);
    Code::InvalidBucketState.unless(
        is_for_photos || !before.is_photos(),
        "the bucket photos has no versions, locks or lifecycle",
    )?;
    let Bucket { identity, settings, .. } = &mut bucket;
    match setting {
        "acl" => settings.acl = properties::given_acl(call, body, &before.identity.owner).await?,
        "cors" => settings.cors = Some(cors::parse(&call.xml(body, "CORSConfiguration").await?)?),
        "lifecycle" => {
            settings.lifecycle =
                Some(lifecycle::parse(call.xml(body, "LifecycleConfiguration").await?)?)
        }
        "object-lock" => {
            identity.lock =
                Some(object_lock(&call.xml(body, "ObjectLockConfiguration").await?, before)?)
        }
        "ownershipControls" => {
            let ownership = ownership(
                &call
                    .xml(body, "OwnershipControls")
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
        "policy" => {
            settings.policy =
                Some(checked_policy(&call.document(body, policy::BYTES_MAX).await?, before)?)
        }
        "publicAccessBlock" => {
            settings.public_access_block =
                Some(public_access_block(&call.xml(body, "PublicAccessBlockConfiguration").await?)?)
        }
        "tagging" => {
            settings.tags = attributes::tags_in(
                call.xml(body, "Tagging").await?.required("TagSet")?,
                BUCKET_TAGS_MAX,
            )?
        }
        _ => {
            identity.versioning =
                versioning(&call.xml(body, "VersioningConfiguration").await?, before)?
        }
    }
    save(call, bucket).await?;
    Ok(if ["policy", "tagging"].contains(&setting) { no_content() } else { Response::default() })
}

pub async fn delete(call: Call<'_>, setting: &str) -> Result<Response> {
    authorize(call, setting, Verb::Delete)?;
    let mut bucket = call.bucket().clone();
    let settings = &mut bucket.settings;
    match setting {
        "cors" => settings.cors = None,
        "lifecycle" => settings.lifecycle = None,
        "ownershipControls" => settings.ownership = None,
        "policy" => settings.policy = None,
        "publicAccessBlock" => settings.public_access_block = None,
        _ => settings.tags.clear(),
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
