//! `fdist network`

use std::{
    path::Path,
    thread,
    time::{Duration, Instant},
};

use anyhow::Context as _;
use fdist_proto::Feature;

use super::{Context, admin, exit::Exit};
use crate::{
    model::{
        admin::{AdminReply, AdminRequest},
        map::NetworkView,
    },
    report::{
        fleet::PeerList,
        network::{NetworkMap, SurveyOutcome, SurveyReport},
        terminal::Style,
        words::count,
    },
};

const POLL: Duration = Duration::from_millis(250);

/// Show which machines share a network switch or a Wi-Fi radio, and how fdist knows that
#[derive(clap::Args)]
#[command(after_help = "Examples:
  fdist network
  fdist network survey

Each part is known in one of these ways, from the most trusted to the least:
  declared      the administrator named it as a zone or a switch
  by interface  a host's own interface is Wi-Fi or a tunnel
  announced     the switch announced itself, by LLDP or CDP
  measured      a survey found it; a measured rate is a lower bound
  assumed       nothing is known but the subnet")]
pub struct Args {
    #[command(subcommand)]
    command: Option<NetworkCommand>,
    /// Show every switch and every host, and never summarise
    #[arg(long, global = true)]
    all: bool,
}

#[derive(clap::Subcommand)]
enum NetworkCommand {
    /// Measure which of the online peers share an uplink or a radio
    ///
    /// This fills the links of each site for some seconds, so choose a quiet time.
    #[command(after_help = "Example:\n  fdist network survey")]
    Survey,
}

pub fn run(Args { command, all }: Args, context: &Context) -> anyhow::Result<Exit> {
    let view = ask(&context.state_dir, &AdminRequest::Network)?;
    let map = match command {
        None => NetworkMap::new(view),
        Some(NetworkCommand::Survey) => survey(&context.state_dir, &view)?,
    };
    context.print(&map, |out| map.write(out, all, Style::for_stdout()))?;
    let measured_nothing = map.survey.is_some_and(|survey| survey.sites.is_empty());
    Ok(if measured_nothing { Exit::Failed } else { Exit::Done })
}

/// Starts a survey, and waits for its end.
fn survey(state_dir: &Path, before: &NetworkView) -> anyhow::Result<NetworkMap> {
    let peers = admin::brief_peers(state_dir)?;
    let peers = PeerList::new(peers.into_iter().filter(|peer| !peer.record.revoked));
    let online = peers.0.iter().filter(|peer| peer.online);
    let outdated_peers =
        online.filter(|peer| peer.missing_features.contains(Feature::Survey)).count();

    let mut view = ask(state_dir, &AdminRequest::Survey)?;
    admin::tell(&format!("Surveying the network, with {} online.", count(peers.online(), "peer")));
    let (bar, start) = (admin::progress_bar(0, "{spinner} {msg}"), Instant::now());
    while view.surveying {
        bar.set_message(format!("measuring, {} s so far", start.elapsed().as_secs()));
        bar.tick();
        thread::sleep(POLL);
        view = ask(state_dir, &AdminRequest::Network)
            .context("cannot follow the survey; `fdist network` shows whether it ended")?;
    }

    let new = view.surveys.iter().filter(|survey| !before.surveys.contains(survey));
    let outcome = SurveyOutcome {
        sites: new.map(SurveyReport::from).collect(),
        offline_peers: peers.0.len() - peers.online(),
        outdated_peers,
    };
    Ok(NetworkMap { survey: Some(outcome), ..NetworkMap::new(view) })
}

fn ask(state_dir: &Path, request: &AdminRequest) -> anyhow::Result<NetworkView> {
    match admin::ask(state_dir, request)? {
        AdminReply::Network(view) => Ok(view),
        _ => Err(admin::unexpected()),
    }
}
