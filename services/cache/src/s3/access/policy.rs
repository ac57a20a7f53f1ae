//! A bucket's policy. One that says anything which is not understood is refused whole.

use serde_json::{Map, Value};

use super::condition::{Condition, Context, check_variables, strings, substitute};
use crate::s3::text::matches_pattern;

pub const BYTES_MAX: u64 = 20 << 10;
const ARN: &str = "arn:aws:s3:::";
/// AWS's, whether or not they are built here. A misspelt one would deny nothing.
const ACTIONS: &str = "\
    AbortMultipartUpload BypassGovernanceRetention CreateBucket DeleteBucket DeleteBucketPolicy \
    DeleteBucketWebsite DeleteObject DeleteObjectTagging DeleteObjectVersion \
    DeleteObjectVersionTagging GetAccelerateConfiguration GetAnalyticsConfiguration GetBucketAcl \
    GetBucketCORS GetBucketLocation GetBucketLogging GetBucketNotification \
    GetBucketObjectLockConfiguration GetBucketOwnershipControls GetBucketPolicy \
    GetBucketPolicyStatus GetBucketPublicAccessBlock GetBucketRequestPayment GetBucketTagging \
    GetBucketVersioning GetBucketWebsite GetEncryptionConfiguration \
    GetIntelligentTieringConfiguration GetInventoryConfiguration GetLifecycleConfiguration \
    GetMetricsConfiguration GetObject GetObjectAcl GetObjectAttributes GetObjectLegalHold \
    GetObjectRetention GetObjectTagging GetObjectTorrent GetObjectVersion GetObjectVersionAcl \
    GetObjectVersionAttributes GetObjectVersionForReplication GetObjectVersionTagging \
    GetObjectVersionTorrent GetReplicationConfiguration ListAllMyBuckets ListBucket \
    ListBucketMultipartUploads ListBucketVersions ListMultipartUploadParts \
    ObjectOwnerOverrideToBucketOwner PutAccelerateConfiguration PutAnalyticsConfiguration \
    PutBucketAcl PutBucketCORS PutBucketLogging PutBucketNotification \
    PutBucketObjectLockConfiguration PutBucketOwnershipControls PutBucketPolicy \
    PutBucketPublicAccessBlock PutBucketRequestPayment PutBucketTagging PutBucketVersioning \
    PutBucketWebsite PutEncryptionConfiguration PutIntelligentTieringConfiguration \
    PutInventoryConfiguration PutLifecycleConfiguration PutMetricsConfiguration PutObject \
    PutObjectAcl PutObjectLegalHold PutObjectRetention PutObjectTagging PutObjectVersionAcl \
    PutObjectVersionTagging PutReplicationConfiguration ReplicateDelete ReplicateObject \
    ReplicateTags RestoreObject";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effect {
    Allow,
    Deny,
}

/// An element, or its `Not` form.
struct Choice {
    values: Vec<String>,
    is_negated: bool,
}

struct Statement {
    effect: Effect,
    users: Choice,
    actions: Choice,
    resources: Choice,
    conditions: Vec<Condition>,
}

pub struct Policy {
    bucket: String,
    statements: Vec<Statement>,
}

impl Choice {
    fn parse(
        statement: &Map<String, Value>,
        name: &str,
        read: impl Fn(&Value) -> Result<Vec<String>, String>,
    ) -> Result<Self, String> {
        match (statement.get(name), statement.get(&format!("Not{name}"))) {
            (Some(value), None) => Ok(Self { values: read(value)?, is_negated: false }),
            (None, Some(value)) => Ok(Self { values: read(value)?, is_negated: true }),
            _ => Err(format!("a statement has either {name} or Not{name}")),
        }
    }

    fn admits(&self, matches: impl Fn(&str) -> bool) -> bool {
        self.is_negated != self.values.iter().any(|value| matches(value))
    }
}

fn object<'a>(
    value: &'a Value,
    what: &str,
    names: &[&str],
) -> Result<&'a Map<String, Value>, String> {
    let object = value.as_object().ok_or_else(|| format!("{what} must be an object"))?;
    let unknown = object.keys().find(|name| !names.is_empty() && !names.contains(&name.as_str()));
    unknown.map_or(Ok(object), |name| Err(format!("{what} cannot have {name:?}")))
}

/// A user is named plainly, as `arn:aws:iam::NAME:root`, or as `arn:aws:iam:::user/NAME`.
fn user(text: &str) -> Result<String, String> {
    let name = match text.strip_prefix("arn:aws:iam::").and_then(|rest| rest.split_once(':')) {
        Some((account, "root")) => account,
        Some((_, resource)) => resource.strip_prefix("user/").unwrap_or_default(),
        None => text,
    };
    (text == "*" || !name.is_empty() && !name.contains(['*', '?', ':', '/']))
        .then(|| name.into())
        .ok_or_else(|| format!("{text:?} names no user"))
}

fn users(principal: &Value) -> Result<Vec<String>, String> {
    if principal == "*" {
        return Ok(vec!["*".into()]);
    }
    let mut users = Vec::new();
    // No service of AWS's ever calls here, so one that is named matches no one.
    for (_, names) in object(principal, "a principal", &["AWS", "CanonicalUser", "Service"])?
        .iter()
        .filter(|(kind, _)| *kind != "Service")
    {
        strings(names)?.iter().try_for_each(|name| user(name).map(|name| users.push(name)))?;
    }
    Ok(users)
}

