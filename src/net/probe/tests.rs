use std::{
    net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    time::{Duration, Instant},
};

use fdist_proto::{
    ANSWER_WAIT, FIREWALL_OPENER, LONGEST_STEP, MAX_CALLERS, MAX_TARGETS, Moment,
    PING_PAYLOAD_BYTES, Probe, ProbeLoad, ProbeResult, ProbeStep, RoundTrips, Window,
};

use super::{
    load::{Pacer, RateMeter},
    pings::Pings,
    socket::is_unicast,
    *,
};

const SURVEY: SurveyId = SurveyId(1);
const KEY: Hash = Hash([7; 32]);
const PATIENCE: Duration = Duration::from_secs(60);
const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
/// A packet of load over IPv4.
const FRAME_BYTES: u64 = 1242;

struct Host {
    prober: Prober,
    address: SocketAddr,
}

impl Host {
    async fn join(ip: IpAddr, offload: bool) -> Self {
        let mut host = Self { prober: Prober::new(ip, None), address: SocketAddr::new(ip, 0) };
        host.rejoin(SURVEY, offload).await;
        host
    }

    async fn rejoin(&mut self, survey: SurveyId, offload: bool) {
        self.prober.order(SurveyOrder::Join { survey, job: None, key: KEY }, offload);
        let SurveyReply::Joined { port, .. } = self.reply().await else { panic!("no `Joined`") };
        self.address.set_port(port.unwrap());
    }

    fn start(&mut self, step: ProbeStep) {
        self.prober.order(SurveyOrder::Step(step), true);
    }

    async fn result(&mut self) -> ProbeResult {
        let SurveyReply::Measured(result) = self.reply().await else { panic!("no `Measured`") };
        result
    }

    async fn reply(&mut self) -> SurveyReply {
        tokio::time::timeout(PATIENCE, self.prober.next()).await.unwrap()
    }
}

/// A step of four parts of 40 ms.
fn step(targets: &[SocketAddr]) -> ProbeStep {
    let part = Span::millis(40);
    ProbeStep {
        survey: SURVEY,
        number: 1,
        load: None,
        targets: targets.to_vec(),
        callers: Vec::new(),
        quiet: part,
        warm_up: part,
        pinging: part,
        hold: part,
    }
}

