//! libpq's connection options. The URL comes first, then the service file, then the environment.

use std::collections::BTreeMap;
use std::path::PathBuf;

use percent_encoding::percent_decode_str;

/// Each option that is known, and its variable if it has one.
const KNOWN: &[(&str, &str)] = &[
    ("application_name", "PGAPPNAME"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("client_encoding", ""),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("dbname", "PGDATABASE"),
    ("fallback_application_name", ""),
    ("gssencmode", "PGGSSENCMODE"),
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("keepalives", ""),
    ("keepalives_count", ""),
    ("keepalives_idle", ""),
    ("keepalives_interval", ""),
    ("keepalives_retries", ""),
    ("load_balance_hosts", "PGLOADBALANCEHOSTS"),
    ("options", "PGOPTIONS"),
    ("passfile", "PGPASSFILE"),
    ("password", "PGPASSWORD"),
    ("port", "PGPORT"),
    ("require_auth", "PGREQUIREAUTH"),
    ("requirepeer", "PGREQUIREPEER"),
    ("requiressl", "PGREQUIRESSL"),
    ("service", "PGSERVICE"),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("sslcert", "PGSSLCERT"),
    ("sslcertmode", "PGSSLCERTMODE"),
    ("sslcompression", ""),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("sslkey", "PGSSLKEY"),
    ("sslmode", "PGSSLMODE"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslsni", "PGSSLSNI"),
    ("target_session_attrs", ""),
    ("tcp_user_timeout", ""),
    ("user", "PGUSER"),
];

/// Options that can ask for protection which Hayloft does not have, and their values that do not.
const UNSUPPORTED: &[(&str, &[&str])] = &[
    ("gssencmode", &["disable", "prefer"]),
    ("require_auth", &[]),
    ("requirepeer", &[]),
    ("sslcertmode", &["disable", "allow"]),
    ("sslcrldir", &[]),
];

/// No error quotes a value, which could be a piece of a password.
#[derive(Default)]
pub struct Options(BTreeMap<&'static str, String>);

fn decode(text: &str) -> Result<String, String> {
    let decoded = percent_decode_str(text).decode_utf8();
    decoded.map(Into::into).map_err(|_| "a part of it is not UTF-8".into())
}

pub fn in_home(name: &str) -> Option<PathBuf> {
    std::env::home_dir().map(|home| home.join(name))
}

impl Options {
    /// Blocks.
    pub fn gather(url: &str) -> Result<Self, String> {
        let mut options = Self::from_url(url)?;
        let environment = Self::from_environment()?;
        if let Some(service) = options.get("service").or(environment.get("service")) {
            options.fall_back_on(Self::from_service(service)?);
        }
        options.fall_back_on(environment);
        for (name, harmless) in UNSUPPORTED {
            if options.get(name).is_some_and(|value| !harmless.contains(&value)) {
                return Err(format!("Hayloft cannot check what {name} asks for"));
            }
        }
        Ok(options)
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    /// One entry for each host. An empty one stands for the default.
    pub fn list(&self, name: &str) -> Vec<&str> {
        self.get(name).map_or_else(Vec::new, |list| list.split(',').map(str::trim).collect())
    }

    fn set(&mut self, name: &str, value: String) -> Result<(), String> {
        let known = KNOWN.iter().find(|(known, _)| *known == name);
        let (name, _) = known.ok_or_else(|| format!("Hayloft has no option {name}"))?;
        if !value.is_empty() {
            self.0.insert(name, value);
        }
        Ok(())
    }

    fn fall_back_on(&mut self, mut defaults: Self) {
        // The old spelling has the rank of the place where it was given.
        for options in [&mut *self, &mut defaults] {
            if options.0.remove("requiressl").is_some_and(|it| it.starts_with('1')) {
                options.0.entry("sslmode").or_insert_with(|| "require".into());
            }
        }
        defaults.0.append(&mut self.0);
        *self = defaults;
    }

    fn from_url(url: &str) -> Result<Self, String> {
        let (_, rest) = url.split_once("://").ok_or("it starts with postgres://")?;
        let is_in_query = |text: &str| text.split_once('?').is_some_and(|it| it.1.contains('='));
        let (login, rest) =
            rest.split_once('@').filter(|(login, _)| !is_in_query(login)).unwrap_or(("", rest));
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (places, dbname) = rest.split_once('/').unwrap_or((rest, ""));
        let places = places.split(',').map(|place| match place.strip_prefix('[') {
            Some(place) => place
                .split_once("]:")
                .or_else(|| Some((place.strip_suffix(']')?, "")))
                .ok_or("an IPv6 host is written [ADDRESS] or [ADDRESS]:PORT"),
            None => Ok(place.split_once(':').unwrap_or((place, ""))),
        });
        let (hosts, ports): (Vec<_>, Vec<_>) = places.collect::<Result<_, _>>()?;
        let ports = if ports.concat().is_empty() { String::new() } else { ports.join(",") };

        let mut before_query = Self::default();
        let names = ["user", "password", "host", "port", "dbname"];
        for (name, value) in names.iter().zip([user, password, &hosts.join(","), &ports, dbname]) {
            before_query.set(name, decode(value)?)?;
        }
        let mut options = Self::default();
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').ok_or("an option is written NAME=VALUE")?;
            let name = decode(name)?;
            let value = decode(value)?;
            match (&*name, options.get(&name)) {
                ("ssl", _) if value == "true" => options.set("requiressl", "1".into()),
                ("host" | "hostaddr" | "port", Some(earlier)) => {
                    options.set(&name, format!("{earlier},{value}"))
                }
                _ => options.set(&name, value),
            }?;
        }
        options.fall_back_on(before_query);
        Ok(options)
    }

    fn from_environment() -> Result<Self, String> {
        let mut options = Self::default();
        for (name, variable) in KNOWN.iter().filter(|(_, variable)| !variable.is_empty()) {
            let value = std::env::var_os(variable).unwrap_or_default().into_string();
            options.set(name, value.map_err(|_| format!("{variable} is not UTF-8"))?)?;
        }
        Ok(options)
    }

    fn from_service(service: &str) -> Result<Self, String> {
        let path = |variable| std::env::var_os(variable).map(PathBuf::from);
        let own = path("PGSERVICEFILE").or_else(|| in_home(".pg_service.conf"));
        let shared = path("PGSYSCONFDIR").unwrap_or_else(|| "/etc/postgresql-common".into());
        let heading = format!("[{service}]");
        for path in own.into_iter().chain([shared.join("pg_service.conf")]) {
            let unusable = |why: String| format!("cannot use {}: {why}", path.display());
            let text = match std::fs::read_to_string(&path) {
                Err(error) if error.kind() == std::io::ErrorKind::NotFound => continue,
                text => text.map_err(|error| unusable(error.to_string()))?,
            };
            let mut lines = text.lines().map(str::trim);
            if !lines.any(|line| line == heading) {
                continue;
            }
            let mut options = Self::default();
            let section = lines.take_while(|line| !line.starts_with('['));
            for line in section.filter(|line| !line.is_empty() && !line.starts_with('#')) {
                let pair = line.split_once('=').ok_or_else(|| "a line is NAME=VALUE".to_owned());
                pair.and_then(|(name, value)| options.set(name, value.into())).map_err(unusable)?;
            }
            return Ok(options);
        }
        Err(format!("no service file has {heading}"))
    }
}

#[cfg(test)]
mod tests {
    use super::Options;

    #[test]
    fn reads_urls_as_libpq_does() {
        for (url, expected) in [
            ("", ""),
            ("a:p%40/s@h/d%20b", "dbname=d b host=h password=p@/s user=a"),
            ("[::1]:7,h,[::2]", "host=::1,h,::2 port=7,,"),
            ("a,b?port=7", "host=a,b port=7"),
            ("%2Ftmp/d?user=me@there", "dbname=d host=/tmp user=me@there"),
            ("old?host=a&host=b", "host=a,b"),
            ("?ssl%6Dode=verify%2Dfull&ssl=true", "sslmode=verify-full"),
            ("?requiressl=1", "sslmode=require"),
        ] {
            let options = Options::from_url(&format!("postgres://{url}")).unwrap().0;
            let pairs: Vec<_> = options.iter().map(|(name, it)| format!("{name}={it}")).collect();
            assert_eq!(pairs.join(" "), expected);
        }
        for url in ["[::1", "?sslmode", "?sslmod=require", "%ff"] {
            assert!(Options::from_url(&format!("postgres://{url}")).is_err(), "{url}");
        }
    }
}
