use fdist_proto::{Hash, Secret, SleepMode, Span, Token};

use super::{coordinator, peer, settings::merge};
use crate::{
    cli::exit::UsageError,
    config::{CoordinatorConfig, Join, PeerConfig},
    model::{
        network::DeclaredSwitch,
        units::{Rate, Watts},
    },
};

#[test]
fn an_empty_file_gives_the_defaults() {
    assert_eq!(peer("", &[]).unwrap(), PeerConfig::new("/var/lib/fdist".into()));
    let default = CoordinatorConfig::new("/var/lib/fdist-coordinator".into());
    assert_eq!(coordinator("", &[]).unwrap(), default);
}

#[test]
fn the_shipped_files_are_valid_with_every_example_switched_on() {
    let switched_on =
        |text: &str| text.replace("\n# ", "\n## ").replace("\n#\n", "\n").replace("\n#", "\n");
    let peer = peer(switched_on(include_str!("../../../deploy/config/peer.toml")), &[]);
    assert_eq!(peer.unwrap().host.site.as_deref(), Some("lyon"));
    let file = switched_on(include_str!("../../../deploy/config/coordinator.toml"));
    let config = coordinator(&file, &[]).unwrap();
    assert_eq!((config.site_rates.len(), config.switches.len()), (1, 3));
}

#[test]
fn an_address_without_a_port_gets_the_coordinators() {
    for (file, expected) in [
        ("advertise = 'depot'", "depot:7460"),
        ("advertise = 'depot:99'\nlisten = '[::]:88'", "depot:99"),
        ("advertise = '10.0.0.5'\nlisten = '[::]:88'", "10.0.0.5:88"),
        ("advertise = 'fd00::5'", "[fd00::5]:7460"),
        ("advertise = '[fd00::5]'", "[fd00::5]:7460"),
    ] {
        assert_eq!(coordinator(file, &[]).unwrap().advertise[0].as_str(), expected);
    }
    for file in ["advertise = 'depot:'", "advertise = '::'", "advertise = 'a'\nlisten = '[::]:0'"] {
        assert!(coordinator(file, &[]).is_err(), "{file}");
    }
    let moved = peer("coordinator = 'depot'", &[]).unwrap().coordinator;
    assert_eq!(moved.unwrap().as_str(), "depot:7460");
}

#[test]
fn tables_and_flags_describe_the_same_tree() {
    let file = "survey = 'manual'\n[switch]\ncore = {}
        'Floor 1, east' = { behind = 'core', uplink = '2.5 Gbit' }
        [radio.lobby]\nbehind = 'Floor 1, east'\nrate = '200Mbit'";
    let flags = [
        "--survey=manual",
        "--switch=core",
        r"--switch=Floor 1\u{2c} east, uplink=2.5Gbit, behind=core",
        r"--radio=lobby,behind=Floor 1\u{2c} east,rate=200Mbit",
    ];
    let config = coordinator(file, &[]).unwrap();
    assert_eq!(config, coordinator("", &flags).unwrap());
    let (name, behind) = ("lobby".into(), Some("Floor 1, east".into()));
    let lobby = DeclaredSwitch { name, behind, rate: Some(Rate(2e8)), radio: true };
    assert_eq!((config.auto_survey, &config.switches[2]), (false, &lobby));
    assert_eq!(coordinator(file, &["--switch=hall"]).unwrap().switches.len(), 2);
}

