//! Runs apt's and dpkg's programs with a configuration that is written for the occasion.

use std::{
    fmt::Write as _,
    fs::{self, File},
    io::{Read, Seek, SeekFrom},
    path::{Path, PathBuf},
    process::{Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use super::{AptError, at};

/// Only the end of a longer output is read.
const MAX_OUTPUT_BYTES: u64 = 32 << 20;
const POLL: Duration = Duration::from_millis(10);
const PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

/// What both sides must set alike, whatever their machines say.
const ALIKE: [(&str, &str); 16] = [
    ("APT::Install-Recommends", "false"),
    ("APT::Install-Suggests", "false"),
    ("APT::Default-Release", ""),
    ("APT::Get::Always-Include-Phased-Updates", "true"),
    ("APT::Get::AllowUnauthenticated", "false"),
    ("APT::Get::AutomaticRemove", "false"),
    ("APT::Get::Force-Yes", "false"),
    ("APT::Ignore-Hold", "false"),
    ("APT::Update::Error-Mode", "any"),
    ("Acquire::AllowInsecureRepositories", "false"),
    ("Acquire::AllowDowngradeToInsecureRepositories", "false"),
    ("Acquire::AllowWeakRepositories", "false"),
    ("Acquire::GzipIndexes", "false"),
    ("Acquire::IndexTargets::deb::Packages::KeepCompressed", "false"),
    ("Acquire::Languages", "none"),
    ("Dir::Cache::pkgcache", ""),
];

/// A folder with all the files of one use of apt.
pub struct Apt {
    pub folder: PathBuf,
    /// The system whose own configuration is read first, if any.
    root: Option<PathBuf>,
    settings: String,
}

pub struct Output {
    pub succeeded: bool,
    /// Both streams, in the order in which they were written.
    pub text: String,
}

impl Apt {
    /// An apt that keeps its lists, sources, pins and downloads in `folder`. With a `root` it works on
    /// that system, and otherwise it reads no configuration and knows no installed package.
    pub fn new(
        folder: &Path,
        root: Option<&Path>,
        architectures: &[String],
    ) -> Result<Self, AptError> {
        for inner in ["lists/partial", "archives/partial", "empty"] {
            fs::create_dir_all(folder.join(inner)).map_err(at(folder))?;
        }
        let mut apt =
            Self { folder: folder.into(), root: root.map(Into::into), settings: String::new() };
        apt.clear("APT::Architectures");
        apt.set("APT::Architecture", architectures.first().map_or("", String::as_str));
        architectures.iter().for_each(|it| apt.set("APT::Architectures::", it));
        ALIKE.iter().for_each(|(key, value)| apt.set(key, value));
        for (key, file) in [
            ("Dir::State::lists", "lists"),
            ("Dir::Cache::archives", "archives"),
            ("Dir::Cache::srcpkgcache", "sources.bin"),
            ("Dir::Etc::sourcelist", "fdist.sources"),
            ("Dir::Etc::sourceparts", "empty"),
            ("Dir::Etc::preferences", "preferences"),
            ("Dir::Etc::preferencesparts", "empty"),
        ] {
            apt.set(key, folder.join(file).display());
        }
        if root.is_none() {
            apt.write("status", "")?;
            apt.set("Dir::State::status", folder.join("status").display());
            apt.set("Dir::State::extended_states", folder.join("marks").display());
            apt.set("Dir::Log", folder.display());
        }
        if root != Some(Path::new("/")) {
            // apt's own user could not enter the folder.
            apt.set("APT::Sandbox::User", "root");
        }
        Ok(apt)
    }

    pub fn set(&mut self, key: &str, value: impl std::fmt::Display) {
        let _infallible = writeln!(self.settings, "{key} \"{value}\";");
    }

    pub fn clear(&mut self, key: &str) {
        let _infallible = writeln!(self.settings, "#clear {key};");
    }

    pub fn write(&self, file: &str, text: &str) -> Result<(), AptError> {
        let path = self.folder.join(file);
        fs::write(&path, text).map_err(at(&path))
    }

    /// Runs `apt-get` in the folder `archives`. Without a `limit` it is never stopped.
    pub fn get(&self, arguments: &[&str], limit: Option<Duration>) -> Result<Output, AptError> {
        // apt reads this file first, then the machine's configuration, and last the one after `-c`.
        let empty = self.folder.join("empty");
        self.write(
            "first.conf",
            &match &self.root {
                Some(root) => root_setting(root),
                None => format!(
                    "Dir::Etc::main \"/dev/null\";\nDir::Etc::parts \"{}\";\n",
                    empty.display()
                ),
            },
        )?;
        self.write("last.conf", &self.settings)?;
        let mut command = Command::new("apt-get");
        command.env("APT_CONFIG", self.folder.join("first.conf"));
        command.arg("-c").arg(self.folder.join("last.conf")).args(["--quiet", "--yes"]);
        self.run(command.args(arguments).current_dir(self.folder.join("archives")), limit)
    }

    /// The output goes to a file, so the program does not depend on this process.
    pub fn run(&self, command: &mut Command, limit: Option<Duration>) -> Result<Output, AptError> {
        let path = self.folder.join("output");
        run(command, File::create(&path).map_err(at(&path))?, limit).and_then(|succeeded| {
            Ok(Output { succeeded, text: tail(File::open(&path)).map_err(at(&path))? })
        })
    }
}

impl Output {
    /// The lines in which apt says what went wrong, or else the last line.
    pub fn complaint(&self) -> String {
        let is_summary = |line: &&str| {
            line.contains("Some index files failed") || line.contains("Some files failed")
        };
        let errors = self.text.lines().filter_map(|line| line.strip_prefix("E: "));
        let warnings = self.text.lines().filter_map(|line| line.strip_prefix("W: GPG error: "));
        let mut lines = Vec::from_iter(warnings.chain(errors).filter(|it| !is_summary(it)).take(2));
        lines.extend(self.text.lines().last().filter(|_| lines.is_empty()));
        let text =
            lines.join(" ").split_whitespace().collect::<Vec<_>>().join(" ").replace("; ", ", ");
        text[..text.floor_char_boundary(500)].trim_end_matches('.').to_owned()
    }

    pub fn mentions(&self, phrases: &[&str]) -> bool {
        phrases.iter().any(|phrase| self.text.contains(phrase))
    }
}

/// The settings in the apt configuration of the system under `root`, with each key in lower case.
pub fn settings_of(root: &Path) -> Result<Vec<(String, String)>, AptError> {
    let mut command = Command::new("apt-config");
    let first = (root != Path::new("/")).then(|| {
        let file = tempfile::NamedTempFile::new()?;
        fs::write(&file, root_setting(root)).map(|()| file)
    });
    let first = first.transpose().map_err(at(&std::env::temp_dir()))?;
    command.envs(first.iter().map(|file| ("APT_CONFIG", file.path())));
    let output = command.args(["dump", "--format", "%f=%v%n"]).stdin(Stdio::null()).output();
    let output = output.map_err(|error| cannot_run(&command, &error))?;
    let text = String::from_utf8_lossy(&output.stdout);
    let pairs = text.lines().filter_map(|line| line.split_once('='));
    Ok(pairs.map(|(key, value)| (key.to_lowercase(), value.to_owned())).collect())
}

fn root_setting(root: &Path) -> String {
    format!("Dir \"{}\";\n", root.join("").display())
}

fn run(command: &mut Command, output: File, limit: Option<Duration>) -> Result<bool, AptError> {
    let path = std::env::var("PATH").map_or(PATH.to_owned(), |own| format!("{own}:{PATH}"));
    command.envs([("LC_ALL", "C.UTF-8"), ("LANGUAGE", ""), ("PATH", &path)]);
    command.envs([("DEBIAN_FRONTEND", "noninteractive"), ("APT_LISTCHANGES_FRONTEND", "none")]);
    command.envs([("APT_LISTBUGS_FRONTEND", "none"), ("UCF_FORCE_CONFFOLD", "1")]);
    if command.get_program() != "needrestart" {
        command.env("NEEDRESTART_SUSPEND", "1");
    }
    let copy = output.try_clone().map_err(|error| cannot_run(command, &error))?;
    let child = command
        .env_remove("NOTIFY_SOCKET")
        .stdin(Stdio::null())
        .stdout(copy)
        .stderr(output)
        .spawn();
    let mut child = child.map_err(|error| cannot_run(command, &error))?;
    let Some(deadline) = limit.map(|limit| Instant::now() + limit) else {
        return Ok(child.wait().map_err(|error| cannot_run(command, &error))?.success());
    };
    while Instant::now() < deadline {
        match child.try_wait().map_err(|error| cannot_run(command, &error))? {
            Some(status) => return Ok(status.success()),
            None => thread::sleep(POLL),
        }
    }
    drop((child.kill(), child.wait()));
    Err(AptError(
        "apt ran past its time limit; check the load of the machine and its network".into(),
    ))
}

fn cannot_run(command: &Command, error: &std::io::Error) -> AptError {
    let program = command.get_program().display();
    AptError(format!("cannot run {program}: {error}; patching needs Debian or Ubuntu, with apt"))
}

fn tail(file: std::io::Result<File>) -> std::io::Result<String> {
    let (mut file, mut bytes) = (file?, Vec::new());
    file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(MAX_OUTPUT_BYTES)))?;
    file.take(MAX_OUTPUT_BYTES).read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}
