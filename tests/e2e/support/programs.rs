//! Which build of `fdist` and `fdistd` a test runs.

use std::{
    env,
    path::{Path, PathBuf},
    process::Command,
};

/// No test may reach the logind of the machine that it runs on.
const NO_BUS: &str = "unix:path=/nonexistent";

/// A folder that holds both programs.
#[derive(Clone, Debug, PartialEq)]
pub struct Programs(pub PathBuf);

impl Programs {
    /// The programs that were built with the tests, or those in the folder `FDIST_BINARIES`.
    pub fn current() -> Self {
        let built = || Path::new(env!("CARGO_BIN_EXE_fdist")).with_file_name("");
        Self(env::var_os("FDIST_BINARIES").map_or_else(built, PathBuf::from))
    }

    pub fn fdist(&self) -> Command {
        let mut command = Command::new(self.0.join("fdist"));
        command.env_remove("FDIST_STATE_DIR").env("DBUS_SYSTEM_BUS_ADDRESS", NO_BUS);
        command
    }

    pub fn fdistd(&self) -> Command {
        let mut command = Command::new(self.0.join("fdistd"));
        command
            .env("DBUS_SYSTEM_BUS_ADDRESS", NO_BUS)
            .env_remove("NOTIFY_SOCKET")
            .env_remove("JOURNAL_STREAM");
        command
    }
}

pub fn fdist() -> Command {
    Programs::current().fdist()
}

pub fn fdistd() -> Command {
    Programs::current().fdistd()
}
