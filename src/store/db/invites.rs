//! Invites, and the decision whether a machine may enrol.

use fdist_proto::{Hash, Invitation, Moment, PeerId, Refusal};
use rusqlite::{Connection, OptionalExtension, params};

use super::{
    Db, DbError,
    records::{Json, JsonString, integer, save_peer},
};
use crate::model::roster::{InviteView, Learned, PeerRecord};

/// What an invite token allows. Only the hash of its secret is stored.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Invite {
    pub secret_hash: Hash,
    pub uses: u64,
    pub expires: Moment,
    pub groups: Vec<String>,
    /// The machine that uses it takes this peer's name, groups and figures, and the peer is revoked.
    pub replaces: Option<PeerId>,
}

/// The answer to a request for a certificate.
#[derive(Clone, Debug, PartialEq)]
pub enum Admission {
    /// The peer is stored, and the invite has one use less.
    New {
        record: Box<PeerRecord>,
        replaces: Option<PeerId>,
    },
    /// The peer is already enrolled, so this is a renewal or a retry after a lost reply. Nothing
    /// changed.
    Known,
    Refused(Refusal),
}

impl Db {
    pub fn add_invite(&mut self, invite: &Invite) -> Result<(), DbError> {
        let Invite { secret_hash, uses, expires, groups, replaces } = invite;
        let replaces = replaces.map(|peer| peer.to_string());
        let row = params![
            secret_hash.to_string(),
            integer(*uses),
            integer(expires.0),
            Json(groups),
            replaces
        ];
        self.write(|sql| sql.execute("INSERT INTO invites VALUES (?, ?, ?, ?, ?)", row))?;
        Ok(())
    }

    /// The invites that can still be used, the first to expire first.
    pub fn invites(&self, now: Moment) -> Result<Vec<InviteView>, DbError> {
        let query = "SELECT secret_hash, uses_left, expires_micros, groups, peers.record
            FROM invites LEFT JOIN peers ON peers.id = replaces
            WHERE uses_left > 0 AND expires_micros > ? ORDER BY expires_micros";
        self.read(|sql| {
            let mut query = sql.prepare(query)?;
            let rows = query.query_map([integer(now.0)], |row| {
                let (JsonString(hash), uses_left, expires, Json(groups), replaced) =
                    row.try_into()?;
                let replaces = Option::map(replaced, |Json::<PeerRecord>(peer)| peer.name);
                let (id, expires) = (InviteView::id_of(hash), Moment(expires));
                Ok(InviteView { id, uses_left, expires, groups, replaces })
            })?;
            rows.collect()
        })
    }

    /// Deletes the invite with this id, and says whether there was one.
    pub fn revoke_invite(&mut self, id: &str) -> Result<bool, DbError> {
        let length = InviteView::id_of(Hash([0; 32])).len();
        let delete = "DELETE FROM invites WHERE substr(secret_hash, 1, ?) = ?";
        Ok(self.write(|sql| sql.execute(delete, params![length, id]))? > 0)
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
    let query = "SELECT uses_left, expires_micros, groups, peers.record
        FROM invites LEFT JOIN peers ON peers.id = replaces WHERE secret_hash = ?";
    let invite: Option<(u64, u64, _, Option<Json<PeerRecord>>)> =
        sql.prepare_cached(query)?.query_row([&secret_hash], |row| row.try_into()).optional()?;
    let (groups, replaced) = match invite {
        None => return Ok(Admission::Refused(Refusal::TokenUnknown)),
        Some((0, ..)) => return Ok(Admission::Refused(Refusal::TokenUsed)),
        Some((_, expires, ..)) if Moment(expires) <= now => {
            return Ok(Admission::Refused(Refusal::TokenExpired));
        }
        Some((.., Json(groups), replaced)) => (groups, replaced.map(|Json(old)| old)),
    };
    let record = match &replaced {
        Some(old) => PeerRecord {
            overrides: old.overrides.clone(),
            learned: Learned { distrusted: false, ..old.learned },
            ..PeerRecord::new(id, old.name.clone(), old.groups.clone())
        },
        None => PeerRecord::new(id, name.clone(), groups),
    };
    let replaces = replaced.as_ref().map(|old| old.id);
    let namesake = params![record.name.as_str(), replaces.map(|peer| peer.to_string())];
    if sql
        .prepare_cached("SELECT 1 FROM peers WHERE name = ? AND NOT revoked AND id IS NOT ?")?
        .exists(namesake)?
    {
        return Ok(Admission::Refused(Refusal::NameTaken));
    }
    sql.prepare_cached("UPDATE invites SET uses_left = uses_left - 1 WHERE secret_hash = ?")?
        .execute([&secret_hash])?;
    if let Some(old) = replaced {
        save_peer(sql, &PeerRecord { revoked: true, ..old })?;
    }
    save_peer(sql, &record)?;
    Ok(Admission::New { record: Box::new(record), replaces })
}
