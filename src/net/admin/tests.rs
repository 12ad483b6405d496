use std::io::{Read, Write};

use serde_json::Value;

use super::*;

const UPGRADE_COMMAND: &str = "upgrade the fdist command";
const UPGRADE_COORDINATOR: &str = "upgrade fdistd, and restart the coordinator";
const REQUESTS: &str = concat!(include_str!("requests-1.jsonl"), include_str!("requests-2.jsonl"));
const REPLIES: &str = concat!(include_str!("replies-1.jsonl"), include_str!("replies-2.jsonl"));

#[test]
fn a_stream_passes_between_two_lines_in_a_folder_with_a_long_path() {
    let root = tempfile::tempdir().unwrap();
    let folder = root.path().join("long".repeat(50));
    fs::create_dir(&folder).unwrap();
    let listener = Listener::bind(&folder).unwrap();
    assert_eq!(fs::metadata(&listener.path).unwrap().permissions().mode() & 0o777, 0o660);

    let mut client = Client::connect(&folder).unwrap();
    let mut connection = listener.accept().unwrap();
    connection.reply(&AdminReply::Ready).unwrap();
    assert_eq!(client.ask(&AdminRequest::Jobs).unwrap(), AdminReply::Ready);
    client.writer().write_all(b"a\nb").unwrap();
    write_line(client.writer(), &AdminRequest::Peers).unwrap();
    drop(client);

    assert_eq!(connection.read_request().unwrap(), Some(AdminRequest::Jobs));
    let mut stream = [0; 3];
    connection.reader().read_exact(&mut stream).unwrap();
    assert_eq!(&stream, b"a\nb");
    assert_eq!(connection.read_request().unwrap(), Some(AdminRequest::Peers));
    assert_eq!(connection.read_request().unwrap(), None);
}

#[test]
fn a_socket_left_by_a_dead_coordinator_is_reported_and_then_replaced() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join(SOCKET_NAME), "").unwrap();
    assert!(matches!(Client::connect(folder.path()), Err(Error::NotRunning(_))));
    let _listener = Listener::bind(folder.path()).unwrap();
    assert!(Client::connect(folder.path()).is_ok());
}

#[test]
fn a_request_that_cannot_be_read_is_refused_with_the_side_to_upgrade() {
    for (request, advice) in [
        (r#"{"version":2,"message":"Jobs"}"#, UPGRADE_COORDINATOR),
        (r#"{"version":1,"message":"Novelty"}"#, UPGRADE_COORDINATOR),
        (r#"{"version":0,"message":"Jobs"}"#, UPGRADE_COMMAND),
        (r#"{"version":1,"message":{"Cancel":{}}}"#, UPGRADE_COMMAND),
        ("GET / HTTP/1.1", "only fdist and fdistd use that socket"),
    ] {
        let (mut client, mut connection) = connected();
        writeln!(client.writer(), "{request}").unwrap();
        assert!(connection.read_request().is_err());
        let error = client.receive().unwrap_err().to_string();
        assert!(error.ends_with(advice), "{request}: {error}");
    }
}

#[test]
fn a_reply_that_cannot_be_read_names_the_side_to_upgrade() {
    let first_release_refusal = concat!(
        r#"{"version":1,"message":{"Refused":{"message":"a message between fdist and fdistd is "#,
        r#"unreadable (unknown variant `Novelty`); install the same version","usage":true}}}"#
    );
    for (reply, advice) in [
        (r#"{"version":2,"message":"Done"}"#, UPGRADE_COMMAND),
        (r#"{"version":1,"message":"Novelty"}"#, UPGRADE_COMMAND),
        (r#"{"version":1,"message":{"Changed":{}}}"#, UPGRADE_COORDINATOR),
        (first_release_refusal, UPGRADE_COORDINATOR),
    ] {
        let (mut client, mut connection) = connected();
        writeln!(connection.reader().get_mut(), "{reply}").unwrap();
        let error = client.receive().unwrap_err().to_string();
        assert!(error.ends_with(advice), "{reply}: {error}");
    }
}

#[test]
fn unknown_fields_of_a_reply_are_ignored() {
    let line = br#"{"version":1,"new":1,"message":{"Changed":{"unmatched":[],"new":2}}}
"#;
    let reply = read_line(&line[..], 1000, Side::Command).unwrap();
    assert_eq!(reply, Some(AdminReply::Changed { unmatched: Vec::new() }));
}

/// An older coordinator ignores a field that it does not know. A request that gained
/// one would seem to succeed there, so a new option needs a new variant.
#[test]
fn the_requests_of_every_release_are_written_exactly_as_it_wrote_them() {
    for line in REQUESTS.split_inclusive('\n') {
        let request: AdminRequest =
            read_line(line.as_bytes(), u64::MAX, Side::Coordinator).unwrap().unwrap();
        let mut written = Vec::new();
        write_line(&mut written, &request).unwrap();
        assert_eq!(String::from_utf8(written).unwrap(), line);
    }
}

/// This fails if a reply gains a field without a default, or loses one that old commands need.
#[test]
fn the_replies_of_every_release_are_read_and_keep_all_their_fields() {
    for line in REPLIES.split_inclusive('\n') {
        let reply: AdminReply =
            read_line(line.as_bytes(), u64::MAX, Side::Command).unwrap().unwrap();
        let old: Value = serde_json::from_str(line).unwrap();
        assert_keeps_fields(&old["message"], &serde_json::to_value(reply).unwrap());
    }
}

#[test]
fn an_endless_line_is_refused_at_the_limit() {
    let endless = BufReader::new(io::repeat(b' '));
    assert!(matches!(
        read_line::<AdminRequest>(endless, 1000, Side::Coordinator),
        Err(Error::TooLong(1000))
    ));
}

fn connected() -> (Client, AdminConnection) {
    let (one, other) = UnixStream::pair().unwrap();
    (Client(BufReader::new(one)), AdminConnection(BufReader::new(other)))
}

fn assert_keeps_fields(old: &Value, new: &Value) {
    match old {
        Value::Object(fields) => {
            for (key, old) in fields {
                assert_keeps_fields(old, new.get(key).unwrap_or_else(|| panic!("{key} is gone")));
            }
        }
        Value::Array(items) => {
            for (index, old) in items.iter().enumerate() {
                assert_keeps_fields(old, &new[index]);
            }
        }
        _ => assert_eq!(old, new),
    }
}
