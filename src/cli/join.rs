//! `fdist join`

use std::{
    fs,
    io::{self, IsTerminal, Write},
    os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown},
    path::Path,
    process::Command,
};

use anyhow::{Context as _, bail, ensure};
use fdist_proto::{PeerName, Token};
use jiff::Timestamp;

use super::{
    Context, admin, daemon, doctor,
    exit::{Exit, usage},
};
use crate::{
    config::{Join, PACKAGED_PEER_CONFIG, text_of},
    runtime::{IDENTITY_FILE, Identity},
    store::state,
};

const UNIT: &str = "fdistd.service";
/// Gives the service further flags for one start. It is gone after a reboot at the latest.
const DROP_IN: &str = "/run/systemd/system/fdistd.service.d/50-join.conf";

/// Make this machine a peer: enrol it, start its service, and run the doctor
///
/// It needs root and the fdist package. The service then also starts after each boot.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  sudo fdist join TOKEN\n  sudo fdist join - < token")]
pub struct Args {
    /// The token from `fdist invite`, or - to read it from standard input
    // This is a plain string, because clap would print a token that it cannot parse.
    token: String,
    /// The name to enrol under [default: the host name]
    #[arg(long)]
    name: Option<PeerName>,
    /// Enrol under a new identity: for a clone, a revoked peer or another coordinator
    #[arg(long)]
    rejoin: bool,
}

pub fn run(Args { mut token, name, rejoin }: Args, context: &Context) -> anyhow::Result<Exit> {
    if token == "-" {
        token = read_token()?;
    }
    let token: Token = token.parse().map_err(usage)?;
    let packaged = Path::new(PACKAGED_PEER_CONFIG);
    if !packaged.exists() || !Path::new("/run/systemd/system").exists() {
        return Err(usage(
            "this needs the fdist package on a machine that runs systemd; without those, run \
             `fdistd peer --join TOKEN`",
        ));
    }
    if !rustix::process::geteuid().is_root() {
        return Err(usage("only root can start the service; run this with sudo"));
    }
    let config = daemon::peer::load(packaged)?;
    let Some(Join::File(file)) = &config.join else {
        return Err(usage(format!(
            "{PACKAGED_PEER_CONFIG} names no file for the token; put `join-file = \
             \"/etc/fdist/join-token\"` there, in place of any `join`"
        )));
    };
    let identity: Option<Identity> = state::read(&config.state_dir, IDENTITY_FILE)?;
    match identity.filter(|_| !rejoin) {
        Some(it) if it.credentials.authority()? != token.authority() => {
            return Err(usage(
                "this machine is enrolled with another coordinator than the token's; to move it, \
                 add --rejoin",
            ));
        }
        Some(_) => {
            systemctl(&["enable", "--now", UNIT])?;
            admin::tell(
                "This machine has enrolled already, so the token was not used. If it was revoked \
                 or cloned, add --rejoin.",
            );
        }
        None => {
            enrol(&token, file, &flags(name.as_ref(), rejoin))?;
            systemctl(&["enable", UNIT])?;
            admin::tell("Enrolled. The peer runs now, and after each boot.");
        }
    }
    doctor::examine_peer(&config, context)
}

/// Reads one line from a terminal, and all of anything else.
fn read_token() -> anyhow::Result<String> {
    if !io::stdin().is_terminal() {
        return text_of(Ok(io::stdin()), Path::new("standard input")).map_err(usage);
    }
    admin::tell("Paste the token, and press Enter.");
    io::stdin().lines().next().transpose().map(Option::unwrap_or_default).map_err(usage)
}

/// Starts the service with the token, and leaves neither the token nor the flags behind.
fn enrol(token: &Token, file: &Path, flags: &str) -> anyhow::Result<()> {
    store(token, file).with_context(|| format!("cannot write the token to {}", file.display()))?;
    let started = Timestamp::now();
    // The service says that it is ready only once it has enrolled, and the restart waits for that.
    let result = set_flags(flags).and_then(|()| systemctl(&["restart", UNIT]));
    let failure = result.err().map(|error| last_error(started).unwrap_or(format!("{error:#}")));
    if failure.is_some() {
        systemctl(&["stop", UNIT])?;
    }
    fs::remove_file(file).with_context(|| format!("cannot remove {}", file.display()))?;
    set_flags("")?;
    if let Some(failure) = failure {
        bail!("{failure}\nThe service is stopped. Once that is mended, run this command again.");
    }
    Ok(())
}

/// Writes the token so that only root and the service's group can read it.
fn store(token: &Token, path: &Path) -> io::Result<()> {
    let groups = Command::new("id").args(["-g", "fdist"]).output()?.stdout;
    let group = String::from_utf8_lossy(&groups)
        .trim()
        .parse()
        .map_err(|_| io::Error::other("there is no user fdist; install the fdist package again"))?;
    let mut file =
        fs::OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(path)?;
    if file.metadata()?.gid() != group {
        fchown(&file, None, Some(group))?;
    }
    file.set_permissions(fs::Permissions::from_mode(0o640))?;
    writeln!(file, "{}", token.reveal())
}

/// The flags as they are written in a unit.
fn flags(name: Option<&PeerName>, rejoin: bool) -> String {
    let escape = |byte: u8| match byte {
        b'%' => "%%".to_owned(),
        b'$' => "$$".to_owned(),
        _ if byte.is_ascii_alphanumeric() => char::from(byte).to_string(),
        _ => format!("\\x{byte:02x}"),
    };
    let name = name.map(|name| name.as_str().bytes().map(escape).collect::<String>());
    let name = name.map(|name| format!(" --name={name}")).unwrap_or_default();
    name + if rejoin { " --rejoin" } else { "" }
}

fn set_flags(flags: &str) -> anyhow::Result<()> {
    let path = Path::new(DROP_IN);
    let changed = match flags {
        "" if !path.exists() => return Ok(()),
        "" => fs::remove_file(path),
        _ => path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| {
            let command = format!("/usr/bin/fdistd peer --config {PACKAGED_PEER_CONFIG}{flags}");
            fs::write(path, format!("[Service]\nExecStart=\nExecStart={command}\n"))
        }),
    };
    changed.with_context(|| format!("cannot change {DROP_IN}"))?;
    systemctl(&["daemon-reload"])
}

fn systemctl(arguments: &[&str]) -> anyhow::Result<()> {
    let output = Command::new("systemctl").args(arguments).output().context("no systemctl")?;
    let (command, said) = (arguments.join(" "), String::from_utf8_lossy(&output.stderr));
    ensure!(output.status.success(), "`systemctl {command}` failed: {}", said.trim());
    Ok(())
}

/// The error with which the daemon has ended since `started`.
fn last_error(started: Timestamp) -> Option<String> {
    let journalctl = |arguments: &[&str]| Command::new("journalctl").args(arguments).output().ok();
    journalctl(&["--sync"]);
    let since = format!("--since=@{}", started.as_second());
    let log = journalctl(&["--identifier=fdistd", "--output=cat", &since])?.stdout;
    let log = String::from_utf8_lossy(&log);
    log.lines().rev().find_map(|line| line.strip_prefix("error: ")).map(str::to_owned)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_name_stays_one_word_that_systemd_does_not_expand() {
        let name = "a b;%h$X\"é".parse().unwrap();
        let expected = r" --name=a\x20b\x3b%%h$$X\x22\xc3\xa9 --rejoin";
        assert_eq!(super::flags(Some(&name), true), expected);
        assert_eq!(super::flags(None, false), "");
    }
}
