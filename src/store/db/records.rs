//! Stores peers, jobs and the members of jobs, each as one row.

use std::collections::BTreeMap;

use fdist_proto::{JobId, PeerId};
use rusqlite::{
    Connection, OptionalExtension, ToSql, params,
    types::{FromSql, FromSqlError, FromSqlResult, ToSqlOutput, ValueRef},
};
use serde::{Serialize, de::DeserializeOwned};

use super::{Db, DbError};
use crate::model::{
    job::{JobRecord, JobState, Ledger, Member, MemberState},
    roster::PeerRecord,
};

/// Records to store in one transaction. Each replaces any earlier version of itself.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Records {
    pub peers: Vec<PeerRecord>,
    pub jobs: Vec<JobRecord>,
    /// The job of each member must be in `jobs`, or have been stored before.
    pub members: Vec<(JobId, PeerId, Member)>,
}

/// How many of one job's members are in each state.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MemberCounts(Vec<(MemberState, u64)>);

/// A column that holds a value's JSON.
pub(super) struct Json<T>(pub T);

/// A column for a value whose JSON is a single string. It holds that string without the quotes.
struct JsonString<T>(T);

impl Db {
    /// Stores all of `changes`, or nothing.
    pub fn save(&mut self, changes: &Records) -> Result<(), DbError> {
        self.write(|sql| {
            for peer in &changes.peers {
                save_peer(sql, peer)?;
            }
            for job in &changes.jobs {
                sql.prepare_cached(
                    "INSERT INTO jobs VALUES (?1, ?2, ?3)
                     ON CONFLICT DO UPDATE SET state = ?2, record = ?3",
                )?
                .execute(params![job.id.0, JsonString(job.state), Json(job)])?;
            }
            for (job, peer, member) in &changes.members {
                sql.prepare_cached("INSERT OR REPLACE INTO members VALUES (?, ?, ?, ?)")?.execute(
                    params![job.0, JsonString(peer), JsonString(member.state), Json(member)],
                )?;
            }
            Ok(())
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

    /// The ledgers of the jobs that can still run, oldest first.
    pub fn open_ledgers(&self) -> Result<Vec<Ledger>, DbError> {
        self.read(|sql| {
            sql.prepare("SELECT record FROM jobs WHERE state IN (?, ?, ?, ?) ORDER BY id")?
                .query_map(rusqlite::params_from_iter(JobState::OPEN.map(JsonString)), |row| {
                    row.get(0)
                })?
                .map(|record| record.and_then(|Json(job)| with_members(sql, job)))
                .collect()
        })
    }

    /// Counts each job's members by state. It reads only an index, so it is fast. A job without
    /// members has no entry.
    pub fn member_counts(&self) -> Result<BTreeMap<JobId, MemberCounts>, DbError> {
        self.read(|sql| {
            let mut counts = BTreeMap::<_, MemberCounts>::new();
            let mut query =
                sql.prepare("SELECT job, state, count(*) FROM members GROUP BY 1, 2")?;
            for row in query.query_map([], |row| row.try_into())? {
                let (job, JsonString(state), count) = row?;
                counts.entry(JobId(job)).or_default().0.push((state, count));
            }
            Ok(counts)
        })
    }

    /// Deletes the jobs that can never run again, except for the latest `keep` of them.
    pub fn prune_jobs(&mut self, keep: u64) -> Result<(), DbError> {
        let [a, b, c, d] = JobState::OPEN.map(JsonString);
        let delete = "DELETE FROM jobs WHERE id IN (
            SELECT id FROM jobs WHERE state NOT IN (?, ?, ?, ?) ORDER BY id DESC LIMIT -1 OFFSET ?)";
        self.write(|sql| sql.execute(delete, params![a, b, c, d, integer(keep)]))?;
        Ok(())
    }
}

impl MemberCounts {
    pub fn of(&self, state: MemberState) -> u64 {
        self.0.iter().find(|(counted, _)| *counted == state).map_or(0, |(_, count)| *count)
    }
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
