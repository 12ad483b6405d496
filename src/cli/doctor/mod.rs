//! `fdist doctor`. It changes nothing, and can run beside the daemon.

mod delivery;
mod link;
mod os_updates;
mod power;

use std::{
    io::{self, Write},
    path::{Path, PathBuf},
};

use serde::Serialize;

use super::{context::Context, daemon, exit::Exit};
use crate::{
    config::{PACKAGED_PEER_CONFIG, PEER_STATE_DIR, PeerConfig},
    host::System,
    report::{
        terminal::{Style, hanging},
        words::Tone,
    },
};

/// Check that this machine can sleep, wake and reach its coordinator
///
/// A warning costs energy or speed. A failure stops releases from arriving, and makes the exit
/// status 1.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sudo fdist doctor")]
pub struct Args {
    /// The peer's configuration [default: /etc/fdist/peer.toml, if it exists]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(Debug, Serialize)]
struct NamedCheck {
    check: &'static str,
    #[serde(flatten)]
    result: CheckResult,
}

#[derive(Debug, Serialize)]
struct CheckResult {
    verdict: Verdict,
    detail: String,
    remedy: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Verdict {
    Ok,
    Warning,
    Failure,
}

pub fn run(args: Args, context: &Context) -> anyhow::Result<Exit> {
    let packaged = Path::new(PACKAGED_PEER_CONFIG).exists().then(|| PACKAGED_PEER_CONFIG.into());
    let mut config = match args.config.or(packaged) {
        Some(file) => daemon::peer::load(&file)?,
        None => PeerConfig::new(PEER_STATE_DIR.into()),
    };
    if delivery::is_peer_state_dir(&context.state_dir) && context.state_dir != config.state_dir {
        let PeerConfig { state_dir, dest, .. } = PeerConfig::new(context.state_dir.clone());
        config = PeerConfig { state_dir, dest, ..config };
    }
    examine_peer(&config, context)
}

/// Runs every check, and prints the findings.
pub fn examine_peer(config: &PeerConfig, context: &Context) -> anyhow::Result<Exit> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let findings = runtime.block_on(examine(config, &context.state_dir));
    context.print(&findings, |out| write(out, &findings))?;
    let failed = findings.iter().any(|finding| finding.result.verdict == Verdict::Failure);
    Ok(if failed { Exit::Failed } else { Exit::Done })
}

async fn examine(config: &PeerConfig, coordinator_dir: &Path) -> Vec<NamedCheck> {
    let system = System::real();
    let sysfs = system.sysfs();
    let (coordinator, address) = delivery::coordinator(config, coordinator_dir).await;
    let route = link::route(address);
    let results = [
        ("suspend", power::suspend(config, &system).await),
        ("presence", power::presence(config, &system).await),
        ("alarm", power::alarm()),
        ("wake-on-lan", power::wake_on_lan(config, route.as_ref(), &sysfs)),
        ("boot", power::boot(config, &system)),
        ("polkit", power::polkit(config)),
        ("metering", power::metering(&sysfs)),
        ("socket buffers", delivery::socket_buffers()),
        ("clock", delivery::clock()),
        ("disk space", delivery::disk_space(&[&config.state_dir, &config.dest])),
        ("set aside", delivery::set_aside(&config.dest)),
        ("os updates", os_updates::check(config)),
        ("link", link::link(route.as_ref())),
        ("switch", link::switch(route.as_ref(), [&config.state_dir, coordinator_dir])),
        ("coordinator", coordinator),
    ];
    results.into_iter().map(|(check, result)| NamedCheck { check, result }).collect()
}

fn write(out: &mut dyn Write, findings: &[NamedCheck]) -> io::Result<()> {
    let style = Style::for_stdout();
    for NamedCheck { check, result } in findings {
        let (tone, word) = match result.verdict {
            Verdict::Ok => (Tone::Good, "ok  "),
            Verdict::Warning => (Tone::Warning, "warn"),
            Verdict::Failure => (Tone::Bad, "FAIL"),
        };
        // The line is laid out without colour, because the colour codes would count as columns.
        let mut lines = Vec::new();
        hanging(&mut lines, &format!("{word}  {check:<16}"), &result.detail)?;
        write!(out, "{}", style.paint(tone, word))?;
        out.write_all(&lines[word.len()..])?;
        if let Some(remedy) = &result.remedy {
            hanging(out, &format!("{:>22}", "to fix: "), remedy)?;
        }
    }
    Ok(())
}

impl CheckResult {
    fn ok(detail: impl ToString) -> Self {
        Self { verdict: Verdict::Ok, detail: detail.to_string(), remedy: None }
    }

    fn warning(detail: impl ToString, remedy: impl ToString) -> Self {
        Self { verdict: Verdict::Warning, remedy: Some(remedy.to_string()), ..Self::ok(detail) }
    }

    /// A check that takes more rights than this user has. It says nothing against the machine.
    fn unchecked(reason: &str) -> Self {
        Self::warning(format!("not checked, because {reason}"), "run this with sudo")
    }

    fn failure(detail: impl ToString, remedy: impl ToString) -> Self {
        Self { verdict: Verdict::Failure, ..Self::warning(detail, remedy) }
    }
}