#[test]
fn each_mistake_in_the_tree_is_named() {
    for (file, expected) in [
        ("[switch]\na.behind = 'b'\nb.behind = 'a'", r#""a" lies behind itself"#),
        ("[switch.a]\n[radio.a]", r#""a" is described twice"#),
        ("switch.a.behind = 'b'\n[radio.b]", r#""a" lies behind the radio "b""#),
        ("[switch.a]\n[switch.b]\nrate = '1Gbit'", r#"line 2: `switch`: "b" has the unknown key"#),
        ("[radio.a]\nrate = 100", r#"the rate of "a" is refused"#),
        ("[radio.a]\nbehind = ' '", "takes a switch's name"),
        ("[switch]\na = '1Gbit'", "line 2: `switch`: write a table for each name"),
        ("[[switch]]\nname = 'a'", "such as [switch.floor-1]"),
        ("site-rate.a.b = '1Gbit'", "nested too deeply"),
        ("survey = 'never'", "expected one of auto, manual"),
    ] {
        let message = refusal(coordinator(file, &[]));
        assert!(message.contains(expected), "{file:?} gave {message:?}");
    }
    for (flag, expected) in [
        ("--switch=behind=a", "start with a zone's name"),
        ("--switch=a,1Gbit", "is not KEY=VALUE"),
        ("--switch=a,behind=b,behind=c", "has `behind` twice"),
    ] {
        let message = refusal(coordinator("", &[flag]));
        assert!(message.contains(expected), "{flag} gave {message:?}");
    }
}

#[test]
fn flags_win_over_keys() {
    let file = "state-dir = '/s'\nwatts = 90\nsleep-watts = 1.5\nsleep = 'idle'\nuse-battery = true
        wake-on-lan = true\ncheck-in = 01:30:00\njoin-file = '/token'";
    let token = token();
    let flags = ["--watts", "40", "--use-battery=false", "--join", &token.reveal()];
    let config = peer(file, &flags).unwrap();
    assert_eq!((config.host.watts, config.host.sleep_watts), (Watts(40.0), Watts(1.5)));
    assert_eq!((config.use_battery, config.wake_on_lan), (false, Some(true)));
    assert_eq!((config.sleep, config.dest), (SleepMode::Idle, "/s/releases".into()));
    assert_eq!(config.check_in, Some(jiff::civil::time(1, 30, 0, 0)));
    assert_eq!(config.join, Some(Join::Token(token)));
}

#[test]
fn arrays_and_tables_repeat_a_flag() {
    let file =
        "advertise = ['a:1', '[::1]:2']\npatience = '5s'\n[site-rate]\n'Lyon = 2' = '20Mbit'";
    let config = coordinator(file, &[]).unwrap();
    assert_eq!(config.advertise, ["a:1".parse().unwrap(), "[::1]:2".parse().unwrap()]);
    assert_eq!(config.site_rates, [("Lyon = 2".into(), Rate(20e6))].into());
    assert_eq!(config.patience, Span::seconds(5));
    assert_eq!(coordinator(file, &["--advertise", "b:3"]).unwrap().advertise.len(), 1);
}

#[test]
fn a_file_saved_on_windows_means_the_same() {
    let text = "\u{feff}site = 'Zürich'\r\n";
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.as_bytes(), &utf16] {
        assert_eq!(peer(bytes, &[]).unwrap().host.site.as_deref(), Some("Zürich"));
    }
    assert!(refusal(peer(b"site = 'Z\xfcrich'", &[])).contains("save it as UTF-8"));
}

#[test]
fn each_mistake_is_named_with_its_remedy() {
    for (file, expected) in [
        ("\nmax_rate = '1Gbit'", "line 2: unknown key `max_rate`; did you mean `max-rate`?"),
        ("help = true", "unknown key `help`"),
        ("[peer]\nwatts = 3", "without a [section]"),
        ("watts = [1, 2]", "`watts` takes one value"),
        ("watts = nan", "line 1: `watts`:"),
        ("watts = 2", "must be more than --sleep-watts (3)"),
        ("watts = 5\nwatts = 6", "line 2: not valid TOML: duplicate key"),
        ("switch-time = '1h'", "from 0s to 10m"),
        ("sleep = 'deep'", "expected one of idle, restore, suspend, command"),
        ("sleep = 'command'", "add --sleep-command"),
        ("use-battery = 'yes'", "expected one of true, false"),
        ("rejoin = true", "only a flag"),
        ("coordinator = 'depot:x'", "expected a host and a port"),
        ("check-in = '25:00'", "24-hour clock"),
    ] {
        let message = refusal(peer(file, &[]));
        assert!(message.contains(expected), "{file:?} gave {message:?}");
    }
    assert!(refusal(peer("watts = 'x'", &["--watts", "9"])).contains("`watts`"));
    assert!(refusal(coordinator("http = '0.0.0.0:80'", &[])).contains("--http-public"));
    assert!(coordinator("http = '0.0.0.0:80'", &["--http-public"]).is_ok());
}

#[test]
fn no_message_repeats_a_token() {
    let token = token().reveal();
    let cut = &token[..token.len() - 1];
    for file in [format!("join = '{cut}'"), format!("join = {token}"), format!("join = '{token}")] {
        assert!(!refusal(peer(file, &[])).contains(&token[20..40]));
    }
}

fn token() -> Token {
    Token::new(vec!["depot:7460".parse().unwrap()], Hash::of(b"ca"), Secret([7; 16])).unwrap()
}

fn peer(file: impl AsRef<[u8]>, flags: &[&str]) -> anyhow::Result<PeerConfig> {
    parse::<peer::Args>(file.as_ref(), flags)?.resolve()
}

fn coordinator(file: &str, flags: &[&str]) -> anyhow::Result<CoordinatorConfig> {
    parse::<coordinator::Args>(file.as_bytes(), flags)?.resolve()
}

fn parse<A: clap::Args>(text: &[u8], flags: &[&str]) -> anyhow::Result<A> {
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, text)?;
    merge(file.path(), flags.iter().map(Into::into).collect())
}

fn refusal<T: std::fmt::Debug>(result: anyhow::Result<T>) -> String {
    result.unwrap_err().downcast::<UsageError>().unwrap().to_string()
}
