//! `fdist demo`: a real coordinator and real peers, as threads of this process, on loopback.

use std::{
    fs,
    io::{self, BufReader},
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    process,
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use anyhow::{Context as _, bail, ensure};
use fdist_proto::{Hash, ReleaseName, SleepMode, Span};
use tokio::sync::oneshot;

use super::{
    Context, admin,
    exit::{Exit, INTERRUPTED, usage},
    upload::{self, Upload},
    waiting::{await_report, exit_for},
};
use crate::{
    config::{CoordinatorConfig, HostConfig, Join, PeerConfig},
    host::service,
    model::{
        admin::{AdminReply, AdminRequest, Push, PushOptions},
        schedule::Scheme,
        units::{Bytes, Rate},
    },
    report::{terminal::Style, text},
    runtime::{self, RunError, Stop},
    store::{
        ReleaseStore,
        source::{Source, SourceError},
    },
};

/// How long one copy should take. The paper's schedule then lasts just under twice that.
const COPY_SECONDS: f64 = 4.0;
const SLOWEST: Rate = Rate(64e3);
/// The total rate that one modest core can move. The peers stay below it, so that their rate cap
/// and not the CPU sets the pace.
const CPU_BUDGET: Rate = Rate(8e8);
const START_WAIT: Duration = Duration::from_secs(60);

/// Run a real push to peers on this machine, and show who was awake when
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fdist demo update.img --peers 12")]
pub struct Args {
    /// The file or folder to push [default: this program]
    path: Option<PathBuf>,
    /// How many peers to start
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = clap::value_parser!(u16).range(1..=64))]
    peers: u16,
}

/// The demo's daemons, which stop when this is dropped.
#[derive(Default)]
struct Daemons(Vec<(oneshot::Sender<()>, Thread)>);

type Thread = JoinHandle<Result<(), RunError>>;

pub fn run(Args { path, peers }: Args, context: &Context) -> anyhow::Result<Exit> {
    let path = path.map_or_else(std::env::current_exe, Ok)?;
    let name = upload::default_name(&path)?;
    let source = Source::open(&path).map_err(usage)?;
    let home = tempfile::Builder::new()
        .prefix("fdist-demo-")
        .tempdir()
        .context("cannot make a temporary folder; set TMPDIR")?;
    clean_up_on_interrupt(home.path())?;

    let (hash, payload) = measure(&source, &name, &home.path().join("trial"))?;
    let rate = Rate(
        (8.0 * payload.0 as f64 / COPY_SECONDS).min(CPU_BUDGET.0 / f64::from(peers)).max(SLOWEST.0),
    );
    admin::tell(&format!(
        "Starting a coordinator and {peers} peers on loopback, each capped at {rate}."
    ));
    let state_dir = home.path().join("coordinator");
    let mut daemons = Daemons::default();
    let dests = daemons.start(home.path(), &state_dir, peers, rate)?;

    admin::tell(&format!("Pushing {} over QUIC: {payload} to carry.", path.display()));
    let push = Push {
        name: name.clone(),
        rollback: false,
        targets: Vec::new(),
        scheme: Scheme::Opt,
        blocks: None,
        nights: Vec::new(),
        pilot: None,
        dry_run: false,
        user: None,
    };
    let upload = Upload { push, options: PushOptions::default(), path, signing_key: None };
    let job = admin::job_from(upload.submit(&state_dir)?)?.job;
    let (report, style) = (await_report(&state_dir, job, false)?, Style::for_stdout());
    drop(daemons);
    context.print(&report, |out| {
        text::write_timeline(out, &report, style)?;
        writeln!(out)?;
        text::write(out, &report, style)
    })?;
    if exit_for(report.state) != Exit::Done {
        return Ok(exit_for(report.state));
    }

    for copy in dests.iter().map(|dest| dest.join(name.as_str())) {
        ensure!(
            Source::open(&copy)?.send(&mut io::sink(), |_| ())?.hash == hash,
            "{copy:?} differs from the original"
        );
    }
    admin::tell(&format!("All {peers} copies were read back, and equal the original."));
    admin::tell("Next: `fdist plan --peers 200 --size 1GB` prices a push to a fleet like yours.");
    Ok(Exit::Done)
}

