//! Uploads a release to the coordinator. The command sends the request, streams the release, checks
//! the coordinator's copy, signs it, and commits.
//!
//! No job exists before the commit, so a push that fails or is interrupted here leaves nothing.

use std::{
    collections::HashSet,
    path::{Path, PathBuf},
};

use anyhow::ensure;
use fdist_proto::{Hash, Release, ReleaseKind, ReleaseName};

use super::{admin, exit::usage};
use crate::{
    model::admin::{AdminReply, AdminRequest, Push, PushOptions},
    net::admin::Client,
    store::{
        signature,
        source::{Source, SourceError},
    },
};

pub struct Upload {
    pub push: Push,
    pub options: PushOptions,
    /// The file or folder.
    pub path: PathBuf,
    pub signing_key: Option<PathBuf>,
}

impl Upload {
    /// Returns the coordinator's answer to [`AdminRequest::Commit`].
    pub fn submit(self, state_dir: &Path) -> anyhow::Result<AdminReply> {
        let source = Source::open(&self.path).map_err(classify)?;
        let name = self.push.name.clone();
        let (mut client, known) = begin(state_dir, self.push, self.options)?;
        let (release, digest) = stream(&source, known.as_ref(), &mut client)?;
        let release = Release { name, ..release };
        let commit = match (self.signing_key, digest) {
            (Some(key), Some(digest)) => {
                let [signature, digest_signature] =
                    signature::sign_with_digest(&release, digest, &key).map_err(usage)?;
                AdminRequest::CommitSigned { signature, digest_signature }
            }
            (key, _) => {
                let signature = key.map(|key| signature::sign(&release, &key));
                AdminRequest::Commit { signature: signature.transpose().map_err(usage)? }
            }
        };
        Ok(client.ask(&commit)?)
    }
}

/// The path's last component, also where the path ends in `.` or `..`.
pub fn default_name(path: &Path) -> anyhow::Result<ReleaseName> {
    let resolved = path.canonicalize().ok();
    let name = path.file_name().or_else(|| resolved.as_deref()?.file_name());
    let name = name.and_then(|name| name.to_str()?.parse().ok());
    name.ok_or_else(|| usage(format!("{path:?} cannot name the release; give one with --name")))
}

/// Asks to push, and returns the pieces that the coordinator holds. An older one names none, and
/// takes only a stream of version 1.
fn begin(
    state_dir: &Path,
    push: Push,
    options: PushOptions,
) -> anyhow::Result<(Client, Option<HashSet<Hash>>)> {
    let mut client = Client::connect(state_dir)?;
    match client.ask(&AdminRequest::PushChanges(push.clone(), options)) {
        Ok(AdminReply::ReadyForChanges(known)) => {
            return Ok((client, Some(HashSet::from_iter(known))));
        }
        Ok(_) => return Err(admin::unexpected()),
        Err(error) if error.is_unknown_request() => {}
        Err(error) => return Err(error.into()),
    }
    let mut client = Client::connect(state_dir)?;
    // The first release knows only the plain request.
    let request = match options == PushOptions::default() {
        true => AdminRequest::Push(push),
        false => AdminRequest::PushWith(push, options),
    };
    ensure!(client.ask(&request)? == AdminReply::Ready, admin::unexpected());
    Ok((client, None))
}

/// Returns the coordinator's snapshot, and the digest if the stream had one.
fn stream(
    source: &Source,
    known: Option<&HashSet<Hash>>,
    client: &mut Client,
) -> anyhow::Result<(Release, Option<Hash>)> {
    let template = "{bar:24} {percent:>3}% handing over {decimal_total_bytes}";
    let bar = admin::progress_bar(source.total_bytes(), template);
    let progress = |done| bar.set_position(done);
    let sent = match known {
        Some(known) => source.send_changes(client.writer(), known, progress),
        None => source.send(client.writer(), progress),
    };
    drop(bar);
    let sent = match sent {
        Ok(sent) => sent,
        // The coordinator sends the reason before it closes the connection, so read that.
        Err(error @ SourceError::Write(_)) => {
            return client.receive().map(|_| Err(error.into()))?;
        }
        Err(error) => return Err(classify(error)),
    };
    for warning in &sent.warnings {
        admin::tell(&format!("warning: {warning}"));
    }
    if sent.digest.is_none() && sent.kind == ReleaseKind::Folder {
        admin::tell(
            "warning: the coordinator is older than this fdist command, so the release goes \
             without its times, holes and hard links; upgrade fdistd, and restart the coordinator",
        );
    }
    // The release is signed next, so it must be the one that was read here, whatever the
    // coordinator claims.
    let release = snapshot(client)?;
    ensure!(
        (release.kind, release.hash, release.size) == (sent.kind, sent.hash, sent.size),
        "the coordinator's copy differs from what was sent; check its disk, and push again"
    );
    Ok((release, sent.digest))
}

fn snapshot(client: &mut Client) -> anyhow::Result<Release> {
    match client.receive()? {
        AdminReply::Snapshot(release) => Ok(release),
        _ => Err(admin::unexpected()),
    }
}

/// Marks an error as wrong usage if the path that the administrator gave is at fault.
fn classify(error: SourceError) -> anyhow::Error {
    match error {
        SourceError::Changed(_) | SourceError::Write(_) => error.into(),
        _ => usage(error),
    }
}
