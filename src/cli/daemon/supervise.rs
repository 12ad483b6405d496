//! `fdistd supervise`, which a peer runs for each install.

use std::{path::PathBuf, time::Duration};

use fdist_proto::JobId;

use crate::{
    cli::exit::Exit,
    host::{service, supervisor},
};

/// Run an install for a peer, and keep its result even if the peer restarts
#[derive(clap::Args)]
#[command(hide = true, after_help = "Example:\n  fdistd supervise install 7 60000 ./hook app")]
pub struct Args {
    /// Gets the result
    folder: PathBuf,
    /// The job that the install belongs to
    job: u64,
    /// How long the program may run, in milliseconds
    time_limit: u64,
    /// The program
    program: PathBuf,
    /// Its one argument
    argument: PathBuf,
}

pub fn run(Args { folder, job, time_limit, program, argument }: Args) -> anyhow::Result<Exit> {
    // The process would otherwise be listed as "exe", after the path by which it was started.
    let _only_for_show = rustix::thread::set_name(c"fdistd-install");
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async {
        service::survive_file_size_limit()?;
        let (stop, time_limit) = (service::termination()?, Duration::from_millis(time_limit));
        tokio::select! {
            result = supervisor::supervise(&folder, JobId(job), (&program, &argument), time_limit) => {
                Ok(result.map(|()| Exit::Done)?)
            }
            // Dropping the install ends its processes.
            () = stop => Ok(Exit::Failed),
        }
    })
}
