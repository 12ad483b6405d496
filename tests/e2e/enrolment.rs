//! How a machine gets its identity, keeps it, and gives it up.

use std::{fs, net::UdpSocket, path::Path, sync::Arc};

use fdist_proto::{Secret, Token};
use rcgen::{CertificateParams, ExtendedKeyUsagePurpose, Issuer, KeyPair};

use crate::support::{
    Fleet, assert_refused,
    client::{PEER, provider},
    copy_folder, fdistd, finish, list, read_json, row, text, wait_until,
};

#[test]
fn a_token_that_is_no_good_gets_its_reason_and_the_next_step() {
    let mut fleet = Fleet::empty(&[]);
    let (once, brief) = (fleet.invite(&["--uses", "1"]), fleet.invite(&["--ttl", "1ms"]));
    fleet.add_peer("first", &["--join", &once]);
    let real: Token = fleet.token.parse().unwrap();
    let guess = Token::new(real.addresses().to_vec(), real.authority(), Secret([0; 16])).unwrap();
    for (token, name, status, expected) in [
        (&*once, "a", 1, "used up; make another with `fdist invite`"),
        (&brief, "b", 1, "expired; make another with `fdist invite`"),
        (&guess.reveal(), "c", 1, "does not know this invite token"),
        (&fleet.token, "first", 1, "another peer has this name; choose another with --name"),
        (&fleet.token[..50], "d", 2, "cut short or mistyped"),
        ("fdist2_abc", "e", 2, "has version 2, and this fdistd reads 1; upgrade fdistd"),
    ] {
        assert_refused(&join(&fleet.path(name), token, name), status, expected);
    }
    assert_eq!(list(&fleet.json(&["peers"])).len(), 1);

    fleet.peer("first").daemon.restart();
    fleet.push_until_done("app");
}

#[test]
fn a_token_can_name_its_coordinator_by_host_name() {
    let mut fleet = Fleet::empty(&[]);
    let address = fleet.token.parse::<Token>().unwrap().addresses()[0].to_string();
    fleet
        .coordinator
        .args
        .extend(["--advertise".into(), address.replace("127.0.0.1", "localhost")]);
    fleet.coordinator.restart();
    fleet.await_coordinator();
    fleet.token = fleet.invite(&["--uses", "2"]);
    assert!(
        fleet.token.parse::<Token>().unwrap().addresses()[0].as_str().starts_with("localhost:")
    );
    fleet.add_peers(2, &[]);
    fleet.push_until_done("app");
}

#[test]
fn a_fleet_runs_on_ipv6() {
    if UdpSocket::bind("[::1]:0").is_err() {
        return eprintln!("skipped: this machine has no IPv6 loopback");
    }
    Fleet::start(2, &["--listen", "[::1]:0"]).push_until_done("app");
}

#[tokio::test]
async fn a_coordinator_of_a_newer_version_gets_a_clear_message() {
    let own = rcgen::generate_simple_self_signed(["newer".to_owned()]).unwrap();
    let mut tls = rustls::ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![own.cert.into()], own.signing_key.into())
        .unwrap();
    tls.alpn_protocols = vec![b"fdist-enrol/1000".into()];
    let tls = quinn::crypto::rustls::QuicServerConfig::try_from(tls).unwrap();
    let config = quinn::ServerConfig::with_crypto(Arc::new(tls));
    let newer = quinn::Endpoint::server(config, ([127, 0, 0, 1], 0).into()).unwrap();
    let address = newer.local_addr().unwrap().try_into().unwrap();
    let token = Token::new(vec![address], fdist_proto::Hash([0; 32]), Secret([0; 16])).unwrap();
    tokio::spawn(async move {
        while let Some(incoming) = newer.accept().await {
            drop(incoming.await);
        }
    });
    let dir = tempfile::tempdir().unwrap();
    let output = tokio::task::spawn_blocking(move || join(dir.path(), &token.reveal(), "a"));
    assert_refused(&output.await.unwrap(), 1, "upgrade fdist on this machine");
}