fn action(text: &str) -> Result<String, String> {
    let name = text.to_ascii_lowercase();
    let is_known = |pattern: &&str| {
        ACTIONS.split(' ').any(|it| matches_pattern(pattern, &it.to_ascii_lowercase()))
    };
    name.strip_prefix("s3:")
        .or((text == "*").then_some("*"))
        .filter(is_known)
        .map(Into::into)
        .ok_or_else(|| format!("{text:?} is no action of S3's"))
}

fn resource(text: &str, bucket: &str) -> Result<String, String> {
    check_variables(text)?;
    let path = text.strip_prefix(ARN).or((text == "*").then_some("*"));
    let path =
        path.filter(|path| matches_pattern(path.split('/').next().unwrap_or_default(), bucket));
    path.map(Into::into).ok_or_else(|| format!("the resource {text:?} is not in {ARN}{bucket}"))
}

impl Statement {
    fn concerns(&self, user: Option<&str>, action: &str) -> bool {
        self.users.admits(|name| name == "*" || Some(name) == user)
            && self.actions.admits(|pattern| matches_pattern(pattern, action))
    }

    fn parse(value: &Value, bucket: &str) -> Result<Self, String> {
        let fields = object(
            value,
            "a statement",
            &[
                "Sid",
                "Effect",
                "Principal",
                "NotPrincipal",
                "Action",
                "NotAction",
                "Resource",
                "NotResource",
                "Condition",
            ],
        )?;
        let effect = match fields.get("Effect").and_then(Value::as_str) {
            Some("Allow") if fields.contains_key("NotPrincipal") => {
                return Err("NotPrincipal goes only with Deny".into());
            }
            Some("Allow") => Effect::Allow,
            Some("Deny") => Effect::Deny,
            _ => return Err("an Effect is Allow or Deny".into()),
        };
        let mut conditions = Vec::new();
        for (operator, keys) in fields
            .get("Condition")
            .map(|it| object(it, "Condition", &[]))
            .transpose()?
            .into_iter()
            .flatten()
        {
            for (key, values) in object(keys, operator, &[])? {
                conditions.push(Condition::parse(operator, key, values)?);
            }
        }
        Ok(Self {
            effect,
            users: Choice::parse(fields, "Principal", users)?,
            actions: Choice::parse(fields, "Action", |it| {
                strings(it)?.iter().map(|it| action(it)).collect()
            })?,
            resources: Choice::parse(fields, "Resource", |it| {
                strings(it)?.iter().map(|it| resource(it, bucket)).collect()
            })?,
            conditions,
        })
    }
}

impl Policy {
    pub fn parse(text: &str, bucket: &str) -> Result<Self, String> {
        let document: Value =
            serde_json::from_str(text).map_err(|error| format!("it is not JSON: {error}"))?;
        let fields = object(&document, "a policy", &["Version", "Id", "Statement"])?;
        if fields.get("Version").is_some_and(|it| it != "2012-10-17" && it != "2008-10-17") {
            return Err("its Version must be 2012-10-17".into());
        }
        let statements = match fields.get("Statement").ok_or("it has no Statement")? {
            Value::Array(all) if !all.is_empty() => all,
            one => std::slice::from_ref(one),
        };
        Ok(Self {
            bucket: bucket.into(),
            statements: statements
                .iter()
                .map(|it| Statement::parse(it, bucket))
                .collect::<Result<_, _>>()?,
        })
    }

    /// Stands in for a stored policy that this release cannot read.
    pub fn denying_all() -> Self {
        let any = || Choice { values: Vec::new(), is_negated: true };
        Self {
            bucket: String::new(),
            statements: vec![Statement {
                effect: Effect::Deny,
                users: any(),
                actions: any(),
                resources: any(),
                conditions: Vec::new(),
            }],
        }
    }

    /// `None` if no statement applies. A denial outranks any leave.
    pub fn evaluate(
        &self,
        user: Option<&str>,
        action: &str,
        key: Option<&str>,
        context: Context<'_>,
    ) -> Option<Effect> {
        let (action, resource) = (
            action.to_ascii_lowercase(),
            key.map_or_else(|| self.bucket.clone(), |key| [&self.bucket, "/", key].concat()),
        );
        let applies = |statement: &&Statement| {
            statement.concerns(user, &action)
                && statement.resources.admits(|pattern| {
                    substitute(pattern, context).is_some_and(|it| matches_pattern(&it, &resource))
                })
                && statement.conditions.iter().all(|condition| condition.holds(context))
        };
        self.statements.iter().filter(applies).map(|statement| statement.effect).max()
    }

    /// Whether some statement allows it to that user, on any resource and under any condition.
    pub fn could_allow(&self, user: Option<&str>, action: &str) -> bool {
        let action = action.to_ascii_lowercase();
        self.statements.iter().any(|it| it.effect == Effect::Allow && it.concerns(user, &action))
    }

    pub fn is_public(&self) -> bool {
        let is_open = |it: &Statement| {
            it.users.admits(|name| name == "*")
                && !it.conditions.iter().any(Condition::names_callers)
        };
        self.statements
            .iter()
            .any(|statement| statement.effect == Effect::Allow && is_open(statement))
    }
}
