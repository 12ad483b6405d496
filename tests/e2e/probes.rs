//! A real peer carries out the survey orders of a stand-in coordinator.

use std::{
    net::{SocketAddr, UdpSocket},
    time::Duration,
};

use fdist_proto::{
    CoordinatorMessage, Hash, PeerMessage, Probe, ProbeKey, ProbeStep, Span, SurveyId, SurveyOrder,
    SurveyReply,
};

use crate::support::{Fleet, StandIn};

#[tokio::test]
async fn a_peer_that_has_joined_a_survey_answers_pings_and_reports_on_a_step() {
    let mut fleet = Fleet::start(1, &[]);
    let address = StandIn::take_over(&mut fleet);
    let mut coordinator = StandIn::connect(&fleet, address).await;
    let (survey, key) = (SurveyId(1), Hash([7; 32]));
    let SurveyReply::Joined { port: Some(port), .. } =
        ask(&mut coordinator, SurveyOrder::Join { survey, job: None, key }).await
    else {
        panic!("the peer did not join")
    };

    let (socket, key) = (UdpSocket::bind((address.ip(), 0)).unwrap(), ProbeKey::new(key));
    let (probes, mut buffer) = (SocketAddr::new(address.ip(), port), [0; 64]);
    socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    socket.send_to(&key.encode(Probe::Ping { id: 9 }), probes).unwrap();
    let length = socket.recv(&mut buffer).unwrap();
    assert!(matches!(key.decode(&buffer[..length]), Some(Probe::Answer { id: 9, .. })));

    let part = Span::millis(10);
    let step = ProbeStep {
        survey,
        number: 4,
        load: None,
        targets: vec![probes],
        callers: Vec::new(),
        quiet: part,
        warm_up: part,
        pinging: part,
        hold: part,
    };
    let reply = ask(&mut coordinator, SurveyOrder::Step(step)).await;
    assert!(
        matches!(reply, SurveyReply::Measured(it) if (it.number, it.round_trips.len()) == (4, 1))
    );
}

async fn ask(coordinator: &mut StandIn, order: SurveyOrder) -> SurveyReply {
    coordinator.send(CoordinatorMessage::Survey(order)).await;
    coordinator
        .expect(|it| if let PeerMessage::Survey(reply) = it { Some(reply) } else { None })
        .await
}
