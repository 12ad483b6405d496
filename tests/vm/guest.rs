//! A Debian machine under QEMU, with a stand-in for a card that does Wake-on-LAN.

use std::{
    env,
    io::{BufRead, BufReader, Write},
    net::UdpSocket,
    os::unix::net::UnixStream,
    path::Path,
    process::Command,
    sync::{Arc, Mutex, mpsc},
    thread,
    time::Duration,
};

use serde_json::{Value, json};

use crate::{ChildGuard, TIMEOUT, run, wait_for};

pub const HOST_IP: &str = "192.0.2.1";
pub const GUEST_IP: &str = "192.0.2.2";
/// A second address of the host, for the peer that the guest forwards to.
pub const NEIGHBOUR_IP: &str = "192.0.2.30";
const MAC: [u8; 6] = [0x52, 0x54, 0, 0x12, 0x34, 0x56];

pub struct Guest {
    shell: BufReader<UnixStream>,
    card: Arc<Mutex<NetworkCard>>,
    events: mpsc::Receiver<(String, f64)>,
    _qemu: ChildGuard,
}

struct NetworkCard {
    monitor: UnixStream,
    asleep: bool,
    link_delay: Duration,
    magic_wakeups: u32,
}

impl Guest {
    pub fn boot(image: &Path, scratch: &Path) -> Self {
        let links = run(Command::new("ip").args(["-oneline", "address"]));
        assert_eq!(links, "", "this needs a network namespace of its own; use tests/vm/run");
        for step in [
            "link set lo up",
            "tuntap add tap0 mode tap",
            &format!("address add {HOST_IP}/24 dev tap0"),
            &format!("address add {NEIGHBOUR_IP}/24 dev tap0"),
            "link set tap0 up",
        ] {
            run(Command::new("ip").args(step.split(' ')));
        }
        let qemu = ChildGuard::spawn(&mut qemu(image, scratch), &scratch.join("qemu.log"));
        let connect = |name| wait_for(name, || UnixStream::connect(scratch.join(name)).ok());
        let (shell, monitor) = (connect("shell.sock"), connect("monitor.sock"));
        shell.set_read_timeout(Some(TIMEOUT)).unwrap();

        let replies = BufReader::new(monitor.try_clone().unwrap());
        let mut card =
            NetworkCard { monitor, asleep: false, link_delay: Duration::ZERO, magic_wakeups: 0 };
        card.execute("qmp_capabilities", json!({}));
        let (card, (sender, events)) = (Arc::new(Mutex::new(card)), mpsc::channel());
        let (watcher, listener) = (card.clone(), card.clone());
        thread::spawn(move || follow_power(replies, &watcher, &sender));
        thread::spawn(move || await_magic_packets(&listener));

        let mut guest = Self { shell: BufReader::new(shell), card, events, _qemu: qemu };
        while !guest.line().contains("ready") {}
        writeln!(guest.shell.get_mut(), "export TERM=dumb SYSTEMD_PAGER=").unwrap();
        guest
    }

    /// Runs a script as root, and returns its output if it succeeds.
    pub fn try_sh(&mut self, script: &str) -> Result<String, String> {
        let line = format!("(set -e\n{script}\n) </dev/null; printf '\\nstatus=%s\\n' $?\n");
        self.shell.get_mut().write_all(line.as_bytes()).unwrap();
        let mut output = String::new();
        loop {
            match self.line().as_str() {
                "status=0\n" => return Ok(output.trim().to_owned()),
                line if line.starts_with("status=") => return Err(output),
                line => output += line,
            }
        }
    }

    pub fn sh(&mut self, script: &str) -> String {
        self.try_sh(script).unwrap_or_else(|output| panic!("`{script}` failed:\n{output}"))
    }

    /// Waits until the shell answers. It asks repeatedly, because the serial port drops input while
    /// the guest resumes.
    pub fn await_shell(&mut self) {
        self.shell.get_ref().set_read_timeout(Some(Duration::from_millis(500))).unwrap();
        wait_for("the guest's shell", || {
            writeln!(self.shell.get_mut(), "\necho awake").unwrap();
            self.shell.fill_buf().is_ok().then_some(())
        });
        self.shell.get_ref().set_read_timeout(Some(TIMEOUT)).unwrap();
        self.sh("true");
    }

    /// The Unix time of QEMU's next power event, which must be `SUSPEND` or `WAKEUP` as named.
    pub fn expect(&self, name: &str) -> f64 {
        let event = self.events.recv_timeout(TIMEOUT);
        let (seen, at) = event.unwrap_or_else(|_| panic!("QEMU reported no {name}"));
        assert_eq!(seen, name);
        at
    }

