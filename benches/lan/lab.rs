//! A LAN of network namespaces: hosts on a tree of switches, with every link shaped both ways.
//!
//! No interface leads out of this LAN. Its namespaces have no names and are held by child
//! processes. Every child dies with the thread that started it, so not even a killed run leaves a
//! namespace behind.

use std::{
    ffi::OsStr,
    fs::{self, File},
    io::Read,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    rc::Rc,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, WaitId, WaitIdOptions, waitid};
use tempfile::TempDir;

/// The shape of a lab.
#[derive(Clone, Debug)]
pub struct Layout {
    /// The link of each host, starting with the server's.
    pub links: Vec<Link>,
    /// The uplinks of the switches from number 1 on. Switch 0 is the top of the tree.
    pub uplinks: Vec<Uplink>,
    /// The size of the queue of each uplink and radio, as `tc` spells it. By default a queue holds
    /// 20 ms.
    pub queue: Option<String>,
}

/// What joins a switch or a radio to the rest.
#[derive(Clone, Copy, Debug)]
pub struct Uplink {
    /// The number of a switch that comes earlier, and is no radio.
    pub parent: usize,
    pub mbit: u64,
    /// Everything that its hosts send or receive passes through one queue.
    pub radio: bool,
}

/// The link between a host and its switch.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Link {
    pub mbit: u64,
    /// The number of the switch or the radio.
    pub switch: usize,
}

pub struct Lab {
    /// All hosts. The first is the server.
    pub hosts: Vec<Host>,
    /// The namespace that holds all switches.
    pub switches: Namespace,
    dir: TempDir,
}

pub struct Host {
    pub name: String,
    pub address: String,
    pub link: Link,
    pub dir: PathBuf,
    /// The host's namespace. Its interface is `eth0`, and the switch port at the other end has the
    /// host's name.
    pub net: Rc<Namespace>,
}

pub struct Namespace(Process);

/// A child process that is killed when this is dropped. It is not reaped before that, so that
/// `/proc` keeps its statistics.
pub struct Process {
    pub child: Child,
    log: Option<PathBuf>,
}

impl Layout {
    /// Every other switch hangs on switch 0, by an uplink that is as fast as the server's link.
    pub fn star(links: &[Link]) -> Self {
        let last = links.iter().map(|link| link.switch).max().unwrap_or(0);
        let uplink = Uplink { parent: 0, mbit: links[0].mbit, radio: false };
        Self { links: links.to_vec(), uplinks: vec![uplink; last], queue: None }
    }

    /// The radio that `link` leads to, if it does not lead to a switch.
    pub fn radio(&self, link: Link) -> Option<Uplink> {
        link.switch.checked_sub(1).map(|index| self.uplinks[index]).filter(|uplink| uplink.radio)
    }

    /// The commands that make the switches and the radios.
    fn script(&self) -> String {
        let bridge = |number| format!("ip link add switch{number} up type bridge mcast_snooping 0");
        let mut lines = vec![
            "sysctl -qe net.bridge.bridge-nf-call-iptables=0 net.bridge.bridge-nf-call-arptables=0"
                .to_owned(),
            bridge(0),
        ];
        for (&Uplink { parent, mbit, radio }, number) in self.uplinks.iter().zip(1..) {
            let (down, up) = (port_towards(number), format!("from{number}"));
            let shape = |device: &str| shape(device, mbit, self.queue.as_deref());
            if radio {
                lines.extend([format!("ip link add {down} up type ifb"), shape(&down)]);
                continue;
            }
            lines.extend([
                bridge(number),
                format!("ip link add {down} up master switch{parent} type veth peer name {up}"),
                format!("ip link set {up} master switch{number} up"),
                shape(&down),
                shape(&up),
            ]);
        }
        lines.join("\n")
    }
}

impl Lab {
    /// Builds a lab with one host for each link, laid out as [`Layout::star`] says.
    pub fn new(links: &[Link]) -> Result<Self> {
        Self::build(&Layout::star(links))
    }

    pub fn build(layout: &Layout) -> Result<Self> {
        let (dir, switches) = (scratch()?, Namespace::new()?);
        switches.run(&layout.script())?;
        let host = |index| Host::new(index, layout, dir.path(), &switches);
        let hosts = (0..layout.links.len()).map(host).collect::<Result<_>>()?;
        Ok(Self { hosts, switches, dir })
    }

