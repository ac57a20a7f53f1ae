//! Access control lists: what they allow, and their canned, header and XML forms.

use hayloft_common::model::s3::{Grant, Grantee, Permission};

use crate::s3::error::{Code, Result};
use crate::s3::request::Request;
use crate::s3::schemas;
use crate::s3::xml::{Element, Xml};

const GRANTS_MAX: usize = 100;
/// With quotes and without.
pub const SPELLINGS_PER_GRANT: usize = 2;
const GROUPS: [(Grantee, &str); 3] = [
    (Grantee::AllUsers, "http://acs.amazonaws.com/groups/global/AllUsers"),
    (Grantee::AuthenticatedUsers, "http://acs.amazonaws.com/groups/global/AuthenticatedUsers"),
    (Grantee::LogDelivery, "http://acs.amazonaws.com/groups/s3/LogDelivery"),
];
const PERMISSIONS: [(Permission, &str, &str); 5] = [
    (Permission::Read, "READ", "x-amz-grant-read"),
    (Permission::Write, "WRITE", "x-amz-grant-write"),
    (Permission::ReadAcp, "READ_ACP", "x-amz-grant-read-acp"),
    (Permission::WriteAcp, "WRITE_ACP", "x-amz-grant-write-acp"),
    (Permission::FullControl, "FULL_CONTROL", "x-amz-grant-full-control"),
];

pub fn allows(acl: &[Grant], user: Option<&str>, wanted: Permission, ignores_public: bool) -> bool {
    acl.iter().filter(|grant| [wanted, Permission::FullControl].contains(&grant.permission)).any(
        |grant| match &grant.grantee {
            Grantee::User(name) => user == Some(name),
            Grantee::AllUsers => !ignores_public,
            Grantee::AuthenticatedUsers => !ignores_public && user.is_some(),
            Grantee::LogDelivery => false,
        },
    )
}

pub fn is_public(acl: &[Grant]) -> bool {
    acl.iter().any(|it| matches!(it.grantee, Grantee::AllUsers | Grantee::AuthenticatedUsers))
}

pub fn full_control(user: &str) -> Grant {
    Grant { grantee: Grantee::User(user.into()), permission: Permission::FullControl }
}

fn canned(name: &str, owner: &str, bucket_owner: &str) -> Result<Vec<Grant>> {
    use Permission::{FullControl, Read, ReadAcp, Write};
    let (grantee, permissions): (_, &[_]) = match name {
        "private" | "aws-exec-read" => (Grantee::AllUsers, &[]),
        "public-read" => (Grantee::AllUsers, &[Read]),
        "public-read-write" => (Grantee::AllUsers, &[Read, Write]),
        "authenticated-read" => (Grantee::AuthenticatedUsers, &[Read]),
        "log-delivery-write" => (Grantee::LogDelivery, &[Write, ReadAcp]),
        "bucket-owner-read" | "bucket-owner-full-control" if owner == bucket_owner => {
            (Grantee::AllUsers, &[])
        }
        "bucket-owner-read" => (Grantee::User(bucket_owner.into()), &[Read]),
        "bucket-owner-full-control" => (Grantee::User(bucket_owner.into()), &[FullControl]),
        _ => return Code::InvalidArgument.fail(format!("{name:?} is not a canned ACL")),
    };
    Ok(permissions
        .iter()
        .map(|&permission| Grant { grantee: grantee.clone(), permission })
        .chain([full_control(owner)])
        .collect())
}

fn grantee(kind: &str, value: &str) -> Result<Grantee> {
    match &*kind.to_ascii_lowercase() {
        "id" => Ok(Grantee::User(value.into())),
        "uri" => GROUPS
            .into_iter()
            .find(|it| it.1 == value)
            .map(|it| it.0)
            .ok_or_else(|| Code::InvalidArgument.because("there is no such group")),
        "emailaddress" => Code::UnresolvableGrantByEmailAddress
            .fail("users have no email addresses here; a user's id is its name"),
        _ => Code::InvalidArgument.fail("a grantee is given by id or by uri"),
    }
}

fn limited(acl: Vec<Grant>) -> Result<Vec<Grant>> {
    Code::MalformedACLError
        .unless(acl.len() <= GRANTS_MAX, "an ACL has 100 grants at most")
        .map(|()| acl)
}

