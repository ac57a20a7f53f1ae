//! A bucket's policy. One that says anything which is not understood is refused whole.

use serde_json::{Map, Value};

use super::actions::Actions;
use super::arn;
use super::condition::{Condition, Context, check_variables, strings, substitute};
use super::json;
use super::pattern::{Work, matches};

pub const BYTES_MAX: u64 = 20 << 10;
const ARN: &str = "arn:aws:s3:::";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effect {
    Allow,
    Deny,
}

/// An element, or its `Not` form.
struct Choice<T = String> {
    values: Vec<T>,
    is_negated: bool,
}

struct Statement {
    effect: Effect,
    users: Choice,
    /// With the text that names each set.
    actions: Choice<(String, Actions)>,
    resources: Choice,
    conditions: Vec<Condition>,
}

pub struct Policy {
    bucket: String,
    statements: Vec<Statement>,
}

impl<T> Choice<T> {
    fn any() -> Self {
        Self { values: Vec::new(), is_negated: true }
    }

    fn parse(
        statement: &Map<String, Value>,
        name: &str,
        read: impl Fn(&Value) -> Result<Vec<T>, String>,
    ) -> Result<Self, String> {
        match (statement.get(name), statement.get(&format!("Not{name}"))) {
            (Some(value), None) => Ok(Self { values: read(value)?, is_negated: false }),
            (None, Some(value)) => Ok(Self { values: read(value)?, is_negated: true }),
            _ => Err(format!("a statement has either {name} or Not{name}")),
        }
    }

    fn admits(&self, fits: impl Fn(&T) -> bool) -> bool {
        self.is_negated != self.values.iter().any(fits)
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

/// A user is named plainly, or by an ARN. Any other ARN is refused for its colons.
fn user(text: &str) -> Result<String, String> {
    let name = arn::user_in(text).unwrap_or(text);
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

fn action(text: &str) -> Result<(String, Actions), String> {
    let name = text.to_ascii_lowercase();
    name.strip_prefix("s3:")
        .or((text == "*").then_some("*"))
        .map(Actions::matching)
        .filter(|it| it.meets(Actions::ALL))
        .map(|actions| (text.into(), actions))
        .ok_or_else(|| format!("{text:?} is no action of S3's"))
}

fn resource(text: &str, bucket: &str) -> Result<String, String> {
    check_variables(text)?;
    let path = text.strip_prefix(ARN).or((text == "*").then_some("*"));
    let path = path.filter(|path| {
        matches(path.split('/').next().unwrap_or_default(), bucket, &Work::default())
    });
    path.map(Into::into).ok_or_else(|| format!("the resource {text:?} is not in {ARN}{bucket}"))
}

impl Statement {
    fn concerns(&self, user: Option<&str>, action: Actions) -> bool {
        self.users.admits(|name| name == "*" || Some(name.as_str()) == user)
            && self.actions.admits(|(_, actions)| actions.meets(action))
    }

    /// The actions that some resource of its own is for.
    fn reach(&self) -> Actions {
        let reach_of = |path: &String| match (path.contains('/'), path.contains('*')) {
            (true, _) => Actions::on_objects(),
            (false, true) => Actions::ALL,
            (false, false) => Actions::on_buckets(),
        };
        if self.resources.is_negated {
            return Actions::ALL;
        }
        self.resources.values.iter().map(reach_of).fold(Actions::default(), Actions::and)
    }

    /// An action of its own that is outside `fitting`.
    fn misfit(&self, fitting: Actions) -> Option<&str> {
        let found = self.actions.values.iter().find(|it| !it.1.meets(fitting));
        found.filter(|_| !self.actions.is_negated).map(|it| &*it.0)
    }

    /// Refuses any part that cannot apply, where that would leave open what it seems to close.
    fn check_holds(&self) -> Result<(), String> {
        let is_denial = self.effect == Effect::Deny;
        if is_denial && let Some(action) = self.misfit(self.reach()) {
            return Err(format!(
                "{action} applies to no resource of its statement; objects are {ARN}BUCKET/*, and the bucket is {ARN}BUCKET"
            ));
        }
        for condition in &self.conditions {
            condition.check_can_match()?;
            let leaves_open =
                is_denial != condition.holds_without_key() && !condition.is_optional();
            if leaves_open && let Some(action) = self.misfit(Actions::with_key(condition.key())) {
                return Err(format!(
                    "the condition key {} does not apply to {action}",
                    condition.key()
                ));
            }
        }
        Ok(())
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
    /// For one that is being set. A stored one is only parsed, so that it goes on as it did.
    pub fn parse_new(text: &str, bucket: &str) -> Result<Self, String> {
        let policy = Self::parse(text, bucket)?;
        json::check_no_repeats(text.as_bytes())?;
        policy.statements.iter().try_for_each(Statement::check_holds)?;
        Ok(policy)
    }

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
        Self {
            bucket: String::new(),
            statements: vec![Statement {
                effect: Effect::Deny,
                users: Choice::any(),
                actions: Choice::any(),
                resources: Choice::any(),
                conditions: Vec::new(),
            }],
        }
    }

    /// `None` if no statement applies. A denial outranks any leave, and a request that takes too
    /// much work to judge is denied.
    pub fn evaluate(
        &self,
        user: Option<&str>,
        action: &str,
        key: Option<&str>,
        context: Context<'_>,
    ) -> Option<Effect> {
        let action = Actions::named(action);
        let resource =
            key.map_or_else(|| self.bucket.clone(), |key| [&self.bucket, "/", key].concat());
        let work = Work::default();
        let applies = |statement: &&Statement| {
            statement.concerns(user, action)
                && statement.resources.admits(|pattern| {
                    substitute(pattern, context, &work)
                        .is_some_and(|it| matches(&it, &resource, &work))
                })
                && statement.conditions.iter().all(|condition| condition.holds(context, &work))
        };
        let effect = self.statements.iter().filter(applies).map(|statement| statement.effect).max();
        if work.is_spent() { Some(Effect::Deny) } else { effect }
    }

    /// Whether some statement allows it to that user, on any resource and under any condition.
    pub fn could_allow(&self, user: Option<&str>, action: &str) -> bool {
        let action = Actions::named(action);
        self.statements.iter().any(|it| it.effect == Effect::Allow && it.concerns(user, action))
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
