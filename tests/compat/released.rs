//! Builds the first release from the repository's history, once, and keeps it under `target/`.

use std::{
    env,
    fs::{self, File},
    path::Path,
    process::Command,
    sync::LazyLock,
};

use crate::support::Programs;

/// The commit of the first release, which speaks only wire version 1.
const COMMIT: &str = "a8743cc1ba35d98b8a5498f369ad033aeb62269a";

/// The programs of the first release.
pub fn old() -> Programs {
    static BUILT: LazyLock<Result<Programs, String>> = LazyLock::new(build_if_missing);
    BUILT.clone().unwrap_or_else(|error| panic!("{error}"))
}

/// The programs of the working tree.
pub fn new() -> Programs {
    Programs::current()
}

fn build_if_missing() -> Result<Programs, String> {
    let home = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("released-{COMMIT:.7}"));
    fs::create_dir_all(&home).unwrap();
    // A second run of the tests waits here until the first has finished building.
    let lock = File::create(home.join("lock")).unwrap();
    lock.lock().unwrap();
    let programs = home.join("bin");
    if !programs.exists() {
        let (source, target) = (home.join("source"), home.join("target"));
        extract(&source)?;
        run(&mut cargo_build(&source, &target))?;
        // The folder gets its name only now, so an interrupted build is never taken for a whole one.
        fs::rename(target.join("debug"), &programs).unwrap();
    }
    Ok(Programs(programs))
}

fn extract(source: &Path) -> Result<(), String> {
    let archive = source.with_extension("tar");
    let mut git = Command::new("git");
    git.current_dir(env!("CARGO_MANIFEST_DIR")).args(["archive", COMMIT, "--output"]).arg(&archive);
    run(&mut git).map_err(|error| {
        format!(
            "these tests build commit {COMMIT:.7}, which git cannot find here; run them in a clone \
             with the whole history (`git fetch --unshallow`)\n{error}"
        )
    })?;
    fs::create_dir_all(source).unwrap();
    run(Command::new("tar").arg("-xf").arg(&archive).arg("-C").arg(source))
}

/// A build that reuses the working tree's compiled dependencies, and overwrites none of its files.
fn cargo_build(source: &Path, target: &Path) -> Command {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(source).args(["build", "--locked", "--bins", "--target-dir"]).arg(target);
    // Intermediate files go to the shared folder, and only the finished programs go to `target`.
    cargo.env("CARGO_BUILD_BUILD_DIR", Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap());
    // The old crates have the same names and versions as the current ones. Cargo gives other file
    // names to what it builds through a workspace wrapper, and `env` is a wrapper that does nothing.
    cargo.env("RUSTC_WORKSPACE_WRAPPER", "env").env("CARGO_INCREMENTAL", "0");
    // Cargo sets these for a test. Some build scripts watch them, and would run again.
    for (name, _) in env::vars_os() {
        let is_set_for_test = |prefix| name.to_string_lossy().starts_with(prefix);
        if ["CARGO_PKG_", "CARGO_MANIFEST_"].into_iter().any(is_set_for_test) {
            cargo.env_remove(name);
        }
    }
    cargo
}

fn run(command: &mut Command) -> Result<(), String> {
    let program = command.get_program().to_owned();
    match command.output() {
        Ok(output) if output.status.success() => Ok(()),
        Ok(output) => Err(format!("{program:?}: {}", String::from_utf8_lossy(&output.stderr))),
        Err(error) => Err(format!("cannot run {program:?}: {error}; install it")),
    }
}
