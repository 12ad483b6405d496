//! The guest's hardware as QEMU's monitor shows it, with stand-ins for what QEMU does not emulate: a
//! card that does Wake-on-LAN, and a real-time clock that switches the machine on.

use std::{
    io::{BufRead, BufReader, Write},
    net::UdpSocket,
    os::unix::net::UnixStream,
    sync::{Arc, Mutex, mpsc},
    thread,
    time::Duration,
};

use jiff::Timestamp;
use serde_json::{Value, json};

pub const MAC: [u8; 6] = [0x52, 0x54, 0, 0x12, 0x34, 0x56];

/// The name of one of QEMU's power events, and its Unix time.
pub type PowerEvent = (&'static str, f64);

pub struct Board {
    monitor: UnixStream,
    state: State,
    /// How long the link stays down after each wake-up.
    pub link_delay: Duration,
    pub ignores_packets: bool,
    pub magic_wakeups: u32,
    /// The Unix time for which the clock's alarm was set when the guest last went off.
    pub alarm: Option<i64>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    On,
    Suspended,
    Off,
}

impl Board {
    pub fn follow(monitor: UnixStream) -> (Arc<Mutex<Self>>, mpsc::Receiver<PowerEvent>) {
        let replies = BufReader::new(monitor.try_clone().unwrap()).lines().map_while(Result::ok);
        let mut board = Self {
            monitor,
            state: State::On,
            link_delay: Duration::ZERO,
            ignores_packets: false,
            magic_wakeups: 0,
            alarm: None,
        };
        board.execute("qmp_capabilities", json!({}));
        let (board, (sender, events)) = (Arc::new(Mutex::new(board)), mpsc::channel());
        let (watcher, listener) = (board.clone(), board.clone());
        let replies = replies.map(|line| serde_json::from_str(&line).unwrap());
        thread::spawn(move || follow_power(replies, &watcher, &sender));
        thread::spawn(move || await_magic_packets(&listener));
        (board, events)
    }

    pub fn press_power_button(&mut self) {
        match std::mem::replace(&mut self.state, State::On) {
            State::On => {}
            State::Suspended => self.execute("system_wakeup", json!({})),
            State::Off => {
                ["system_reset", "cont"].into_iter().for_each(|it| self.execute(it, json!({})))
            }
        }
    }

    pub fn is_off(&self) -> bool {
        self.state == State::Off
    }

    pub fn press_key(&mut self) {
        self.execute("send-key", json!({"keys": [{"type": "qcode", "data": "shift"}]}));
    }

    fn execute(&mut self, command: &str, arguments: Value) {
        // A write fails if QEMU has ended. That is ignored here, because the test notices it
        // anyway.
        let _ = writeln!(self.monitor, "{}", json!({"execute": command, "arguments": arguments}));
    }

    fn set_link(&mut self, up: bool) {
        self.execute("set_link", json!({"name": "card", "up": up}));
    }

    /// Reads the alarm from the registers of the clock, as the board's firmware would.
    fn read_alarm(&mut self, replies: &mut impl Iterator<Item = Value>) -> Option<i64> {
        let mut register = |index: u8| {
            for line in [format!("o /b 0x70 {index}"), "i /b 0x71".to_owned()] {
                self.execute("human-monitor-command", json!({"command-line": line}));
            }
            let read = |reply: Value| {
                Some(reply["return"].as_str()?.split_once("= 0x")?.1.trim().to_owned())
            };
            replies.find_map(read).unwrap()
        };
        const ALARM_ENABLED: u8 = 0x20;
        let is_set = u8::from_str_radix(&register(11), 16).unwrap() & ALARM_ENABLED != 0;
        // Each hexadecimal digit of the hour, the minute and the second is a decimal one.
        let of_day =
            [5, 3, 1].into_iter().fold(0, |sum, it| sum * 60 + register(it).parse().unwrap_or(0));
        let now = Timestamp::now().as_second();
        is_set.then(|| now + (of_day - now).rem_euclid(24 * 3600))
    }
}

/// Cuts the link while the guest sleeps. QEMU would otherwise keep its packets for it.
fn follow_power(
    mut replies: impl Iterator<Item = Value>,
    board: &Arc<Mutex<Board>>,
    out: &mpsc::Sender<PowerEvent>,
) {
    let mut last_reset = 0.0;
    while let Some(reply) = replies.next() {
        let part = |name: &str| reply["timestamp"][name].as_f64().unwrap_or_default();
        let at = part("seconds") + part("microseconds") / 1e6;
        // The firmware answers each reset with one of its own.
        if reply["event"] == "RESET" && at - std::mem::replace(&mut last_reset, at) < 5.0 {
            continue;
        }
        let (event, state) = match reply["event"].as_str() {
            Some("SUSPEND") => ("SUSPEND", State::Suspended),
            Some("WAKEUP") => ("WAKEUP", State::On),
            Some("SHUTDOWN") => ("SHUTDOWN", State::Off),
            Some("RESET") if reply["data"]["guest"] == true => ("REBOOT", State::On),
            Some("RESET") => ("POWER_ON", State::On),
            _ => continue,
        };
        let (mut locked, board) = (board.lock().unwrap(), board.clone());
        locked.state = state;
        if state == State::On {
            let delay = locked.link_delay;
            thread::spawn(move || {
                thread::sleep(delay);
                board.lock().unwrap().set_link(true);
            });
        } else {
            locked.set_link(false);
            locked.alarm = (state == State::Off).then(|| locked.read_alarm(&mut replies)).flatten();
            locked.alarm.inspect(|&at| drop(thread::spawn(move || ring(&board, at))));
        }
        let _ = out.send((event, at));
    }
}

fn ring(board: &Mutex<Board>, at: i64) {
    while Timestamp::now().as_second() < at {
        thread::sleep(Duration::from_millis(200));
    }
    let mut board = board.lock().unwrap();
    if board.state == State::Off && board.alarm == Some(at) {
        board.press_power_button();
    }
}

fn await_magic_packets(board: &Mutex<Board>) {
    let socket = UdpSocket::bind("192.0.2.255:9").unwrap();
    let (magic, mut packet) = ([vec![0xff; 6], MAC.repeat(16)].concat(), [0; 200]);
    while let Ok(length) = socket.recv(&mut packet) {
        let mut board = board.lock().unwrap();
        if board.state != State::On && !board.ignores_packets && packet[..length] == magic {
            board.magic_wakeups += 1;
            board.press_power_button();
        }
    }
}
