//! Writes the state of a large fleet in the formats of version 1, which never change. The
//! coordinator upgrades it when it starts.
//!
//! Each name has two releases, and every peer holds one of them. The last job went to the whole
//! fleet, and each earlier one to one group. The records are those of a test fixture, with other
//! names and hashes.

use std::{fs, path::Path};

use anyhow::Result;
use fdist_proto::Hash;
use rusqlite::{Connection, params};
use serde_json::{Map, Value, json};

/// One peer in this many still holds the first release of every name.
pub const ONE_IN: usize = 20;
const GROUP_SIZE: usize = 200;
const HOUR_MICROS: u64 = 3_600_000_000;
const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/state-1/coordinator");

#[derive(Clone, Copy)]
pub struct Size {
    pub peers: usize,
    pub names: usize,
    pub jobs: usize,
}

/// Replaces the database and the library of a coordinator that is not running.
pub fn write(state_dir: &Path, size: Size) -> Result<()> {
    let path = state_dir.join("coordinator.db");
    for suffix in ["db-wal", "db-shm"] {
        // These exist only if the coordinator did not close its database.
        let _ = fs::remove_file(path.with_extension(suffix));
    }
    fs::write(&path, fs::read(Path::new(FIXTURE).join("coordinator.db"))?)?;
    let mut db = Connection::open(&path)?;
    let db = db.transaction()?;
    let [member, job, peer] = ["members", "jobs", "peers"].map(|table| take_record(&db, table));
    write_peers(&db, peer?, size)?;
    write_jobs(&db, job?, member?, size)?;
    db.commit()?;
    write_library(&state_dir.join("library"), size)
}

/// Empties a table of the fixture, and returns the one record that it held.
fn take_record(db: &Connection, table: &str) -> Result<Value> {
    let record: String =
        db.query_row(&format!("SELECT record FROM {table}"), [], |row| row.get(0))?;
    db.execute(&format!("DELETE FROM {table}"), [])?;
    Ok(serde_json::from_str(&record)?)
}

fn write_peers(db: &Connection, mut record: Value, size: Size) -> Result<()> {
    let held = [1, 2].map(|number| {
        let names = (0..size.names)
            .map(|name| (format!("app{name}"), release(name, number)["hash"].take()));
        names.collect::<Map<_, _>>()
    });
    for peer in 0..size.peers {
        let name = format!("peer{peer}");
        (record["id"], record["name"]) = (json!(id(peer)), json!(name));
        record["groups"] = json!([format!("group{}", peer / GROUP_SIZE)]);
        record["releases"] = held[usize::from(peer % ONE_IN != 0)].clone().into();
        let row = params![id(peer), name, record.to_string()];
        db.prepare_cached("INSERT INTO peers VALUES (?, ?, 0, ?)")?.execute(row)?;
    }
    Ok(())
}

fn write_jobs(db: &Connection, mut job: Value, mut member: Value, size: Size) -> Result<()> {
    let last_submitted = job["submitted"].as_u64().unwrap_or_default();
    let groups = size.peers.div_ceil(GROUP_SIZE);
    for number in 1..=size.jobs {
        let age = size.jobs - number;
        let group = (age > 0).then_some(age % groups);
        let submitted = last_submitted - age as u64 * HOUR_MICROS;
        job["id"] = json!(number);
        (job["submitted"], job["ended"]) = (json!(submitted), json!(submitted + 1_000_000));
        job["state"] = json!("partial");
        job["spec"]["release"] = release(age % size.names, 2);
        job["spec"]["targets"] = group.map(|group| format!("group{group}")).into_iter().collect();
        db.execute("INSERT INTO jobs VALUES (?, 'partial', ?)", params![number, job.to_string()])?;

        for peer in (0..size.peers).filter(|peer| group.is_none_or(|it| it == peer / GROUP_SIZE)) {
            let (state, outcome) = match peer % ONE_IN {
                0 => ("failed", None),
                _ => ("delivered", Some("Published")),
            };
            member["part"]["account"]["outcome"] = json!(outcome);
            (member["name"], member["state"]) = (json!(format!("peer{peer}")), json!(state));
            let row = params![number, id(peer), state, member.to_string()];
            db.prepare_cached("INSERT INTO members VALUES (?, ?, ?, ?)")?.execute(row)?;
        }
    }
    Ok(())
}

fn write_library(library: &Path, size: Size) -> Result<()> {
    let (history, blobs) = (library.join("history"), library.join("blobs"));
    fs::create_dir_all(&history)?;
    fs::create_dir_all(&blobs)?;
    for name in 0..size.names {
        let file = format!("{:.32}.json", Hash::of(format!("app{name}").as_bytes()));
        let document = json!({"version": 1, "releases": [release(name, 1), release(name, 2)]});
        fs::write(history.join(file), document.to_string())?;
        for content in [1, 2].map(|number| content(name, number)) {
            fs::write(blobs.join(Hash::of(content.as_bytes()).to_string()), content)?;
        }
    }
    Ok(())
}

fn release(name: usize, number: usize) -> Value {
    let content = content(name, number);
    json!({
        "name": format!("app{name}"),
        "kind": {"File": {"mode": 0o644}},
        "hash": Hash::of(content.as_bytes()),
        "size": content.len(),
        "signature": null,
    })
}

fn content(name: usize, number: usize) -> String {
    format!("release {number} of app{name}")
}

fn id(peer: usize) -> String {
    Hash::of(&peer.to_le_bytes()).to_string()
}
