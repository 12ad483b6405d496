//! Stores peers, jobs, the members of jobs and the catalog, each record as one row.

use fdist_proto::{JobId, PeerId, ReleaseName};
use rusqlite::{
    Connection, OptionalExtension, ToSql, params,
    types::{FromSql, FromSqlError, FromSqlResult, ToSqlOutput, ValueRef},
};
use serde::{Serialize, de::DeserializeOwned};

use super::{Db, DbError};
use crate::model::{
    admin::JobSummary,
    catalog::NameRecord,
    copy::CopyRecord,
    job::{JobRecord, Ledger, Member},
    map::NetworkRecord,
    roster::PeerRecord,
};

/// Records to store in one transaction. Each replaces any earlier version of itself, and `None`
/// deletes that.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Records {
    pub peers: Vec<PeerRecord>,
    pub jobs: Vec<JobRecord>,
    /// The job of each member must be in `jobs`, or have been stored before.
    pub members: Vec<(JobId, PeerId, Option<Member>)>,
    /// The jobs that can never run again.
    pub closed: Vec<JobSummary>,
    pub names: Vec<NameRecord>,
    pub copies: Vec<(PeerId, ReleaseName, Option<CopyRecord>)>,
    pub network: Option<NetworkRecord>,
}

/// A column that holds a value's JSON.
pub(super) struct Json<T>(pub T);

/// A column for a value whose JSON is a single string. It holds that string without the quotes.
pub(super) struct JsonString<T>(pub T);

impl Db {
    /// Stores all of `changes`, or nothing.
    pub fn save(&mut self, changes: &Records) -> Result<(), DbError> {
        self.write(|sql| save(sql, changes))
    }

    /// Whether the catalog has yet to be made from the jobs of version 1.
    pub fn needs_import(&self) -> Result<bool, DbError> {
        self.read(|sql| sql.prepare("SELECT 1 FROM pending_import")?.exists([]))
    }

    /// As [`Self::save`], and ends the need for an import in the same transaction.
    pub fn save_import(&mut self, changes: &Records) -> Result<(), DbError> {
        self.write(|sql| {
            save(sql, changes).and_then(|()| sql.execute_batch("DELETE FROM pending_import"))
        })
    }

    /// The next job's number. It is higher than that of any job that was ever stored, even one that
    /// was pruned since.
    pub fn next_job_id(&self) -> Result<JobId, DbError> {
        let query = "SELECT coalesce(max(seq), 0) + 1 FROM sqlite_sequence WHERE name = 'jobs'";
        self.read(|sql| sql.query_row(query, [], |row| row.get(0).map(JobId)))
    }

    /// All peers, including revoked ones, in the order in which they enrolled.
    pub fn peers(&self) -> Result<Vec<PeerRecord>, DbError> {
        self.read(|sql| records(sql, "SELECT record FROM peers ORDER BY rowid"))
    }

    /// All jobs, oldest first.
    pub fn jobs(&self) -> Result<Vec<JobRecord>, DbError> {
        self.read(|sql| records(sql, "SELECT record FROM jobs ORDER BY id"))
    }

    pub fn ledger(&self, job: JobId) -> Result<Option<Ledger>, DbError> {
        self.read(|sql| {
            let query = "SELECT record FROM jobs WHERE id = ?";
            let record = sql.query_row(query, [integer(job.0)], |row| row.get(0)).optional()?;
            record.map(|Json(job)| with_members(sql, job)).transpose()
        })
    }

    /// The ledgers of the latest `most` jobs that this peer was in, each without its other members.
    pub fn history(&self, peer: PeerId, most: usize) -> Result<Vec<Ledger>, DbError> {
        let query = "SELECT jobs.record, members.record FROM jobs CROSS JOIN members
            WHERE members.job = jobs.id AND peer = ? ORDER BY jobs.id DESC LIMIT ?";
        self.read(|sql| {
            let mut query = sql.prepare(query)?;
            let rows = query.query_map(params![JsonString(peer), most], |row| {
                let (Json(job), Json(member)) = row.try_into()?;
                Ok(Ledger { job, members: [(peer, member)].into() })
            })?;
            rows.collect()
        })
    }

    /// The ledgers of the jobs that are not closed, oldest first.
    pub fn open_ledgers(&self) -> Result<Vec<Ledger>, DbError> {
        let query =
            "SELECT record FROM jobs WHERE id NOT IN (SELECT job FROM closed_jobs) ORDER BY id";
        self.read(|sql| {
            records(sql, query)?.into_iter().map(|job| with_members(sql, job)).collect()
        })
    }

    /// The closed jobs, oldest first.
    pub fn closed_jobs(&self) -> Result<Vec<JobSummary>, DbError> {
        self.read(|sql| records(sql, "SELECT summary FROM closed_jobs ORDER BY job"))
    }

    pub fn names(&self) -> Result<Vec<NameRecord>, DbError> {
        self.read(|sql| records(sql, "SELECT record FROM names"))
    }

    pub fn network(&self) -> Result<NetworkRecord, DbError> {
        self.read(|sql| Ok(records(sql, "SELECT record FROM network")?.pop().unwrap_or_default()))
    }

