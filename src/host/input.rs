//! Notes when a keyboard, a mouse or a touch screen was last used, for a peer that may not read them.
//!
//! The watcher looks only at each event's time and type. It writes one time, in whole seconds since
//! the boot, and no more often than every few seconds, so the file tells nothing of what was typed.

use std::{
    collections::BTreeMap,
    convert::Infallible,
    fs::{self, File, TryLockError},
    io::{self, Read},
    mem::MaybeUninit,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

use fdist_proto::{Moment, Span};
use rustix::{
    event::{PollFd, PollFlags, poll},
    fs::{OFlags, inotify},
};
use serde::{Deserialize, Serialize};

use super::{Clock, Sysfs, sysfs::attribute};
use crate::power::Input;

/// Where the watcher writes, below the root. It holds a lock on the folder for as long as it runs.
const FOLDER: &str = "run/fdist-input";
const FILE: &str = "activity.json";
const DEVICES: &str = "/dev/input";
const PAUSE: Duration = Duration::from_secs(3);

/// The kernel's `input_event` is two words of time, a 16-bit type, a 16-bit code and a 32-bit value.
const WORD: usize = size_of::<usize>();
const EVENT_BYTES: usize = 2 * WORD + 8;
const EV_KEY: u16 = 1;
const EV_REL: u16 = 2;
const EV_ABS: u16 = 3;
/// `KEY_A`, `BTN_LEFT` and `BTN_TOUCH`. A device with none of them is a lid, a power button or a
/// sensor, which give events with nobody there.
const HUMAN_KEYS: [usize; 3] = [30, 0x110, 0x14a];

/// The file's content. Times are in seconds since the boot.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
struct Activity {
    /// It is `None` until a device has been found.
    watched_since: Option<u64>,
    last: Option<u64>,
}

/// What the watcher has seen, or `None` if none is watching any device.
pub fn read(root: &Path, clock: &Clock) -> Option<Input> {
    // The file can outlast the watcher, and would then hide whoever is typing.
    let is_held = File::open(root.join(FOLDER)).ok()?.try_lock_shared();
    let Err(TryLockError::WouldBlock) = is_held else { return None };
    let Activity { watched_since, last } = load(&root.join(FOLDER).join(FILE))?;
    let moment = |seconds| clock.booted() + Span::seconds(seconds);
    Some(Input { watched_since: moment(watched_since?), last: last.map(moment) })
}

/// Watches until the process ends. It calls `ready` once it has opened the devices.
pub fn watch(ready: impl FnOnce()) -> io::Result<Infallible> {
    let folder = Path::new("/").join(FOLDER);
    fs::create_dir_all(&folder)?;
    let lock = File::open(&folder)?;
    lock.lock()?;
    let (path, clock, sysfs) = (folder.join(FILE), Clock::new(), Sysfs::system());
    let changes = inotify::init(inotify::CreateFlags::NONBLOCK | inotify::CreateFlags::CLOEXEC)?;
    // udev makes a new device readable only after it has appeared.
    let flags = inotify::WatchFlags::CREATE | inotify::WatchFlags::ATTRIB;
    // A restart keeps the file, so that an upgrade does not make a machine look unwatched.
    let mut activity = load(&path).unwrap_or(Activity { watched_since: None, last: None });
    let (mut devices, mut written, mut ready) = (BTreeMap::new(), None, Some(ready));
    loop {
        if inotify::add_watch(&changes, DEVICES, flags).is_err() {
            // The folder appears with the first device.
            inotify::add_watch(&changes, "/dev", inotify::WatchFlags::CREATE)?;
        }
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut news = inotify::Reader::new(&changes, &mut buffer);
        while news.next().is_ok() {}
        let mut latest = None;
        devices.retain(|_, device| drain(device, &mut latest));
        open_new(&sysfs, &mut devices);
        let (uptime, wall) = (clock.now() - clock.booted(), clock.wall());
        let seconds = |span: Span| span.0 / 1_000_000;
        // An event may be from before a suspend, so its own time counts.
        activity.last = activity.last.max(latest.map(|at| seconds(uptime - (wall - at))));
        if !devices.is_empty() {
            activity.watched_since.get_or_insert(seconds(uptime));
        }
        if written.replace(activity) != Some(activity) {
            let draft = path.with_extension("new");
            fs::write(&draft, serde_json::to_vec(&activity)?)?;
            fs::rename(draft, &path)?;
        }
        ready.take().into_iter().for_each(|ready| ready());
        if latest.is_some() {
            thread::sleep(PAUSE);
        }
        let mut waiting: Vec<_> =
            devices.values().map(|it| PollFd::new(it, PollFlags::IN)).collect();
        waiting.push(PollFd::new(&changes, PollFlags::IN));
        rustix::io::retry_on_intr(|| poll(&mut waiting, None))?;
    }
}

fn load(path: &Path) -> Option<Activity> {
    serde_json::from_reader(File::open(path).ok()?.take(256)).ok()
}

fn open_new(sysfs: &Sysfs, devices: &mut BTreeMap<PathBuf, File>) {
    for name in human_devices(sysfs) {
        let path = Path::new(DEVICES).join(name);
        let mut options = File::options();
        options.read(true).custom_flags(OFlags::NONBLOCK.bits() as i32);
        if !devices.contains_key(&path)
            && let Ok(device) = options.open(&path)
        {
            devices.insert(path, device);
        }
    }
}

fn human_devices(sysfs: &Sysfs) -> Vec<String> {
    let is_human = |device: &PathBuf| {
        // The bits are written as words in hexadecimal, the highest word first.
        let keys = attribute(device, "device/capabilities/key").unwrap_or_default();
        HUMAN_KEYS.iter().any(|key| {
            let word = keys.rsplit(' ').nth(key / (8 * WORD));
            let word = word.and_then(|word| u64::from_str_radix(word, 16).ok());
            word.is_some_and(|word| word >> (key % (8 * WORD)) & 1 == 1)
        })
    };
    let devices = sysfs.class("input").into_iter().filter(is_human);
    let names = devices.filter_map(|device| Some(device.file_name()?.to_str()?.to_owned()));
    names.filter(|name| name.starts_with("event")).collect()
}

/// Reads all that the device has, and says whether it is still there. `latest` becomes the Unix time
/// of the last input.
fn drain(device: &mut impl Read, latest: &mut Option<Moment>) -> bool {
    let mut buffer = [0; 64 * EVENT_BYTES];
    loop {
        match device.read(&mut buffer) {
            Ok(length @ 1..) => {
                let events = buffer[..length].as_chunks::<EVENT_BYTES>().0;
                *latest = events.iter().filter_map(time_of_input).max().max(*latest);
            }
            Ok(0) => return false,
            Err(error) => return error.kind() == io::ErrorKind::WouldBlock,
        }
    }
}

/// The kernel releases every key at a resume, and desktops set the keyboard's lights then. Neither is
/// an input.
fn time_of_input(event: &[u8; EVENT_BYTES]) -> Option<Moment> {
    let (seconds, rest) = event.split_first_chunk::<WORD>()?;
    let [low, high, _, _, value @ ..] = rest.last_chunk::<8>()?;
    let is_input = match u16::from_ne_bytes([*low, *high]) {
        EV_KEY => i32::from_ne_bytes(*value) == 1,
        kind => kind == EV_REL || kind == EV_ABS,
    };
    is_input.then(|| Moment(0) + Span::seconds(usize::from_ne_bytes(*seconds) as u64))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::sysfs::tests::FakeSysfs;

    fn event(seconds: usize, kind: u16, value: i32) -> Vec<u8> {
        let time = [seconds.to_ne_bytes(), [0; WORD]].concat();
        [&time[..], &kind.to_ne_bytes(), &[30, 0], &value.to_ne_bytes()].concat()
    }

    #[test]
    fn a_press_or_a_movement_counts_and_a_release_or_a_light_does_not() {
        const EV_LED: u16 = 0x11;
        let latest = |events: &[Vec<u8>]| {
            let mut latest = None;
            drain(&mut &events.concat()[..], &mut latest);
            latest.map(|at| at.0 / 1_000_000)
        };
        let after_resume = [event(90, EV_KEY, 0), event(91, EV_LED, 1), event(91, 0, 0)];
        assert_eq!(latest(&after_resume), None);
        assert_eq!(latest(&[&[event(7, EV_KEY, 1)][..], &after_resume].concat()), Some(7));
        assert_eq!(latest(&[event(7, EV_KEY, 1), event(8, EV_REL, -3)]), Some(8));
    }

    #[test]
    #[cfg(target_pointer_width = "64")]
    fn only_keyboards_and_pointers_are_watched() {
        let fake = FakeSysfs::new();
        for (device, keys) in [
            ("event0", "402000000 3803078f800d001 feffffdfffefffff fffffffffffffffe"),
            ("event1", "1f0000 0 0 0 0"),
            ("event2", "10000000000000 0"),
            ("event3", "0"),
            ("mouse0", "1f0000 0 0 0 0"),
        ] {
            fake.set(&format!("input/{device}/device/capabilities/key"), keys);
        }
        assert_eq!(human_devices(&fake.sysfs()), ["event0", "event1"]);
    }
}
