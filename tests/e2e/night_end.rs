//! The coordinator's on-night-end program, and the two examples of one.
//!
//! The ignored test needs `curl` and `jq`.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    net::TcpListener,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    thread,
};

use serde_json::Value;
use tempfile::TempDir;

use crate::support::{Fleet, clock_at_hour, http::get, list, read_json, text, wait_until};

/// A program that keeps a copy of all that it is given, and fails while the file `broken` exists.
const KEEP: &str = r#"#!/bin/sh
cd "$(dirname "$0")"
[ ! -e broken ] || { echo "the mail server is down"; exit 3; }
mkdir new && cp "$1" new/json && cp "$2" new/html && cp "$FDIST_SUMMARY_FILE" new/text
echo "$FDIST_NIGHT $FDIST_SEVERITY $FDIST_VERDICT" >new/environment
mv new "sent$(ls | grep -c sent)"
"#;

#[test]
fn each_report_is_sent_once_also_across_a_restart() {
    let (mut fleet, folder) = fleet_with_program();
    fleet.add_peers(2, &[]);
    fleet.push(&fleet.file("first", 1000), &[]);
    let sent = await_report(&folder, 0);
    let (night, read) = (read_json(&sent.join("json")), |file| fs::read_to_string(sent.join(file)));
    let date = night["night"].as_str().unwrap();
    assert_eq!(night, fleet.json(&["report", "--night", date]));
    assert_eq!(read("environment").unwrap(), format!("{date} good 1 job done, for 2 peers\n"));
    assert!(read("html").unwrap().contains("1 job done, for 2 peers"));
    assert!(read("text").unwrap().contains("No peer needs attention."));

    fleet.coordinator.stop();
    fleet.coordinator.restart();
    fleet.await_coordinator();
    fleet.push_until_done("second");
    assert_eq!(list(&read_json(&await_report(&folder, 1).join("json"))["jobs"]).len(), 2);
}

#[test]
fn a_program_that_fails_is_shown_until_it_has_worked() {
    let (mut fleet, folder) = fleet_with_program();
    fs::write(folder.path().join("broken"), "").unwrap();
    fleet.add_peers(1, &[]);
    fleet.push(&fleet.file("app", 1000), &[]);
    let has_failed = |fleet: &Fleet| {
        get(&fleet.http_address(), "/metrics").1.contains("\nfdist_night_end_failed 1")
    };
    wait_until("the failure is known", || has_failed(&fleet));
    let page = get(&fleet.http_address(), "/").1;
    assert!(page.contains("exited with status 3, and printed: the mail server is down"), "{page}");

    fs::remove_file(folder.path().join("broken")).unwrap();
    fleet.coordinator.stop();
    fleet.coordinator.restart();
    await_report(&folder, 0);
    assert!(!has_failed(&fleet));
}

#[test]
#[ignore = "needs curl and jq"]
fn the_examples_deliver_the_report_by_mail_and_to_a_chat() {
    let (folder, examples) =
        (TempDir::new().unwrap(), concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/night-end"));
    let [smtp, chat] = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let [smtp_address, chat_address] = [&smtp, &chat].map(|it| it.local_addr().unwrap());
    let settings = folder.path().join("night-end.conf");
    let lines = format!(
        "MAIL_TO=admins@example.com\nMAIL_FROM=fdist@example.com\n\
         SMTP_URL=smtp://{smtp_address}\nWEBHOOK_URL=http://{chat_address}/hook\n"
    );
    fs::write(&settings, lines).unwrap();
    let both = format!(
        "#!/bin/sh -e\nexport FDIST_NIGHT_END_CONF={settings:?} no_proxy=127.0.0.1\n\
         \"{examples}/mail-report\" \"$@\"\n\"{examples}/post-report\" \"$@\"\n"
    );
    let (mail, post) = (thread::spawn(|| take_mail(smtp)), thread::spawn(|| take_post(chat)));

    let program = install(folder.path(), &both);
    let mut fleet = Fleet::empty_in(clock_at_hour(2), &["--on-night-end", text(&program)]);
    fleet.add_peer("<!channel>```", &["--on-delivery", "/bin/false"]);
    fleet.push(&fleet.file("app", 1000), &[]);
    wait_until("both have arrived", || mail.is_finished() && post.is_finished());

    let (mail, post) = (mail.join().unwrap(), post.join().unwrap());
    for expected in ["RCPT TO:<admins@example.com>", "1 needs attention", "Install failed", ".html"]
    {
        assert!(mail.contains(expected), "no {expected:?} in {mail}");
    }
    let message = post["text"].as_str().unwrap();
    assert!(message.contains("Install failed") && message.contains("!channel"), "{message}");
    assert!(!message.contains('<') && message.matches('`').count() == 6, "{message}");
}

/// The coordinator's clock shows a time at night, so that no test runs across noon.
fn fleet_with_program() -> (Fleet, TempDir) {
    let folder = TempDir::new().unwrap();
    let program = install(folder.path(), KEEP);
    let flags = ["--on-night-end", text(&program), "--http", "127.0.0.1:0"];
    (Fleet::empty_in(clock_at_hour(2), &flags), folder)
}

fn install(folder: &Path, script: &str) -> PathBuf {
    let program = folder.join("program");
    fs::write(&program, script).unwrap();
    fs::set_permissions(&program, PermissionsExt::from_mode(0o755)).unwrap();
    program
}

fn await_report(folder: &TempDir, number: usize) -> PathBuf {
    let sent = folder.path().join(format!("sent{number}"));
    wait_until("the report is sent", || sent.exists());
    sent
}

/// Plays a mail server for one mail, and returns all that it was told.
fn take_mail(listener: TcpListener) -> String {
    let (stream, _) = listener.accept().unwrap();
    let (mut heard, mut is_in_data) = (String::new(), false);
    write!(&stream, "220 ready\r\n").unwrap();
    for line in BufReader::new(&stream).lines().map_while(Result::ok) {
        heard += &format!("{line}\n");
        is_in_data = line == "DATA" || is_in_data && line != ".";
        match line.as_str() {
            "DATA" => write!(&stream, "354 go on\r\n").unwrap(),
            _ if !is_in_data => write!(&stream, "250 ok\r\n").unwrap(),
            _ => {}
        }
    }
    heard
}

/// Plays a webhook for one request, and returns its JSON.
fn take_post(listener: TcpListener) -> Value {
    let (stream, _) = listener.accept().unwrap();
    let mut reader = BufReader::new(&stream);
    (&mut reader).lines().map(Result::unwrap).find(String::is_empty).unwrap();
    let body = serde_json::Deserializer::from_reader(reader).into_iter().next().unwrap().unwrap();
    write!(&stream, "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n").unwrap();
    body
}
