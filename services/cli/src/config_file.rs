//! The configuration file. Its values become the flags' defaults, so flags and variables beat it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use clap::{Arg, ArgAction, Command};

use crate::secret;

pub const VARIABLE: &str = "HAYLOFT_CONFIG";

type Settings = BTreeMap<String, Vec<String>>;

pub fn apply(command: Command) -> Result<Command> {
    let Some(path) = chosen_path() else { return Ok(command) };
    let settings = load(&path, &command);
    let mut settings = settings
        .with_context(|| format!("cannot use the configuration file {}", path.display()))?;
    if std::env::var_os(secret::VARIABLE).is_some() {
        settings.remove("secret-file");
    }
    Ok(with_defaults(command, &settings))
}

/// Looks ahead of the parser, which needs the file's values before it can run.
fn chosen_path() -> Option<PathBuf> {
    let mut arguments = std::env::args_os().skip(1).take_while(|argument| argument != "--");
    while let Some(argument) = arguments.next() {
        if argument == "--config" {
            return arguments.next().map(PathBuf::from);
        }
        if let Some(path) =
            argument.to_str().and_then(|argument| argument.strip_prefix("--config="))
        {
            return Some(path.into());
        }
    }
    std::env::var_os(VARIABLE).filter(|path| !path.is_empty()).map(PathBuf::from)
}

/// A flag is a setting if it has a variable too.
fn setting_name(flag: &Arg) -> Option<&str> {
    flag.get_env().and(flag.get_long()).filter(|&name| name != "config")
}

fn all_flags(command: &Command) -> Vec<&Arg> {
    command.get_arguments().chain(command.get_subcommands().flat_map(all_flags)).collect()
}

fn load(path: &Path, command: &Command) -> Result<Settings> {
    let text = String::from_utf8(std::fs::read(path)?)
        .ok()
        .context("it is not UTF-8; save it as UTF-8")?;
    let table: toml::Table = text.trim_start_matches('\u{feff}').parse()?;
    let flags = all_flags(command);
    let mut settings = Settings::new();
    for (key, value) in table {
        let name = key.replace('_', "-");
        let Some(flag) = flags.iter().find(|flag| setting_name(flag) == Some(&name)) else {
            let known = flags.iter().filter_map(|flag| setting_name(flag));
            let nearest =
                known.min_by_key(|known| strsim::levenshtein(known, &name)).unwrap_or_default();
            bail!("{key:?} is not a setting; did you mean {nearest:?}?");
        };
        let values = match value {
            toml::Value::Array(values) => values.into_iter().map(text_of).collect(),
            value => text_of(value).map(|text| vec![text]),
        };
        let mut values: Vec<String> =
            values.with_context(|| format!("{key} takes text or a number"))?;
        if flag
            .get_value_names()
            .is_some_and(|names| names.iter().any(|name| name == "FILE" || name == "DIR"))
        {
            values = values.into_iter().map(with_home).collect::<Result<_>>()?;
        }
        let is_list = |other: &&Arg| other.get_long() == flag.get_long() && takes_many(other);
        if values.len() != 1 && !flags.iter().any(is_list) {
            bail!("{key} takes one value");
        }
        if settings.insert(name, values).is_some() {
            bail!("{key} is given twice");
        }
    }
    Ok(settings)
}

/// Release 0.1.0 took `~` for a folder's name, so one that it made is still used.
fn with_home(path: String) -> Result<String> {
    let Some(rest) = path.strip_prefix('~').filter(|rest| rest.is_empty() || rest.starts_with('/'))
    else {
        return Ok(path);
    };
    if Path::new(&path).exists() {
        eprintln!(
            "{path} is taken to be in the folder named ~ here, since that exists; move it to use your home"
        );
        return Ok(path);
    }
    Ok(format!("{}{rest}", std::env::home_dir().context("~ needs the variable HOME")?.display()))
}

fn takes_many(flag: &Arg) -> bool {
    matches!(flag.get_action(), ArgAction::Append)
}

fn text_of(value: toml::Value) -> Option<String> {
    match value {
        toml::Value::String(text) => Some(text),
        toml::Value::Array(_) | toml::Value::Table(_) => None,
        scalar => Some(scalar.to_string()),
    }
}

fn with_defaults(command: Command, settings: &Settings) -> Command {
    let with_default = |flag: Arg| match setting_name(&flag).and_then(|name| settings.get(name)) {
        None => flag,
        Some(values) if values.len() == 1 || takes_many(&flag) => {
            flag.required(false).default_values(values)
        }
        // Picking one of a list would be a guess, so the flag itself must say.
        Some(_) => flag.default_value(None).required(true),
    };
    command.mut_args(with_default).mut_subcommands(|command| with_defaults(command, settings))
}
