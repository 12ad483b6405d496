//! Why an install has failed, with the next step.

use std::time::Duration;

use fdist_proto::OsFault;

use crate::{
    apt::{
        AptError,
        command::Output,
        lists::{self, Refusal},
    },
    model::units::Seconds,
};

const ALTERED: &str = "nothing was installed. Check the machine's keyrings and who can write to its \
    copy, and run `fdist patch` again";

pub struct Fault {
    pub kind: OsFault,
    pub text: String,
}

impl Fault {
    pub fn new(kind: OsFault, text: impl Into<String>) -> Self {
        Self { kind, text: text.into() }
    }

    pub fn untrusted(cause: &str) -> Self {
        Self::new(OsFault::Untrusted, format!("{cause}; {ALTERED}"))
    }

    pub fn interrupted() -> Self {
        let text = "the install was cut off, as by a power failure; the next one finishes it";
        Self::new(OsFault::Interrupted, text)
    }

    pub fn no_time(needed: Option<Duration>) -> Self {
        let cause = needed.map_or("its window was over".into(), |needed| {
            format!("it may take {}, which its window has not left", Seconds(needed.as_secs_f64()))
        });
        let text = format!(
            "the install was not started, because {cause}; it follows in the next one, or widen --at and --until"
        );
        Self::new(OsFault::NoTime, text)
    }

    pub fn locked(holder: &str) -> Self {
        let text = format!(
            "{holder} holds dpkg's lock; let it finish or end it, and run `fdist patch` again"
        );
        Self::new(OsFault::Locked, text)
    }

    pub fn disk_full(cause: &str) -> Self {
        Self::new(
            OsFault::DiskFull,
            format!("{cause}; free some space, and run `fdist patch` again"),
        )
    }

    /// Why `apt-get update` has failed.
    pub fn of_update(output: &Output) -> Self {
        let detail = output.complaint();
        match lists::refusal(output) {
            Refusal::Expired => Self::new(
                OsFault::Expired,
                format!(
                    "by the machine's clock, the distribution's signature is out of date ({detail}); \
                     check that clock, and run `fdist patch` again"
                ),
            ),
            Refusal::DiskFull => Self::disk_full("the disk is full"),
            Refusal::Signature => {
                Self::untrusted(&format!("apt refuses the mirror's signature ({detail})"))
            }
            Refusal::Hash | Refusal::Other => {
                Self::untrusted(&format!("apt refuses an index of the mirror ({detail})"))
            }
        }
    }

    /// Why `apt-get upgrade` has failed.
    pub fn of_upgrade(output: &Output) -> Self {
        let (detail, refusal) = (output.complaint(), lists::refusal(output));
        if refusal == Refusal::DiskFull {
            Self::disk_full("the disk became full during the install")
        } else if let Some(cause) = dpkg_error(&output.text) {
            let kind = if cause.contains("script") { OsFault::Script } else { OsFault::Other };
            let next_step = "`journalctl -u 'fdist-os-updates@*'` there has its output. Mend the cause, and run `fdist patch` again";
            Self::new(kind, format!("{cause}; {next_step}"))
        } else if output.mentions(&["Failed to fetch"]) {
            Self::untrusted(&format!("a package does not match its signed index ({detail})"))
        } else if output.mentions(&["Could not get lock", "Unable to acquire the dpkg"]) {
            Self::locked("another program")
        } else {
            Self::new(
                OsFault::Other,
                format!("apt has failed ({detail}); run `apt-get check` there"),
            )
        }
    }
}

impl From<AptError> for Fault {
    fn from(AptError(text): AptError) -> Self {
        let is_full = text.ends_with("free some space");
        Self::new(if is_full { OsFault::DiskFull } else { OsFault::Other }, text)
    }
}

/// dpkg's first error, with the last thing that was said before it, which is often the script's own
/// explanation.
fn dpkg_error(output: &str) -> Option<String> {
    let (before, rest) = output.split_once("dpkg: error processing ")?;
    let mut lines = rest.lines();
    let subject = lines.next()?.split(' ').nth(1)?.rsplit('/').next()?;
    let cause = lines.next().unwrap_or_default().trim();
    let is_dpkg = |line: &&str| {
        ["Setting up ", "Preparing to ", "Unpacking "].iter().any(|it| line.starts_with(it))
    };
    let said = before.lines().next_back().filter(|line| !is_dpkg(line));
    let said = said.map(|line| format!(", after {:?}", format!("{line:.200}"))).unwrap_or_default();
    Some(format!("dpkg failed on {subject}: {cause:.300}{said}").replace("; ", ", "))
}