    /// A lab whose hosts share one namespace, and talk over its loopback at any speed.
    pub fn on_loopback(peers: usize) -> Result<Self> {
        let (dir, net) = (scratch()?, Rc::new(Namespace::new()?));
        let link = Link { mbit: u64::MAX, switch: 0 };
        let host = |index| Host::without_link(index, link, dir.path(), net.clone());
        let hosts = (0..=peers).map(host).collect::<Result<_>>()?;
        Ok(Self { hosts, switches: Namespace::new()?, dir })
    }

    pub fn server(&self) -> &Host {
        &self.hosts[0]
    }

    pub fn peers(&self) -> &[Host] {
        &self.hosts[1..]
    }

    /// Writes the release: `size` bytes that cannot be compressed, and are new each time.
    pub fn release(&self, size: u64) -> Result<PathBuf> {
        let path = self.dir.path().join("release");
        let seed = format!("{path:?} {:?}", Instant::now());
        let bytes = blake3::Hasher::new().update(seed.as_bytes()).finalize_xof().take(size);
        let mut file = File::create(&path)?;
        std::io::copy(&mut std::io::BufReader::with_capacity(1 << 20, bytes), &mut file)?;
        file.sync_all()?;
        Ok(path)
    }

    /// Writes a shell script, and returns its path.
    pub fn script(&self, name: &str, body: &str) -> Result<String> {
        let path = self.server().dir.join(name);
        fs::write(&path, format!("#!/bin/sh\n{body}\n"))?;
        fs::set_permissions(&path, std::os::unix::fs::PermissionsExt::from_mode(0o755))?;
        Ok(path.display().to_string())
    }

    /// Fails unless every peer's copy equals `release`.
    pub fn compare_copies(&self, release: &Path) -> Result<()> {
        let hash = |path: &Path| -> Result<_> {
            let file = File::open(path).with_context(|| path.display().to_string())?;
            Ok(blake3::Hasher::new().update_reader(file)?.finalize())
        };
        let right = hash(release)?;
        for peer in self.peers() {
            ensure!(hash(&peer.copy())? == right, "{}'s copy is wrong", peer.name);
        }
        Ok(())
    }
}

impl Host {
    pub fn is_server(&self) -> bool {
        self.name == "server"
    }

    /// Where a tool must leave the release.
    pub fn copy(&self) -> PathBuf {
        self.dir.join("dest/release")
    }

    /// Starts `program` on this host, in the host's folder, with its output in `program.log`.
    pub fn start<A: AsRef<OsStr>>(
        &self,
        program: impl AsRef<Path>,
        arguments: impl IntoIterator<Item = A>,
    ) -> Result<Process> {
        let program = program.as_ref();
        let log = self.dir.join(program.file_name().context("no program")?).with_extension("log");
        let output = File::create(&log)?;
        let mut command = self.net.command(program);
        command.args(arguments).current_dir(&self.dir);
        command.stdin(Stdio::piped()).stdout(output.try_clone()?).stderr(output);
        Ok(Process { child: command.spawn()?, log: Some(log) })
    }

    fn without_link(index: usize, link: Link, parent: &Path, net: Rc<Namespace>) -> Result<Self> {
        let name = if index == 0 { "server".to_owned() } else { format!("peer{index:03}") };
        let dir = parent.join(&name);
        fs::create_dir_all(dir.join("dest"))?;
        Ok(Self { name, address: "127.0.0.1".to_owned(), link, dir, net })
    }

