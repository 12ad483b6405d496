//! Exit statuses, and the one place where an error is shown.

use std::{
    fmt,
    io::{self, Write},
    process::ExitCode,
};

use crate::{net::admin, report::terminal};

/// The exit status that a shell reports for a program that SIGINT ended.
pub const INTERRUPTED: i32 = 130;

/// How a command ended, other than with an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Done = 0,
    Failed = 1,
    Undelivered = 3,
    InstallFailed = 4,
}

impl Exit {
    pub fn or_worse(self, other: Self) -> Self {
        let worst_first = [Self::Failed, Self::InstallFailed, Self::Undelivered];
        worst_first.into_iter().find(|exit| [self, other].contains(exit)).unwrap_or(Self::Done)
    }
}

/// Marks an error as wrong usage or configuration, which exits with status 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct UsageError(String);

pub fn usage(error: impl fmt::Display) -> anyhow::Error {
    UsageError(format!("{error:#}")).into()
}

/// Prints the error of a command, if there is one, and returns the exit status.
pub fn conclude(result: anyhow::Result<Exit>) -> ExitCode {
    let error = match result {
        Ok(exit) => return ExitCode::from(exit as u8),
        Err(error) => error,
    };
    if error.downcast_ref::<io::Error>().is_some_and(|io| io.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    for line in format!("error: {error:#}").lines() {
        // If stderr is closed, the exit status alone has to report the error.
        let _ = writeln!(io::stderr(), "{}", terminal::plain(line));
    }
    let is_refused_usage =
        matches!(error.downcast_ref(), Some(admin::Error::Refused { usage: true, .. }));
    ExitCode::from(if error.is::<UsageError>() || is_refused_usage { 2 } else { 1 })
}