fn bare_socket() -> (UdpSocket, SocketAddr) {
    let socket = UdpSocket::bind((LOOPBACK, 0)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let address = socket.local_addr().unwrap();
    (socket, address)
}

fn receive(socket: &UdpSocket) -> Option<Vec<u8>> {
    let mut buffer = [0; 2048];
    socket.recv(&mut buffer).ok().map(|length| buffer[..length].to_vec())
}

fn address(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

#[tokio::test]
async fn two_hosts_load_and_time_each_other_with_and_without_offload() {
    let has_ipv6 = UdpSocket::bind((Ipv6Addr::LOCALHOST, 0)).is_ok();
    let second_ip = if has_ipv6 { Ipv6Addr::LOCALHOST.into() } else { LOOPBACK };
    for (ip, offload) in [(LOOPBACK, true), (LOOPBACK, false), (second_ip, true)] {
        let (mut a, mut b) = (Host::join(ip, offload).await, Host::join(ip, offload).await);
        let load = Some(ProbeLoad { to: b.address, rate: 20_000_000 });
        let deadline = Instant::now() + PATIENCE;
        // On a busy machine a step can miss its pings.
        for number in 1.. {
            b.start(ProbeStep { number, ..step(&[]) });
            a.start(ProbeStep { number, load, ..step(&[b.address]) });
            let (sender, receiver) = (a.result().await, b.result().await);
            assert_eq!((sender.number, sender.received_rate, receiver.sent_bytes), (number, 0, 0));
            assert!(sender.sent_bytes <= 20_000_000 / 8 * 125 / 1000, "{sender:?}");
            let RoundTrips { quiet, loaded, lost } = sender.round_trips[0];
            if quiet.and(loaded).is_some() && lost == 0 && receiver.received_rate > 0 {
                break;
            }
            assert!(Instant::now() < deadline, "{sender:?} {receiver:?}");
        }
    }
}

#[tokio::test]
async fn a_host_that_does_not_answer_gets_no_load_and_the_step_still_ends() {
    let (mut host, (silent, to)) = (Host::join(LOOPBACK, true).await, bare_socket());
    let load = Some(ProbeLoad { to, rate: 20_000_000 });
    host.start(ProbeStep { load, callers: vec![to], ..step(&[to]) });
    let result = host.result().await;
    let RoundTrips { quiet, loaded, .. } = result.round_trips[0];
    assert_eq!((result.sent_bytes, quiet, loaded), (0, None, None));
    assert_eq!(receive(&silent).unwrap(), FIREWALL_OPENER);
    silent.set_nonblocking(true).unwrap();
    assert!(std::iter::from_fn(|| receive(&silent)).all(|it| it.len() == PING_PAYLOAD_BYTES));
}

#[tokio::test]
async fn only_a_ping_with_the_surveys_key_is_answered_and_it_needs_no_step() {
    let (host, (socket, _)) = (Host::join(LOOPBACK, true).await, bare_socket());
    let key = ProbeKey::new(KEY);
    let foreign = ProbeKey::new(Hash([8; 32])).encode(Probe::Ping { id: 1 });
    let answer = key.encode(Probe::Answer { id: 2, held: Span::ZERO });
    for packet in [&[][..], &[1; 2000], &foreign, &answer, &key.encode(Probe::Ping { id: 3 })] {
        socket.send_to(packet, host.address).unwrap();
    }
    assert!(matches!(key.decode(&receive(&socket).unwrap()), Some(Probe::Answer { id: 3, .. })));
}

#[tokio::test]
async fn the_usual_port_is_taken_if_it_is_free_and_is_closed_after_the_survey() {
    // A loopback address of this process's own, so that no other test holds the port.
    let ip = IpAddr::V4(Ipv4Addr::from_bits(0x7f80_0000 | std::process::id()));
    let mut host = Host::join(ip, true).await;
    host.rejoin(SurveyId(2), true).await;
    assert_eq!(host.address.port(), PROBE_PORT);
    assert_ne!(Host::join(ip, true).await.address.port(), PROBE_PORT);

    host.prober.order(SurveyOrder::Leave(SURVEY), true);
    host.start(ProbeStep { survey: SurveyId(2), ..step(&[]) });
    assert_eq!(host.result().await.survey, SurveyId(2));
    host.prober.order(SurveyOrder::Leave(SurveyId(2)), true);
    let deadline = Instant::now() + PATIENCE;
    while UdpSocket::bind(host.address).is_err() {
        assert!(Instant::now() < deadline);
        thread::sleep(Duration::from_millis(1));
    }
}

#[test]
fn a_round_trip_is_the_least_without_the_time_held_and_counts_once() {
    let mut pings = Pings::plan(&step(&[address("127.0.0.1:1")]));
    let waits = [(900, 800), (500, 900), (7000, 1000), (9000, 5000), (8000, 0)];
    for (wait, held) in waits {
        let now = pings.next_due().unwrap();
        let ping = pings.take_due(now).unwrap();
        pings.sent(ping, now, Moment(now.0));
        pings.answered(ping.id, Moment(now.0 + wait), Span(held));
        pings.answered(ping.id, Moment(now.0), Span::ZERO);
    }
    let expected = RoundTrips { quiet: Some(Span::ZERO), loaded: Some(Span(4000)), lost: 0 };
    assert_eq!((pings.round_trips(), pings.give_up_at()), (vec![expected], None));
}

#[test]
fn pings_are_spread_evenly_and_target_after_target() {
    let targets = [address("127.0.0.1:1"), address("127.0.0.1:2")];
    let mut pings = Pings::plan(&step(&targets));
    let all: Vec<_> = std::iter::from_fn(|| {
        let due = pings.next_due()?;
        Some((due, pings.take_due(due)?.to))
    })
    .collect();
    let (quiet, loaded) = all.split_at(4);
    assert!(quiet[3].0 < Span::millis(40) && loaded[0].0 >= Span::millis(80) && loaded.len() == 8);
    for (part, gap) in [(quiet, Span::millis(10)), (loaded, Span::millis(5))] {
        assert!(part.windows(2).all(|two| two[1].0 - two[0].0 == gap && two[0].1 != two[1].1));
    }
}

#[test]
fn a_ping_that_has_missed_its_part_is_left_out() {
    let count = |millis| {
        let mut pings = Pings::plan(&step(&[address("127.0.0.1:1")]));
        std::iter::from_fn(|| pings.take_due(Span::millis(millis))).count()
    };
    assert_eq!([40, 70, 150, 170].map(count), [2, 0, 4, 0]);
}

#[test]
fn a_ping_is_given_up_sooner_once_others_have_shown_how_long_an_answer_takes() {
    let (mut pings, now) = (Pings::plan(&step(&[address("127.0.0.1:1")])), Span::millis(40));
    let [first, second] = [(); 2].map(|()| pings.take_due(now).unwrap());
    pings.sent(first, now, Moment(0));
    pings.sent(second, now, Moment(0));
    assert_eq!(pings.give_up_at(), Some(now + ANSWER_WAIT));
    pings.answered(first.id, Moment(15_000), Span::ZERO);
    assert_eq!(pings.give_up_at(), Some(now + Span::millis(50)));
    let loaded = pings.take_due(Span::millis(120)).unwrap();
    pings.sent(loaded, Span::millis(120), Moment(0));
    pings.answered(loaded.id, Moment(70_000), Span::ZERO);
    assert_eq!(pings.give_up_at(), Some(now + Span::millis(90)));
}

#[test]
fn the_load_keeps_its_rate_within_the_caps_and_a_late_tick_does_not_catch_up() {
    let to = address("127.0.0.1:1");
    let cases = [
        (0, None, 0.0),
        (100_000, None, 1e5),
        (40_000_000, None, 40e6),
        (40_000_000, Some(Rate(12e6)), 12.42e6),
        (u64::MAX, None, 10e9),
    ];
    for (rate, max_rate, expected) in cases {
        let mut pacer = Pacer::new(ProbeLoad { to, rate }, max_rate);
        let tick = pacer.tick;
        let packets: usize = (0..1000).map(|index| pacer.take(tick * index)).sum();
        let per_tick = expected * tick.as_secs_f64() / (FRAME_BYTES * 8) as f64;
        assert!((packets as f64 - per_tick * 1000.0).abs() <= 1.0, "{rate}: {packets}");
        assert!(pacer.take(tick * 2000) as f64 <= per_tick * 2.0 + 1.0);
    }
}

#[test]
fn the_received_rate_covers_its_window_until_the_sender_stops() {
    for sender_end in [180, 200, 260] {
        let mut meter = RateMeter::new(Window { start: Moment(100_000), end: Moment(200_000) });
        for at in 0..sender_end {
            meter.count(Moment(at * 1000), address("127.0.0.1:1"), Span::millis(sender_end - at));
        }
        assert!(meter.rate().abs_diff(FRAME_BYTES * 8 * 1000) <= 1, "{}", meter.rate());
    }
    assert_eq!(RateMeter::new(Window::default()).rate(), 0);
}

#[test]
fn an_order_past_the_limits_is_cut_down() {
    let many = vec![address("127.0.0.1:1"); 5000];
    let (quiet, hold) = (Span(u64::MAX), Span(u64::MAX));
    let cut = step::bounded(ProbeStep { callers: many.clone(), quiet, hold, ..step(&many) });
    assert_eq!((cut.targets.len(), cut.callers.len()), (MAX_TARGETS, MAX_CALLERS));
    assert!(cut.quiet + cut.warm_up + cut.pinging + cut.hold <= LONGEST_STEP);
    assert!(cut.quiet == cut.hold && cut.hold > LONGEST_STEP / 3);
    assert_eq!(step::bounded(step(&[])), step(&[]));
}

#[test]
fn only_the_address_of_one_host_is_a_destination() {
    let others = "0.0.0.0:1 [::]:1 224.0.0.1:1 [ff02::1]:1 255.255.255.255:1 \
                  [::ffff:224.0.0.1]:1 127.0.0.1:0";
    assert!(!others.split(' ').map(address).any(is_unicast));
    assert!(["127.0.0.1:1", "[::1]:1"].map(address).into_iter().all(is_unicast));
}