    fn new(index: usize, layout: &Layout, parent: &Path, switches: &Namespace) -> Result<Self> {
        let (link, address) =
            (layout.links[index], format!("10.77.{}.{}", index / 200, index % 200 + 1));
        let host = Self::without_link(index, link, parent, Rc::new(Namespace::new()?))?;
        let Self { name, net, .. } = &host;
        let radio = layout.radio(link);
        switches.run(&format!(
            "ip link add name {name} up master switch{} type veth peer name eth0 netns {}
             {}",
            radio.map_or(link.switch, |radio| radio.parent),
            net.pid(),
            shape(name, link.mbit, None)
        ))?;
        if radio.is_some() {
            switches.run(&format!(
                "tc qdisc add dev {name} clsact
                 for way in ingress egress; do
                     tc filter add dev {name} $way protocol all u32 match u32 0 0 \
                         action mirred egress redirect dev {}
                 done",
                port_towards(link.switch)
            ))?;
        }
        net.run(&format!(
            "ip address add {address}/16 broadcast + dev eth0
             ip link set eth0 up
             ip route add 224.0.0.0/4 dev eth0
             {}",
            shape("eth0", link.mbit, None)
        ))?;
        if layout.queue.is_some() {
            // An offloaded batch would reach a short queue as one packet, and never fit into it.
            net.run("ip link set eth0 gso_max_segs 1")?;
        }
        Ok(Self { address, ..host })
    }
}

impl Namespace {
    pub fn pid(&self) -> u32 {
        self.0.child.id()
    }

    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = dying_with_parent("nsenter");
        command.arg(format!("--net=/proc/{}/ns/net", self.pid()));
        // Real hosts each have their own CPU. Batch scheduling keeps a packet for one host from
        // preempting another here.
        command.args(["chrt", "--batch", "0"]).arg(program);
        command.env_clear().env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
        command
    }

    /// Runs a shell script inside, and returns its output.
    pub fn run(&self, script: &str) -> Result<String> {
        let output = self.command("sh").args(["-ec", script]).output()?;
        ensure!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
        Ok(String::from_utf8(output.stdout)?)
    }

    fn new() -> Result<Self> {
        ensure!(rustix::process::geteuid().is_root(), "network namespaces need root");
        let mut command = dying_with_parent("unshare");
        command.args(["--net", "sh", "-c", "echo; exec sleep infinity"]).stdout(Stdio::piped());
        let mut child = command.spawn().context("cannot run setpriv; install util-linux")?;
        // Wait for the child's first output, because until then it may still be in our own
        // namespace.
        let mut stdout = child.stdout.take().context("no pipe")?;
        let namespace = Self(Process { child, log: None });
        stdout.read_exact(&mut [0]).context("cannot make a network namespace")?;
        namespace.run("ip link set lo up; echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6")?;
        Ok(namespace)
    }
}

impl Process {
    /// Whether the process has ended. If it ended with a failure, that is an error.
    pub fn ended(&self) -> Result<bool> {
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        match waitid(WaitId::Pid(Pid::from_child(&self.child)), options)? {
            Some(status) if status.exit_status() != Some(0) => bail!("failed: {}", self.output()),
            status => Ok(status.is_some()),
        }
    }

    pub fn wait(&self, limit: Duration) -> Result<()> {
        wait_until("the program has ended", limit, || self.ended())
    }

    pub fn output(&self) -> String {
        let bytes = self.log.as_ref().and_then(|log| fs::read(log).ok()).unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// The port of a switch's parent that leads to that switch. For a radio it is the device through
/// which all its traffic passes.
pub fn port_towards(switch: usize) -> String {
    format!("to{switch}")
}

/// Polls until `reached`, for at most `limit`.
pub fn wait_until(
    what: &str,
    limit: Duration,
    mut reached: impl FnMut() -> Result<bool>,
) -> Result<()> {
    let start = Instant::now();
    while !reached().with_context(|| format!("while waiting until {what}"))? {
        ensure!(start.elapsed() < limit, "gave up waiting until {what}, after {limit:?}");
        thread::sleep(Duration::from_millis(50));
    }
    Ok(())
}

/// Makes a temporary folder on the build's disk. `/tmp` may be in memory, where syncing would cost
/// nothing.
fn scratch() -> Result<TempDir> {
    Ok(tempfile::Builder::new().prefix("lan").tempdir_in(env!("CARGO_TARGET_TMPDIR"))?)
}

fn shape(device: &str, mbit: u64, queue: Option<&str>) -> String {
    let queue = queue.map_or("latency 20ms".to_owned(), |size| format!("limit {size}"));
    format!("tc qdisc replace dev {device} root tbf rate {mbit}mbit burst 96kb {queue}")
}

fn dying_with_parent(program: &str) -> Command {
    let mut command = Command::new("setpriv");
    command.args(["--pdeathsig", "KILL", program]);
    command
}