    pub fn copies(&self) -> Result<Vec<(PeerId, ReleaseName, CopyRecord)>, DbError> {
        self.read(|sql| {
            let mut query = sql.prepare("SELECT peer, name, record FROM copies")?;
            let rows = query.query_map([], |row| {
                row.try_into()
                    .map(|(JsonString(peer), JsonString(name), Json(it))| (peer, name, it))
            })?;
            rows.collect()
        })
    }

    /// Deletes the closed jobs, except for the latest `keep` of them.
    pub fn prune_jobs(&mut self, keep: u64) -> Result<(), DbError> {
        let delete = "DELETE FROM jobs WHERE id IN (
            SELECT job FROM closed_jobs ORDER BY job DESC LIMIT -1 OFFSET ?)";
        self.write(|sql| sql.execute(delete, [integer(keep)]))?;
        Ok(())
    }
}

fn save(sql: &Connection, changes: &Records) -> rusqlite::Result<()> {
    let run = |statement, row: &[&dyn ToSql]| sql.prepare_cached(statement)?.execute(row);
    for peer in &changes.peers {
        save_peer(sql, peer)?;
    }
    if let Some(network) = &changes.network {
        run("INSERT OR REPLACE INTO network VALUES (1, ?)", params![Json(network)])?;
    }
    for job in &changes.jobs {
        run(
            "INSERT INTO jobs VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET state = ?2, record = ?3",
            params![job.id.0, JsonString(job.state), Json(job)],
        )?;
    }
    for (job, peer, member) in &changes.members {
        let peer = JsonString(peer);
        match member {
            // A closed job can be pruned while the state machine still holds it.
            Some(member) => run(
                "INSERT OR REPLACE INTO members SELECT id, ?2, ?3, ?4 FROM jobs WHERE id = ?1",
                params![job.0, peer, JsonString(member.state), Json(member)],
            ),
            None => run("DELETE FROM members WHERE job = ? AND peer = ?", params![job.0, peer]),
        }?;
    }
    for summary in &changes.closed {
        run(
            "INSERT OR REPLACE INTO closed_jobs SELECT id, ?2 FROM jobs WHERE id = ?1",
            params![summary.job.0, Json(summary)],
        )?;
    }
    for record in &changes.names {
        run(
            "INSERT OR REPLACE INTO names VALUES (?, ?)",
            params![record.name.as_str(), Json(record)],
        )?;
    }
    for (peer, name, copy) in &changes.copies {
        let (peer, name) = (JsonString(peer), name.as_str());
        match copy {
            Some(copy) => run(
                "INSERT OR REPLACE INTO copies VALUES (?, ?, ?)",
                params![peer, name, Json(copy)],
            ),
            None => run("DELETE FROM copies WHERE peer = ? AND name = ?", params![peer, name]),
        }?;
    }
    Ok(())
}

pub(super) fn save_peer(sql: &Connection, peer: &PeerRecord) -> rusqlite::Result<()> {
    sql.prepare_cached(
        "INSERT INTO peers VALUES (?1, ?2, ?3, ?4)
         ON CONFLICT DO UPDATE SET name = ?2, revoked = ?3, record = ?4",
    )?
    .execute(params![JsonString(peer.id), peer.name.as_str(), peer.revoked, Json(peer)])?;
    Ok(())
}

/// Converts a number for SQLite, whose integers are signed. One that is too large becomes
/// `i64::MAX`.
pub(super) fn integer(number: u64) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

fn records<T: DeserializeOwned>(sql: &Connection, query: &str) -> rusqlite::Result<Vec<T>> {
    sql.prepare(query)?.query_map([], |row| row.get(0).map(|Json(record)| record))?.collect()
}

fn with_members(sql: &Connection, job: JobRecord) -> rusqlite::Result<Ledger> {
    let members = sql
        .prepare_cached("SELECT peer, record FROM members WHERE job = ?")?
        .query_map([job.id.0], |row| {
            row.try_into().map(|(JsonString(id), Json(member))| (id, member))
        })?
        .collect::<Result<_, _>>()?;
    Ok(Ledger { job, members })
}

impl<T: Serialize + DeserializeOwned> ToSql for Json<&T> {
    fn to_sql(&self) -> rusqlite::Result<ToSqlOutput<'_>> {
        let text = serde_json::to_string(self.0).map_err(unstorable)?;
        // Check that the record can be read back. JSON writes an infinite number as `null`, which
        // would stop the coordinator's next start.
        serde_json::from_str::<T>(&text).map_err(unstorable)?;
        Ok(text.into())
    }
}

impl<T: DeserializeOwned> FromSql for Json<T> {
    fn column_result(column: ValueRef<'_>) -> FromSqlResult<Self> {
        serde_json::from_str(column.as_str()?).map(Self).map_err(FromSqlError::other)
    }
}

impl<T: Serialize> ToSql for JsonString<T> {
    fn to_sql(&self) -> rusqlite::Result<ToSqlOutput<'_>> {
        Ok(serde_json::to_string(&self.0).map_err(unstorable)?.trim_matches('"').to_owned().into())
    }
}

impl<T: DeserializeOwned> FromSql for JsonString<T> {
    fn column_result(column: ValueRef<'_>) -> FromSqlResult<Self> {
        serde_json::from_value(column.as_str()?.into()).map(Self).map_err(FromSqlError::other)
    }
}

fn unstorable(error: serde_json::Error) -> rusqlite::Error {
    rusqlite::Error::ToSqlConversionFailure(error.into())
}