    pub fn assert_no_power_event(&self) {
        assert_eq!(self.events.try_recv().ok(), None);
    }

    pub fn press_power_button(&self) {
        self.card.lock().unwrap().execute("system_wakeup", json!({}));
    }

    /// How long the link stays down after each wake-up from now on.
    pub fn set_link_delay(&self, delay: Duration) {
        self.card.lock().unwrap().link_delay = delay;
    }

    pub fn magic_wakeups(&self) -> u32 {
        self.card.lock().unwrap().magic_wakeups
    }

    fn line(&mut self) -> String {
        let mut line = Vec::new();
        let read = self.shell.read_until(b'\n', &mut line).expect("the guest's shell is silent");
        assert!(read > 0, "QEMU has ended");
        String::from_utf8_lossy(&line).into_owned()
    }
}

impl NetworkCard {
    fn execute(&mut self, command: &str, arguments: Value) {
        // A write fails if QEMU has ended. That is ignored here, because the test notices it
        // anyway.
        let _ = writeln!(self.monitor, "{}", json!({"execute": command, "arguments": arguments}));
    }

    fn set_link(&mut self, up: bool) {
        self.execute("set_link", json!({"name": "card", "up": up}));
    }
}

fn qemu(image: &Path, scratch: &Path) -> Command {
    let (image, mac) = (image.display(), MAC.map(|byte| format!("{byte:02x}")).join(":"));
    // The board is `pc`, because on `q35` only the first suspend works. The CPU is emulated,
    // because nested KVM can hang before the guest prints anything.
    let options = format!(
        "-accel tcg -machine pc -smp 1 -m 768 -nodefaults -display none \
         -global PIIX4_PM.disable_s3=0 -rtc base=utc,clock=host \
         -netdev tap,id=tap,ifname=tap0,script=no,downscript=no \
         -device virtio-net-pci,id=card,netdev=tap,mac={mac},romfile= \
         -serial file:console.log -serial unix:shell.sock,server=on,wait=off \
         -qmp unix:monitor.sock,server=on,wait=off"
    );
    let mut qemu = Command::new("qemu-system-x86_64");
    qemu.current_dir(scratch).args(options.split_whitespace());
    qemu.args(["-kernel", &format!("{image}/vmlinuz"), "-initrd", &format!("{image}/initrd.img")]);
    qemu.args(["-drive", &format!("file={image}/disk.raw,format=raw,if=virtio,snapshot=on")]);
    qemu.args([
        "-append",
        "console=ttyS0 quiet net.ifnames=0 mem_sleep_default=deep mitigations=off",
    ]);
    if let Ok(data) = env::var("FDIST_VM_QEMU_DATA") {
        qemu.args(["-L", &format!("{data}/qemu"), "-L", &format!("{data}/seabios")]);
    }
    qemu
}

/// Cuts the link while the guest sleeps. QEMU would otherwise keep its packets for it.
fn follow_power(
    replies: impl BufRead,
    card: &Arc<Mutex<NetworkCard>>,
    out: &mpsc::Sender<(String, f64)>,
) {
    for line in replies.lines().map_while(Result::ok) {
        let reply: Value = serde_json::from_str(&line).unwrap();
        let Some(event @ ("SUSPEND" | "WAKEUP")) = reply["event"].as_str() else { continue };
        let mut state = card.lock().unwrap();
        state.asleep = event == "SUSPEND";
        if state.asleep {
            state.set_link(false);
        } else {
            let (card, delay) = (card.clone(), state.link_delay);
            thread::spawn(move || {
                thread::sleep(delay);
                card.lock().unwrap().set_link(true);
            });
        }
        let part = |name: &str| reply["timestamp"][name].as_f64().unwrap();
        let _ = out.send((event.to_owned(), part("seconds") + part("microseconds") / 1e6));
    }
}

/// No emulated card supports Wake-on-LAN, so this listens for magic packets and wakes the guest
/// itself.
fn await_magic_packets(card: &Mutex<NetworkCard>) {
    let socket = UdpSocket::bind("192.0.2.255:9").unwrap();
    let (magic, mut packet) = ([vec![0xff; 6], MAC.repeat(16)].concat(), [0; 200]);
    while let Ok(length) = socket.recv(&mut packet) {
        let mut card = card.lock().unwrap();
        if card.asleep && packet[..length] == magic {
            card.asleep = false;
            card.magic_wakeups += 1;
            card.execute("system_wakeup", json!({}));
        }
    }
}