/// `None` if the headers say nothing of one.
pub fn in_headers(
    request: &Request,
    owner: &str,
    bucket_owner: &str,
) -> Result<Option<Vec<Grant>>> {
    let mut acl = Vec::new();
    for (permission, _, header) in PERMISSIONS {
        for one in request
            .headers
            .get_all(header)
            .iter()
            .flat_map(|it| it.to_str().unwrap_or_default().split(','))
        {
            let (kind, value) = one.trim().split_once('=').unwrap_or_default();
            acl.push(Grant { grantee: grantee(kind, value.trim_matches('"'))?, permission });
        }
    }
    match request.header("x-amz-acl").filter(|name| !name.is_empty()) {
        Some(_) if !acl.is_empty() => {
            Code::InvalidRequest.fail("a request has a canned ACL or grants, and not both")
        }
        Some(name) => canned(name, owner, bucket_owner).map(Some),
        None => Ok(Some(limited(acl)?).filter(|acl| !acl.is_empty())),
    }
}

/// Each way in which `header` could give one of these grants.
pub fn spellings(acl: &[Grant], header: &str) -> Vec<String> {
    let permission = PERMISSIONS.into_iter().find(|it| it.2 == header).map(|it| it.0);
    let mut spellings = Vec::new();
    for grant in acl.iter().filter(|it| Some(it.permission) == permission) {
        let (kind, name) = match &grant.grantee {
            Grantee::User(name) => ("id", name.as_str()),
            group => ("uri", GROUPS.into_iter().find(|it| it.0 == *group).map_or("", |it| it.1)),
        };
        let of_grant: [String; SPELLINGS_PER_GRANT] =
            [format!("{kind}={name}"), format!("{kind}=\"{name}\"")];
        spellings.extend(of_grant);
    }
    spellings
}

pub fn parse(document: &[u8], owner: &str) -> Result<Vec<Grant>> {
    let malformed =
        |cause: &str| Code::MalformedACLError.because(format!("the ACL cannot be used: {cause}"));
    let root = Element::parse_as(document, schemas::ACL).map_err(|it| malformed(&it.0))?;
    Code::AccessDenied.unless(
        root.child("Owner").and_then(|it| it.text("ID")).is_none_or(|it| it == owner),
        "an ACL cannot change the owner",
    )?;
    let grant = |grant: &Element| {
        let mut names = grant
            .all("Grantee")
            .flat_map(|it| &it.children)
            .filter(|it| ["ID", "URI", "EmailAddress"].contains(&&*it.name) && !it.text.is_empty());
        let named = names.next();
        if names.next().is_some() {
            return Err(malformed("a grantee has one of ID, URI and EmailAddress"));
        }
        let permission = PERMISSIONS.into_iter().find(|it| Some(it.1) == grant.text("Permission"));
        let (named, (permission, ..)) = named
            .zip(permission)
            .ok_or_else(|| malformed("a grant needs a grantee and a known permission"))?;
        Ok(Grant { grantee: grantee(&named.name, &named.text)?, permission })
    };
    limited(
        root.child("AccessControlList")
            .into_iter()
            .flat_map(|it| it.all("Grant"))
            .map(grant)
            .collect::<Result<_>>()?,
    )
}

pub fn to_xml(owner: &str, acl: Option<&[Grant]>) -> Xml {
    let tag = |kind| {
        format!(
            "Grantee xmlns:xsi=\"http://www.w3.org/2001/XMLSchema-instance\" xsi:type=\"{kind}\""
        )
    };
    let mut grants = acl.map_or_else(|| vec![full_control(owner)], <[Grant]>::to_vec);
    // Groups come first, as in a canned ACL, so that one ACL reads the same however it was set.
    grants.sort_by_key(|it| matches!(it.grantee, Grantee::User(_)));
    let mut xml = Xml::new("AccessControlPolicy");
    xml.user("Owner", owner).nest("AccessControlList", |xml| {
        grants.iter().fold(xml, |xml, Grant { grantee, permission }| {
            xml.nest("Grant", |xml| {
                match grantee {
                    Grantee::User(name) => xml.user(&tag("CanonicalUser"), name),
                    group => xml.nest(&tag("Group"), |xml| {
                        xml.maybe(
                            "URI",
                            GROUPS.into_iter().find(|it| it.0 == *group).map(|it| it.1),
                        )
                    }),
                }
                .maybe(
                    "Permission",
                    PERMISSIONS.into_iter().find(|it| it.0 == *permission).map(|it| it.1),
                )
            })
        })
    });
    xml
}
