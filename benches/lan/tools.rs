//! How each tool delivers the release. A rival gets the best settings that we found for it.

use std::{fs, io::Write, path::PathBuf, slice, time::Duration};

use anyhow::{Context, Result};

use crate::{
    cases::Setup,
    fleet::Fleet,
    lab::{Host, Lab, Process, wait_until},
    meter::Meter,
};

const START_TIME: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Tool {
    Fdist,
    Udpcast,
    Uftp,
    Libtorrent,
    NginxSerial,
    NginxParallel,
}

/// One delivery of one release.
pub struct Trial<'a> {
    pub setup: &'a Setup,
    pub lab: &'a Lab,
    pub release: PathBuf,
}

impl<'a> Trial<'a> {
    pub fn new(setup: &'a Setup, lab: &'a Lab) -> Result<Self> {
        Ok(Self { setup, lab, release: lab.release(setup.size)? })
    }

    /// Pushes the release through daemons that are already running.
    pub fn fdist(&self, fleet: &Fleet) -> Result<Meter<'a>> {
        fleet.await_online(self.lab.peers().len())?;
        let mut meter = self.meter(1, &fleet.daemons)?;
        meter.watch(&[fleet.push(&self.release)?], &fleet.daemons).with_context(|| fleet.logs())?;
        meter.finish()
    }

    pub fn udpcast(&self) -> Result<Meter<'a>> {
        let common = "--interface eth0 --nokbd --no-progress";
        let receive = format!("{common} --file dest/release --nosync --rcvbuf 4194304");
        let receivers = self.on_peers("udp-receiver", |_| receive.clone())?;
        self.await_sockets(self.lab.peers(), "udp")?;
        let mut meter = self.meter(1, &receivers)?;
        // udpcast's rate limit counts all headers except Ethernet's.
        let send = format!(
            "{common} --file ../release --full-duplex --min-receivers {} --max-bitrate {}",
            receivers.len(),
            self.setup.multicast_rate() * 99 / 100
        );
        let sender = self.lab.server().start("udp-sender", send.split(' '))?;
        meter.watch(&receivers, slice::from_ref(&sender))?;
        meter.finish()
    }

    pub fn uftp(&self) -> Result<Meter<'a>> {
        let id = |peer: &Host| format!("0x{}", peer.name.replace("peer", "00001"));
        let receive = |peer: &Host| {
            let common = "-d -q -I eth0 -N 0 -B 4194304 -K ec:prime256v1";
            format!("{common} -U {} -D {}/dest", id(peer), peer.dir.display())
        };
        let receivers = self.on_peers("uftpd", receive)?;
        self.await_sockets(self.lab.peers(), "udp")?;
        let mut meter = self.meter(1, &receivers)?;
        // If the receivers are named, uftp ends its announcement as soon as they have all answered.
        let names: Vec<_> = self.lab.peers().iter().map(id).collect();
        let send = format!(
            "-I eth0 -B 4194304 -b 1400 -r 0.05 -R {} -H {} ../release",
            self.setup.multicast_rate() * 95 / 100_000,
            names.join(",")
        );
        meter.watch(&[self.lab.server().start("uftp", send.split(' '))?], &receivers)?;
        meter.finish()
    }

    pub fn libtorrent(&self) -> Result<Meter<'a>> {
        let ready = |process: &Process| {
            let ready = || Ok(process.ended()? || process.output().contains("ready"));
            wait_until("libtorrent is ready", START_TIME, ready)
        };
        fs::write(self.release.with_file_name("torrent.py"), include_str!("torrent.py"))?;
        // Debian's libtorrent module works only with Debian's own interpreter.
        let seed = self.lab.server().start("/usr/bin/python3", ["../torrent.py", "seed"])?;
        ready(&seed)?;
        let mut all = self.on_peers("/usr/bin/python3", |peer| {
            let earlier = self.lab.hosts.iter().take_while(|host| host.name != peer.name);
            earlier.fold("../torrent.py fetch".to_owned(), |line, host| line + " " + &host.address)
        })?;
        for process in &all {
            ready(process)?;
        }
        all.insert(0, seed);
        let mut meter = self.meter(1, &all)?;
        for process in &mut all {
            writeln!(process.child.stdin.as_mut().context("no pipe")?, "go")?;
        }
        meter.watch(&all[1..], &all[..1])?;
        meter.finish()
    }

    pub fn nginx(&self, at_once: usize) -> Result<Meter<'a>> {
        let server = self.lab.server();
        let config = "daemon off; master_process off; pid nginx.pid; events {}
            http { access_log off; sendfile on; send_timeout 1h; server { listen 80; root ..; } }";
        fs::write(server.dir.join("nginx.conf"), config)?;
        let nginx = [server.start("nginx", "-e stderr -p . -c nginx.conf".split(' '))?];
        self.await_sockets(slice::from_ref(server), "tcp")?;
        let mut meter = self.meter(10, &nginx)?;
        // If many connections share a slow link, one can starve until TCP gives it up, so curl must
        // be able to resume.
        let resume = "--retry 100 --retry-all-errors --retry-delay 1 -C -";
        let get = format!("-fsS {resume} -o dest/release http://{}/release", server.address);
        // The processes are kept until the end, so that no process ID is used twice.
        let mut curls = Vec::new();
        for batch in self.lab.peers().chunks(at_once) {
            let done = curls.len();
            for peer in batch {
                curls.push(peer.start("curl", get.split(' '))?);
            }
            meter.watch(&curls[done..], &nginx)?;
        }
        meter.finish()
    }

    /// Starts a meter whose sampling period is this many thousandths of the time of one transfer.
    fn meter(&self, thousandths: u32, running: &[Process]) -> Result<Meter<'a>> {
        let transfer = |host: &Host| self.setup.transfer(host.link);
        let limit = self.lab.hosts.iter().map(transfer).sum::<Duration>() * 2 + START_TIME;
        Meter::start(self.lab, transfer(self.lab.server()) * thousandths / 1000, limit, running)
    }

    fn on_peers(&self, program: &str, line: impl Fn(&Host) -> String) -> Result<Vec<Process>> {
        self.lab.peers().iter().map(|peer| peer.start(program, line(peer).split(' '))).collect()
    }

    fn await_sockets(&self, hosts: &[Host], protocol: &str) -> Result<()> {
        for host in hosts {
            let table = format!("/proc/{}/net/{protocol}", host.net.pid());
            let listens = || Ok(fs::read_to_string(&table)?.lines().count() > 1);
            wait_until("the tool listens (is it installed?)", START_TIME, listens)?;
        }
        Ok(())
    }
}
