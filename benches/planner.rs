//! How long `fdist plan` and `fdist simulate` take for large fleets, and in how much memory.
//!
//! `cargo bench --bench planner`, or with `-- DIR` for the `fdist` in another folder.

use std::{
    fs,
    io::{self, Write},
    path::{Path, PathBuf},
    process::{Command, Stdio},
    thread,
    time::{Duration, Instant},
};

const NIGHT: &str = "simulate --peers 10000 --size 4GiB --rate 1Gbit --switch-time 3s";

fn main() -> io::Result<()> {
    let folder = std::env::args().skip(1).find(|arg| !arg.starts_with("--"));
    let fdist = folder.map_or(PathBuf::from(env!("CARGO_BIN_EXE_fdist")), |folder| {
        Path::new(&folder).join("fdist")
    });
    let plans =
        [10_000, 100_000, 1_000_000].map(|peers| format!("plan --peers {peers} --size 100GB"));
    let nights = [NIGHT.to_owned(), format!("{NIGHT} --wake-spread 3s --never-wake 1% --die 0.1%")];
    for (command, runs) in
        plans.iter().map(|plan| (plan, 5)).chain(nights.iter().map(|night| (night, 1)))
    {
        let mut measured =
            (0..runs).map(|_| measure(&fdist, command)).collect::<io::Result<Vec<_>>>()?;
        measured.sort();
        let (time, peak_kib, last_line) = &measured[runs / 2];
        writeln!(
            io::stdout(),
            "{:8.3} s {:6} MB  fdist {command}",
            time.as_secs_f64(),
            peak_kib * 1024 / 1_000_000
        )?;
        if runs == 1 {
            writeln!(io::stdout(), "{last_line}")?;
        }
    }
    Ok(())
}

/// Runs a command. Returns its time, its peak memory as last sampled, and the last paragraph of its
/// output.
fn measure(fdist: &Path, command: &str) -> io::Result<(Duration, u64, String)> {
    let (start, output) = (Instant::now(), tempfile::NamedTempFile::new()?);
    let mut child = Command::new(fdist)
        .args(command.split(' '))
        .stdout(Stdio::from(output.reopen()?))
        .spawn()?;
    let mut peak_kib = 0;
    let status = loop {
        let status = fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap_or_default();
        let peak = status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB")?.parse().ok());
        peak_kib = peak.unwrap_or(peak_kib);
        match child.try_wait()? {
            Some(status) => break status,
            None => thread::sleep(Duration::from_millis(1)),
        }
    };
    if !status.success() {
        return Err(io::Error::other(format!("fdist {command} failed")));
    }
    let (time, text) = (start.elapsed(), fs::read_to_string(output.path())?);
    Ok((time, peak_kib, text.rsplit("\n\n").next().unwrap_or_default().trim_end().to_owned()))
}
