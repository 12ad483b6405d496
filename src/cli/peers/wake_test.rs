//! `fdist peers wake-test`

use std::{path::Path, thread, time::Duration};

use anyhow::{Context as _, ensure};
use fdist_proto::WakeProof;

use crate::{
    cli::{Context, admin, exit::Exit},
    model::{
        admin::{AdminReply, AdminRequest},
        power::WakeTestView,
    },
    report::{power::WakeTestList, terminal::Style, words::count},
};

const POLL: Duration = Duration::from_millis(500);

/// Suspend each machine that is not in use, wake it by magic packet, and record what worked
///
/// An alarm wakes a machine that ignores the packet, after 75 s. Each machine is left as it was found.
/// Plans then go by the result, and no longer by what the network card says. The exit status is 1 if a
/// machine did not come back, and 3 if one needed its alarm or was skipped.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fdist peers wake-test --to lab")]
pub struct WakeTest {
    /// A group or a peer; may be repeated [default: every peer]
    #[arg(long, value_name = "GROUP|PEER")]
    to: Vec<String>,
}

pub fn run(WakeTest { to }: WakeTest, context: &Context) -> anyhow::Result<Exit> {
    let mut views = ask(&context.state_dir, &AdminRequest::WakeTest { targets: to })?;
    let machines = views.len();
    admin::tell(&format!(
        "Testing {}. Those that nobody is using suspend now.",
        count(machines, "machine")
    ));
    let bar = admin::progress_bar(machines as u64, "{bar:24} {pos} of {len} tested");
    while let waiting @ 1.. = views.iter().filter(|view| view.outcome.is_none()).count() {
        bar.set_position(machines.saturating_sub(waiting) as u64);
        thread::sleep(POLL);
        let lost = "cannot follow the tests; alarms wake the machines, and you can then test again";
        views = ask(&context.state_dir, &AdminRequest::WakeTests).context(lost)?;
        ensure!(!views.is_empty(), "{lost}: the coordinator has restarted");
    }
    drop(bar);
    let list = WakeTestList::new(views);
    context.print(&list, |out| list.write(out, Style::for_stdout()))?;
    Ok(match (list.count(Some(WakeProof::Nothing)), list.count(Some(WakeProof::Packet))) {
        (1.., _) => Exit::Failed,
        (_, woken) if woken < machines => Exit::Undelivered,
        _ => Exit::Done,
    })
}

fn ask(state_dir: &Path, request: &AdminRequest) -> anyhow::Result<Vec<WakeTestView>> {
    match admin::ask(state_dir, request)? {
        AdminReply::WakeTests(views) => Ok(views),
        _ => Err(admin::unexpected()),
    }
}
