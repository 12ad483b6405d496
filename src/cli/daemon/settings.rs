//! Merges a daemon's TOML file with its flags. A flag wins over the key of the same name.

use std::{ffi::OsString, path::Path};

use clap::{
    ArgAction, Args, Command,
    error::{ContextKind, ContextValue},
};

use crate::{
    cli::exit::usage,
    config::{ConfigError, Setting, read_settings},
};

/// Flags that make no sense in a file.
const FLAGS_ONLY: [&str; 2] = ["config", "rejoin"];

/// Either of these flags overrides both of these keys.
const TOKEN_FLAGS: [&str; 2] = ["join", "join-file"];

/// Parses `flags`, the words after the subcommand, and takes what they leave open from `file`.
pub fn merge<A: Args>(file: &Path, flags: Vec<OsString>) -> anyhow::Result<A> {
    let mut command = A::augment_args(Command::new("fdistd")).no_binary_name(true);
    let typed = command.try_get_matches_from_mut(&flags).map_err(usage)?;
    let is_typed = |key: &str| {
        typed.value_source(&key.replace('-', "_")) == Some(clap::parser::ValueSource::CommandLine)
    };
    let mut words = Vec::new();
    for setting in read_settings(file).map_err(usage)? {
        let Setting { key, line, .. } = &setting;
        let as_flags = check(&mut command, &setting)
            .map_err(|message| usage(ConfigError::at(file, *line, message)))?;
        let is_token = TOKEN_FLAGS.contains(&key.as_str());
        if !(is_typed(key) || is_token && TOKEN_FLAGS.into_iter().any(is_typed)) {
            words.extend(as_flags);
        }
    }
    let matches = command.try_get_matches_from(words.into_iter().chain(flags)).map_err(usage)?;
    A::from_arg_matches(&matches).map_err(usage)
}

/// The setting as flags, if they are valid.
fn check(command: &mut Command, setting: &Setting) -> Result<Vec<OsString>, String> {
    let Setting { key, values, is_list, .. } = setting;
    if FLAGS_ONLY.contains(&key.as_str()) {
        return Err(format!("`{key}` is only a flag; remove the key and pass --{key}"));
    }
    let argument = command.get_arguments().find(|arg| key != "help" && arg.get_long() == Some(key));
    let Some(argument) = argument else { return Err(unknown(command, setting)) };
    if *is_list && !matches!(argument.get_action(), ArgAction::Append) {
        return Err(format!("`{key}` takes one value, not a list or a table"));
    }
    let flags: Vec<OsString> =
        values.iter().map(|value| format!("--{key}={value}").into()).collect();
    match command.try_get_matches_from_mut(&flags) {
        Ok(_) => Ok(flags),
        Err(error) => Err(format!("`{key}`: {}", cause(&error))),
    }
}

fn unknown(command: &mut Command, Setting { key, is_list, .. }: &Setting) -> String {
    let error = command.try_get_matches_from_mut([format!("--{key}")]).err();
    let advice = match error.as_ref().and_then(|error| error.get(ContextKind::SuggestedArg)) {
        _ if *is_list => "keys stand at the top of the file, without a [section]".into(),
        Some(ContextValue::String(flag)) => {
            format!("did you mean `{}`?", flag.trim_start_matches('-'))
        }
        _ => "the keys are the flags that --help lists".into(),
    };
    format!("unknown key `{}`; {advice}", key.escape_debug())
}

fn cause(error: &clap::Error) -> String {
    match (std::error::Error::source(error), error.get(ContextKind::ValidValue)) {
        (Some(cause), _) => cause.to_string(),
        (None, Some(ContextValue::Strings(valid))) if !valid.is_empty() => {
            format!("expected one of {}", valid.join(", "))
        }
        _ => "the value is empty or not valid; see --help".into(),
    }
}

/// This process's words after its subcommand, which is always the first.
pub fn flags() -> Vec<OsString> {
    std::env::args_os().skip(2).collect()
}
