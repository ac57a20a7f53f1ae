//! The ARNs that name a user.

/// The name in `arn:aws:iam::NAME:root` or in `arn:aws:iam:::user/NAME`, with any account.
pub fn user_in(arn: &str) -> Option<&str> {
    match arn.strip_prefix("arn:aws:iam::")?.split_once(':')? {
        (account, "root") => Some(account),
        (_, resource) => resource.strip_prefix("user/"),
    }
}

/// The spelling that a request has.
pub fn of_user(name: &str) -> String {
    format!("arn:aws:iam:::user/{name}")
}
