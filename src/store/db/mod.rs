//! The coordinator's SQLite database: invites, peers, the catalog and the ledgers of jobs.
//!
//! Every method blocks, and every write is one transaction that is on the disk when it returns.

mod invites;
mod records;
#[cfg(test)]
mod tests;

use std::{
    io::ErrorKind,
    path::{Path, PathBuf},
};

use rusqlite::{Connection, ErrorCode};
use rusqlite_migration::{M, Migrations};

pub use self::{
    invites::{Admission, Invite},
    records::Records,
};
use super::state::{StateDir, private_file};

const FILE: &str = "coordinator.db";

/// One step for each version of the schema. A step that has shipped never changes.
const MIGRATIONS: &[M<'static>] = &[M::up(include_str!("1.sql")), M::up(include_str!("2.sql"))];

#[derive(Debug)]
pub struct Db {
    connection: Connection,
    path: PathBuf,
}

#[derive(Debug, thiserror::Error)]
pub enum DbError {
    #[error(
        "{} is missing or empty; restore the state folder from a backup, or start anew in an empty one",
        .0.display()
    )]
    Lost(PathBuf),
    #[error(
        "{} is damaged ({detail}) and was left as it is; restore the state folder from a backup",
        .path.display()
    )]
    Damaged { path: PathBuf, detail: String },
    #[error(
        "{} has version {version}, and this fdistd reads {}; upgrade fdistd",
        .path.display(), MIGRATIONS.len()
    )]
    Newer { path: PathBuf, version: usize },
    #[error("cannot use {}: {detail}; check its disk for space and its permissions", .path.display())]
    Unusable { path: PathBuf, detail: String },
}

impl Db {
    /// Opens the folder's database, creating or upgrading it if need be.
    pub fn open(state: &StateDir) -> Result<Self, DbError> {
        Self::open_file(state.path().join(FILE))
    }

    /// Opens like [`Db::open`], but the database must exist. Use it for a folder that has had one,
    /// where a new database would forget the fleet.
    pub fn reopen(state: &StateDir) -> Result<Self, DbError> {
        let path = state.path().join(FILE);
        match path.metadata() {
            Ok(file) if file.len() == 0 => Err(DbError::Lost(path)),
            Err(error) if error.kind() == ErrorKind::NotFound => Err(DbError::Lost(path)),
            _ => Self::open_file(path),
        }
    }

    fn open_file(path: PathBuf) -> Result<Self, DbError> {
        let unusable = |detail| DbError::Unusable { path: path.clone(), detail };
        // Create the file as private first, because SQLite gives its journal the same mode.
        private_file().open(&path).map_err(|cause| unusable(cause.to_string()))?;
        let connection = Connection::open(&path).map_err(|error| explain(&path, error))?;
        let mut db = Self { connection, path: path.clone() };

        let version =
            db.read(|sql| sql.pragma_query_value(None, "user_version", |row| row.get(0)))?;
        if version > MIGRATIONS.len() {
            return Err(DbError::Newer { path, version });
        }
        let verdict: String =
            db.read(|sql| sql.query_row("PRAGMA quick_check(1)", [], |row| row.get(0)))?;
        if verdict != "ok" {
            return Err(DbError::Damaged { path, detail: verdict.replace('\n', " ") });
        }
        db.read(|sql| {
            sql.execute_batch(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON",
            )
        })?;
        Migrations::from_slice(MIGRATIONS)
            .to_latest(&mut db.connection)
            .map_err(|error| unusable(error.to_string()))?;
        Ok(db)
    }

    fn read<T>(
        &self,
        query: impl FnOnce(&Connection) -> rusqlite::Result<T>,
    ) -> Result<T, DbError> {
        query(&self.connection).map_err(|error| explain(&self.path, error))
    }

    fn write<T>(
        &mut self,
        change: impl FnOnce(&Connection) -> rusqlite::Result<T>,
    ) -> Result<T, DbError> {
        let committed = self.connection.transaction().and_then(|transaction| {
            let value = change(&transaction)?;
            transaction.commit().map(|()| value)
        });
        committed.map_err(|error| explain(&self.path, error))
    }
}

fn explain(path: &Path, error: rusqlite::Error) -> DbError {
    let (path, detail) = (path.to_owned(), error.to_string());
    let code = error.sqlite_error_code();
    if matches!(code, Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase))
        || matches!(error, rusqlite::Error::FromSqlConversionFailure(..))
    {
        DbError::Damaged { path, detail }
    } else {
        DbError::Unusable { path, detail }
    }
}
