//! Invites, and the decision whether a machine may enrol.

use fdist_proto::{Hash, Invitation, Moment, PeerId, Refusal};
use rusqlite::{Connection, OptionalExtension, params};

use super::{
    Db, DbError,
    records::{Json, integer, save_peer},
};
use crate::model::roster::PeerRecord;

/// What an invite token allows. Only the hash of its secret is stored.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Invite {
    pub secret_hash: Hash,
    pub uses: u64,
    pub expires: Moment,
    pub groups: Vec<String>,
}

/// The answer to a request for a certificate.
#[derive(Clone, Debug, PartialEq)]
pub enum Admission {
    /// The peer is stored, and the invite has one use less.
    New(Box<PeerRecord>),
    /// The peer is already enrolled, so this is a renewal or a retry after a lost reply. Nothing
    /// changed.
    Known,
    Refused(Refusal),
}

impl Db {
    pub fn add_invite(&mut self, invite: &Invite) -> Result<(), DbError> {
        let Invite { secret_hash, uses, expires, groups } = invite;
        let row =
            params![secret_hash.to_string(), integer(*uses), integer(expires.0), Json(groups)];
        self.write(|sql| sql.execute("INSERT INTO invites VALUES (?, ?, ?, ?)", row))?;
        Ok(())
    }

    /// Decides whether the key `id` gets a certificate. A refusal does not use up the invite.
    pub fn admit(
        &mut self,
        id: PeerId,
        invitation: Option<&Invitation>,
        now: Moment,
    ) -> Result<Admission, DbError> {
        self.write(|sql| {
            let revoked = sql
                .prepare_cached("SELECT revoked FROM peers WHERE id = ?")?
                .query_row([id.to_string()], |row| row.get(0))
                .optional()?;
            match (revoked, invitation) {
                (Some(true), _) => Ok(Admission::Refused(Refusal::Revoked)),
                (Some(false), _) => Ok(Admission::Known),
                (None, None) => Ok(Admission::Refused(Refusal::PeerUnknown)),
                (None, Some(invitation)) => redeem(sql, id, invitation, now),
            }
        })
    }
}

fn redeem(
    sql: &Connection,
    id: PeerId,
    Invitation { secret, name }: &Invitation,
    now: Moment,
) -> rusqlite::Result<Admission> {
    let secret_hash = secret.hash().to_string();
    let invite: Option<(u64, u64, Json<Vec<String>>)> = sql
        .prepare_cached(
            "SELECT uses_left, expires_micros, groups FROM invites WHERE secret_hash = ?",
        )?
        .query_row([&secret_hash], |row| row.try_into())
        .optional()?;
    let mut named = sql.prepare_cached("SELECT 1 FROM peers WHERE name = ? AND NOT revoked")?;
    let refusal = match invite {
        None => Refusal::TokenUnknown,
        Some((0, ..)) => Refusal::TokenUsed,
        Some((_, expires, _)) if Moment(expires) <= now => Refusal::TokenExpired,
        Some(_) if named.exists([name.as_str()])? => Refusal::NameTaken,
        Some((.., Json(groups))) => {
            sql.prepare_cached(
                "UPDATE invites SET uses_left = uses_left - 1 WHERE secret_hash = ?",
            )?
            .execute([&secret_hash])?;
            let record = PeerRecord::new(id, name.clone(), groups);
            save_peer(sql, &record)?;
            return Ok(Admission::New(Box::new(record)));
        }
    };
    Ok(Admission::Refused(refusal))
}
