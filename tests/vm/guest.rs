//! A Debian machine under QEMU, and a root shell in it.

use std::{
    env,
    fs::File,
    io::{BufRead, BufReader, Write},
    os::unix::net::UnixStream,
    path::Path,
    process::Command,
    sync::{Arc, Mutex, MutexGuard, mpsc},
    thread,
    time::Duration,
};

use crate::{
    ChildGuard, TIMEOUT,
    board::{Board, MAC, PowerEvent},
    run, wait_for,
};

pub const HOST_IP: &str = "192.0.2.1";
pub const GUEST_IP: &str = "192.0.2.2";
/// A second address of the host, for the peer that the guest forwards to.
pub const NEIGHBOUR_IP: &str = "192.0.2.30";

pub struct Guest {
    shell: BufReader<UnixStream>,
    board: Arc<Mutex<Board>>,
    events: mpsc::Receiver<PowerEvent>,
    _qemu: ChildGuard,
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

        let (board, events) = Board::follow(monitor);
        let mut guest = Self { shell: BufReader::new(shell), board, events, _qemu: qemu };
        guest.await_shell();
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
    /// the guest boots or resumes.
    pub fn await_shell(&mut self) {
        self.shell.get_ref().set_read_timeout(Some(Duration::from_millis(500))).unwrap();
        let word = format!("awake-{}", fastrand::u32(..));
        wait_for("the guest's shell", || {
            writeln!(self.shell.get_mut(), "\necho; echo {word}").unwrap();
            let mut lines = (&mut self.shell).split(b'\n').map_while(Result::ok);
            lines.any(|line| line == word.as_bytes()).then_some(())
        });
        self.shell.get_ref().set_read_timeout(Some(TIMEOUT)).unwrap();
        self.sh("true");
        writeln!(self.shell.get_mut(), "export TERM=dumb SYSTEMD_PAGER=").unwrap();
    }

    pub fn next_event(&self) -> PowerEvent {
        self.events.recv_timeout(TIMEOUT).expect("QEMU has reported no power event")
    }

    /// The Unix time of QEMU's next power event, which must be as named: `SUSPEND`, `WAKEUP`,
    /// `SHUTDOWN`, `POWER_ON` or `REBOOT`.
    pub fn expect(&self, name: &str) -> f64 {
        self.expect_within(name, TIMEOUT)
    }

    pub fn expect_within(&self, name: &str, timeout: Duration) -> f64 {
        let event = self.events.recv_timeout(timeout);
        let (seen, at) = event.unwrap_or_else(|_| panic!("QEMU has reported no {name}"));
        assert_eq!(seen, name);
        at
    }

    /// Runs `systemctl VERB`, as a person would, and waits for that event.
    pub fn go_down(&mut self, verb: &str, event: &str) {
        self.sh(&format!(
            "systemd-run --on-active=2 --timer-property=AccuracySec=10ms systemctl {verb}"
        ));
        self.expect(event);
    }

    pub fn wake_by_hand(&mut self) {
        // The peer takes a sleep of under half a second for a suspend that failed.
        thread::sleep(Duration::from_secs(2));
        self.press_power_button();
        self.expect("WAKEUP");
        self.await_shell();
    }

    pub fn board(&self) -> MutexGuard<'_, Board> {
        self.board.lock().unwrap()
    }

    pub fn assert_no_power_event(&self) {
        assert_eq!(self.events.try_recv().ok(), None);
    }

    pub fn press_power_button(&self) {
        self.board().press_power_button();
    }

    /// How long the link stays down after each wake-up from now on.
    pub fn set_link_delay(&self, delay: Duration) {
        self.board().link_delay = delay;
    }

    pub fn magic_wakeups(&self) -> u32 {
        self.board().magic_wakeups
    }

    fn line(&mut self) -> String {
        let mut line = Vec::new();
        let read = self.shell.read_until(b'\n', &mut line).expect("the guest's shell is silent");
        assert!(read > 0, "QEMU has ended");
        String::from_utf8_lossy(&line).into_owned()
    }
}

fn qemu(image: &Path, scratch: &Path) -> Command {
    let has_screen = image.ends_with("xfce");
    let (image, mac) = (image.display(), MAC.map(|byte| format!("{byte:02x}")).join(":"));
    // The board is `pc`, because on `q35` only the first suspend works. The CPU is emulated,
    // because nested KVM can hang before the guest prints anything.
    let options = format!(
        "-accel tcg -machine pc -smp 1 -m 768 -nodefaults -display none -no-shutdown \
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
    // A guest that hibernates uses this disk.
    File::create(scratch.join("swap.raw")).unwrap().set_len(1 << 30).unwrap();
    qemu.args(["-drive", "file=swap.raw,format=raw,if=virtio"]);
    if has_screen {
        qemu.args(["-device", "VGA"]);
    }
    qemu.args([
        "-append",
        "console=ttyS0 quiet net.ifnames=0 mem_sleep_default=deep mitigations=off",
    ]);
    if let Ok(data) = env::var("FDIST_VM_QEMU_DATA") {
        qemu.args(["-L", &format!("{data}/qemu"), "-L", &format!("{data}/seabios")]);
    }
    qemu
}
