//! `fdist releases`

use fdist_proto::ReleaseName;

use super::{Context, admin, exit::Exit};
use crate::{
    model::admin::{AdminReply, AdminRequest},
    report::{releases::ReleaseList, terminal::Style},
};

/// List each name's releases, and count the peers that hold what they should
#[derive(clap::Args)]
#[command(after_help = "Examples:
  fdist releases
  fdist releases office

A peer is in one of these states:
  current         it has said that it holds what it should
  behind          it holds another release, an altered copy or nothing, or it
                  has yet to remove a withdrawn name
  unconfirmed     it probably holds what it should, but has yet to say so or is
                  still installing
  install-failed  its on-delivery program failed or was cut off

Current peers may hold different releases, since each follows the latest push
or assignment that covers it.")]
pub struct Args {
    /// Only this name, with its peers and why they are not current
    name: Option<ReleaseName>,
}

pub fn run(Args { name }: Args, context: &Context) -> anyhow::Result<Exit> {
    let request = AdminRequest::Releases { name: name.clone() };
    let AdminReply::Releases(view) = admin::ask(&context.state_dir, &request)? else {
        return Err(admin::unexpected());
    };
    let list = ReleaseList::new(view);
    context.print(&list, |out| match (&list.names[..], &name) {
        ([], None) => writeln!(out, "No releases yet. Push one with `fdist push PATH`."),
        ([], Some(name)) => {
            writeln!(out, "No release is called {:?}; see `fdist releases`.", name.as_str())
        }
        (_, None) => list.write(out, Style::for_stdout()),
        (_, Some(_)) => list.write_with_peers(out, Style::for_stdout()),
    })?;
    Ok(Exit::Done)
}