impl Daemons {
    /// Starts the coordinator and the peers. Returns each peer's destination once all are online.
    fn start(
        &mut self,
        home: &Path,
        state_dir: &Path,
        peers: u16,
        rate: Rate,
    ) -> anyhow::Result<Vec<PathBuf>> {
        let listen = Some(SocketAddr::from((Ipv4Addr::LOCALHOST, 0)));
        let host = HostConfig {
            max_rate: Some(rate),
            switch_time: Some(Span::ZERO),
            ..HostConfig::default()
        };
        // All daemons share one machine, so one that pauses is probably only waiting for the CPU.
        let patience = Span::seconds(10);
        let config = CoordinatorConfig {
            listen,
            patience,
            host: host.clone(),
            ..CoordinatorConfig::new(state_dir.to_owned())
        };
        self.spawn(|stop| runtime::run_coordinator(config, stop))?;
        let invite =
            AdminRequest::Invite { uses: peers.into(), ttl: START_WAIT.into(), groups: Vec::new() };
        let token = self.wait_for(|| match admin::ask(state_dir, &invite) {
            Ok(AdminReply::Token(token)) => Some(token),
            _ => None,
        })?;

        let mut dests = Vec::new();
        for index in 0..peers {
            let name = format!("peer{index}");
            let config = PeerConfig {
                join: Some(Join::Token(token.parse()?)),
                name: Some(name.parse()?),
                listen,
                sleep: SleepMode::Idle,
                host: host.clone(),
                ..PeerConfig::new(home.join(name))
            };
            dests.push(config.dest.clone());
            self.spawn(|stop| runtime::run_peer(config, stop))?;
        }
        self.wait_for(|| match admin::ask(state_dir, &AdminRequest::Peers) {
            Ok(AdminReply::Peers(views))
                if views.iter().filter(|view| view.online).count() == dests.len() =>
            {
                Some(())
            }
            _ => None,
        })?;
        Ok(dests)
    }

    fn spawn(
        &mut self,
        daemon: impl FnOnce(Stop) -> Result<(), RunError> + Send + 'static,
    ) -> io::Result<()> {
        let (stop, stopped) = oneshot::channel();
        self.0.push((stop, thread::Builder::new().spawn(move || daemon(Stop::With(stopped)))?));
        Ok(())
    }

    fn wait_for<T>(&mut self, mut ready: impl FnMut() -> Option<T>) -> anyhow::Result<T> {
        let start = Instant::now();
        while start.elapsed() < START_WAIT {
            if let Some(found) = ready() {
                return Ok(found);
            }
            if let Some(ended) = self.0.iter().position(|(_, thread)| thread.is_finished()) {
                self.0.remove(ended).1.join().unwrap_or(Ok(()))?;
                break;
            }
            thread::sleep(Duration::from_millis(10));
        }
        bail!("the demo's daemons did not come up; check that a firewall allows UDP on 127.0.0.1")
    }
}

impl Drop for Daemons {
    fn drop(&mut self) {
        // Dropping the senders tells all daemons to stop before the first one is waited for.
        let threads: Vec<_> = self.0.drain(..).rev().map(|(_stop, thread)| thread).collect();
        for thread in threads {
            let _ = thread.join();
        }
    }
}

/// Returns the release's hash and the size of its payload. The payload may be compressed, so it is
/// its size that decides how long a copy takes.
fn measure(source: &Source, name: &ReleaseName, scratch: &Path) -> anyhow::Result<(Hash, Bytes)> {
    let release_store = ReleaseStore::open(scratch)?;
    let (reader, mut writer) = io::pipe()?;
    let (release, sent) = thread::scope(|scope| {
        let sending = scope.spawn(move || source.send(&mut writer, |_| ()));
        let release = release_store.ingest(name.clone(), &mut BufReader::new(reader));
        (release, sending.join())
    });
    if let (Err(_), Ok(Err(error))) = (&release, sent)
        && !matches!(error, SourceError::Write(_))
    {
        return Err(usage(error));
    }
    let release = release?;
    let size = fs::metadata(release_store.payload(&release, None, SLOWEST)?.path)?.len();
    fs::remove_dir_all(scratch)?;
    Ok((release.hash, Bytes(size)))
}

fn clean_up_on_interrupt(home: &Path) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let (interrupted, home) =
        (runtime.block_on(async { service::termination() })?, home.to_owned());
    thread::spawn(move || {
        runtime.block_on(interrupted);
        // The daemons may still be adding files, so the removal may need several attempts.
        for _ in 0..5 {
            if fs::remove_dir_all(&home).is_ok() {
                break;
            }
        }
        process::exit(INTERRUPTED)
    });
    Ok(())
}
