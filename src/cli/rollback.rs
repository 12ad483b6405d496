//! `fdist rollback`

use fdist_proto::ReleaseName;

use super::{Context, exit::Exit, push};

/// Push the release that came before the latest one of a name
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fdist rollback office --to lab")]
pub struct Args {
    /// The release's name, as `fdist jobs` lists it
    name: ReleaseName,
    #[command(flatten)]
    job: push::JobArgs,
}

pub fn run(args: Args, context: &Context) -> anyhow::Result<Exit> {
    args.job.run(args.name, None, None, context)
}