#[test]
fn a_machine_that_was_off_for_years_renews_its_certificate() {
    let mut fleet = Fleet::start(1, &[]);
    fleet.peers[0].daemon.kill();
    let file = fleet.peers[0].state_dir.join("identity.json");
    let mut identity = read_json(&file);
    let credentials = &mut identity["state"]["credentials"];
    let expired = expired_certificate(&fleet, credentials["key"].as_str().unwrap());
    credentials["certificate"] = expired.clone().into();
    fs::write(&file, identity.to_string()).unwrap();

    fleet.peers[0].daemon.restart();
    fleet.push_until_done("app");
    assert_ne!(read_json(&file)["state"]["credentials"]["certificate"], expired);
    assert_eq!(list(&fleet.json(&["peers"])).len(), 1);
}

#[test]
fn a_clone_is_reported_counted_once_and_repaired_by_one_command() {
    let mut fleet = Fleet::start(1, &[]);
    let image = fleet.path("image");
    copy_folder(&fleet.peers[0].state_dir, &image);
    fleet.spawn_peer("copy", &["--state-dir", text(&image)]);
    wait_until("the clone is reported", || row(&fleet.json(&["peers"]), "peer0")["cloned"] == true);
    let is_told = |peer: &crate::support::Peer| peer.daemon.log().contains("--rejoin");
    wait_until("one of the two is told what to do", || fleet.peers.iter().any(is_told));
    assert_eq!(list(&fleet.push(&fleet.file("first", 1000), &[])["peers"]).len(), 1);

    let told = fleet.peers.iter_mut().find(|peer| is_told(peer)).unwrap();
    let name = told.daemon.args.iter().position(|word| word == "--name").unwrap() + 1;
    told.daemon.args[name] = "second".into();
    told.daemon.args.push("--rejoin".into());
    told.daemon.restart();
    fleet.await_online(["peer0", "second"]);
    assert_eq!(row(&fleet.json(&["peers"]), "peer0")["cloned"], false);
    fleet.push_until_done("app");
}

#[test]
fn a_revoked_peer_is_told_so_and_rejoins_under_its_name() {
    let mut fleet = Fleet::start(1, &[]);
    assert!(fleet.run(&["peers", "revoke", "peer0"]).status.success());
    wait_until("it is told", || fleet.peers[0].daemon.log().contains("--rejoin"));

    let token = fleet.invite(&[]);
    let daemon = &mut fleet.peers[0].daemon;
    *daemon.args.iter_mut().find(|word| **word == fleet.token).unwrap() = token;
    daemon.args.push("--rejoin".into());
    daemon.restart();
    fleet.await_online(["peer0"]);
    // The same command line must also work for the next start.
    fleet.peers[0].daemon.restart();
    fleet.push_until_done("app");
}

fn join(state_dir: &Path, token: &str, name: &str) -> std::process::Output {
    let flags = ["--state-dir", text(state_dir), "--join", token, "--name", name];
    finish(fdistd().args(["peer", "--listen", "127.0.0.1:0", "--sleep", "idle"]).args(flags))
}

fn expired_certificate(fleet: &Fleet, key: &str) -> String {
    let authority = read_json(&fleet.state_dir().join("authority.json"));
    let pem = |field: &str| authority["state"][field].as_str().unwrap();
    let issuer =
        Issuer::from_ca_cert_pem(pem("certificate"), KeyPair::from_pem(pem("key")).unwrap());
    let mut params = CertificateParams::new([PEER.to_owned()]).unwrap();
    params.extended_key_usages =
        vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
    params.not_before = rcgen::date_time_ymd(1970, 1, 2);
    params.not_after = rcgen::date_time_ymd(2020, 1, 1);
    params.signed_by(&KeyPair::from_pem(key).unwrap(), &issuer.unwrap()).unwrap().pem()
}
