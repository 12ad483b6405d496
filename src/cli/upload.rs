//! Uploads a release to the coordinator. The command sends the request, streams the release, checks
//! the coordinator's copy, signs it, and commits.
//!
//! No job exists before the commit, so a push that fails or is interrupted here leaves nothing.

use std::path::{Path, PathBuf};

use anyhow::ensure;
use fdist_proto::{Release, ReleaseName};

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
        let mut client = Client::connect(state_dir)?;
        // An older coordinator knows only the plain request.
        let request = match self.options == PushOptions::default() {
            true => AdminRequest::Push(self.push),
            false => AdminRequest::PushWith(self.push, self.options),
        };
        if client.ask(&request)? != AdminReply::Ready {
            return Err(admin::unexpected());
        }
        let release = Release { name, ..stream(&source, &mut client)? };
        let signature = self.signing_key.map(|key| signature::sign(&release, &key));
        Ok(client
            .ask(&AdminRequest::Commit { signature: signature.transpose().map_err(usage)? })?)
    }
}

/// The path's last component, also where the path ends in `.` or `..`.
pub fn default_name(path: &Path) -> anyhow::Result<ReleaseName> {
    let resolved = path.canonicalize().ok();
    let name = path.file_name().or_else(|| resolved.as_deref()?.file_name());
    let name = name.and_then(|name| name.to_str()?.parse().ok());
    name.ok_or_else(|| usage(format!("{path:?} cannot name the release; give one with --name")))
}

fn stream(source: &Source, client: &mut Client) -> anyhow::Result<Release> {
    let template = "{bar:24} {percent:>3}% handing over {decimal_total_bytes}";
    let bar = admin::progress_bar(source.total_bytes(), template);
    let sent = source.send(client.writer(), |done| bar.set_position(done));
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
    // The release is signed next, so it must be the one that was read here, whatever the
    // coordinator claims.
    let release = snapshot(client)?;
    ensure!(
        (release.kind, release.hash, release.size) == (sent.kind, sent.hash, sent.size),
        "the coordinator's copy differs from what was sent; check its disk, and push again"
    );
    Ok(release)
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
