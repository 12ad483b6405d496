//! Upgrades a system from a delivered mirror. This runs as root, in a process of its own.
//!
//! The mirror and the request are not trusted. The sources, keyrings, pins and holds are the system's
//! own, and apt verifies a private copy of each file. Once dpkg has begun, nothing here stops it.

mod fault;
mod mirror;
mod readiness;

use std::{
    collections::BTreeMap,
    fs::{self, File, OpenOptions},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use fdist_proto::{Hash, OsFault, OsInstall, OsPolicy, PackageChange};
use serde::{Deserialize, Serialize};

use self::fault::Fault;
use super::{
    System, at,
    command::{Apt, Output},
    read_json,
    solver::{Solver, UPGRADE},
    sweep, write_json,
};
use crate::model::os::{InstallRequest, Inventory};

const STATE_FOLDER: &str = "var/lib/fdist-os-updates";
/// With these, dpkg keeps a configuration file that was edited, and asks nothing.
const KEEP_EDITS: [&str; 2] = ["--force-confdef", "--force-confold"];
const NEEDRESTART_LIMIT: Duration = Duration::from_secs(600);

/// What root's own configuration says.
pub struct Settings {
    pub system: System,
    pub mirror: PathBuf,
    pub policy: OsPolicy,
}

/// The latest install. It is stored before dpkg starts, and again with its result.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Record {
    id: Option<Hash>,
    /// The versions that were installed before.
    before: Option<BTreeMap<String, String>>,
    /// The earlier versions of the packages that an install has left unfinished.
    unfinished: BTreeMap<String, Option<String>>,
    result: Option<OsInstall>,
    /// How many times longer than its estimate the last install took.
    pace: Option<f64>,
}

struct Installer<'a> {
    settings: &'a Settings,
    request: &'a InstallRequest,
    folder: PathBuf,
    deadline: Option<Instant>,
    record: Record,
    notes: Vec<String>,
}

/// Keeps the machine from sleeping and from shutting down, even while the peer restarts.
struct Inhibitor(Child);

/// Carries out the request, or answers with the result that it has had already. It waits for an
/// install that is under way.
pub fn run(settings: &Settings, request: &InstallRequest) -> OsInstall {
    let deadline = request.time_left.and_then(|left| Instant::now().checked_add(left.into()));
    let folder = settings.system.root.join(STATE_FOLDER);
    let _lock = match check(settings, request).and_then(|()| lock(&folder)) {
        Ok(lock) => lock,
        Err(fault) => return result(request, Err(fault), Vec::new(), Vec::new()),
    };
    let record = read_json(&folder.join("install.json")).unwrap_or_default();
    Installer { settings, request, folder, deadline, record, notes: Vec::new() }.run()
}

impl Installer<'_> {
    fn run(mut self) -> OsInstall {
        let is_known = self.record.id == Some(self.request.id);
        if let Some(result) = self.record.result.clone().filter(|_| is_known) {
            return result;
        }
        if !is_known {
            self.record = Record {
                id: Some(self.request.id),
                pace: self.record.pace,
                unfinished: std::mem::take(&mut self.record.unfinished),
                ..Record::default()
            };
        }
        let outcome = if is_known || self.request.resume {
            Err(Fault::interrupted())
        } else {
            self.upgrade()
        };
        sweep(&self.folder.join("apt"), |_| false);
        let changes = self.changes();
        let result = result(self.request, outcome, changes, std::mem::take(&mut self.notes));
        (self.record.result, self.record.before) = (Some(result.clone()), None);
        // With a full disk the peer still gets the result, unless it restarts just now.
        let _ = self.save();
        result
    }

    fn upgrade(&mut self) -> Result<(), Fault> {
        let Settings { system, mirror, policy } = self.settings;
        let policy = self.request.policy.min(*policy);
        if self.deadline.is_some_and(|deadline| deadline <= Instant::now()) {
            return Err(Fault::no_time(None));
        }
        let _inhibitor = self.is_live().then(Inhibitor::take);
        readiness::await_lock(&system.root, self.request.patience.into(), self.deadline)?;
        let sources = system.sources()?;
        let mut inventory = system.inventory_with(policy, &sources)?;
        let versions = inventory.versions().into_iter().map(|(name, it)| (name, it.to_owned()));
        self.record.before = Some(versions.collect());
        self.save()?;
        let apt = self.apt(&inventory)?;
        // A script that fails here may be mended by the very upgrade that follows.
        if system.is_unfinished()? {
            self.configure(&apt)?;
            inventory = system.inventory_with(policy, &sources)?;
            self.notes.push("an earlier install was unfinished, and was taken up again".into());
        }
        let verified = mirror::verify(&apt, mirror, &inventory, &sources)?;
        let (suites, only) = (&verified.suites[..], verified.only.as_ref());
        let solution =
            Solver { apt: &apt, mirror, inventory: &inventory, policy, suites, only }.solve()?;
        mirror::check_whole(mirror, &solution.upgrades)?;
        readiness::check_space(&system.root, &self.folder, &solution)?;
        let estimate = readiness::estimate(&solution);
        readiness::check_time(estimate, self.record.pace, self.deadline)?;

        let started = Instant::now();
        let output = apt.get(&UPGRADE, None)?;
        self.keep_log(&output);
        if !output.succeeded {
            self.configure(&apt)?;
            return Err(Fault::of_upgrade(&output));
        }
        if !solution.upgrades.is_empty() {
            self.record.pace = Some(started.elapsed().div_duration_f64(estimate));
            self.restart_services(&apt);
        }
        Ok(())
    }

    fn apt(&self, inventory: &Inventory) -> Result<Apt, Fault> {
        let (root, folder) = (&self.settings.system.root, self.folder.join("apt"));
        sweep(&folder, |_| false);
        let mut apt = Apt::new(&folder, Some(root), &inventory.architectures)?;
        apt.set("Acquire::By-Hash", false);
        apt.set("Acquire::PDiffs", false);
        apt.set("Acquire::IndexTargets::deb::Packages::CompressionTypes", "uncompressed");
        apt.set("DPkg::Lock::Timeout", Duration::from(self.request.patience).as_secs().min(60));
        apt.set("DPkg::Use-Pty", false);
        // These hooks are about the machine's own lists, which stay as they are.
        let mut hooks = vec!["APT::Update::Pre-Invoke", "APT::Update::Post-Invoke"];
        hooks.extend(["APT::Update::Post-Invoke-Success", "APT::Update::Post-Invoke-Stats"]);
        if !self.is_live() {
            // apt would run another system's hooks on this one.
            hooks.extend([
                "DPkg::Pre-Invoke",
                "DPkg::Post-Invoke",
                "DPkg::Pre-Install-Pkgs",
                "AptCli::Hooks",
            ]);
            apt.set("Dir::State::status", root.join("var/lib/dpkg/status").display());
            apt.set("DPkg::Inhibit-Shutdown", false);
            for inner in ["var/lib/apt", "var/log/apt"] {
                fs::create_dir_all(root.join(inner)).map_err(at(root))?;
            }
        }
        hooks.into_iter().for_each(|hook| apt.clear(hook));
        self.dpkg_options().iter().for_each(|option| apt.set("DPkg::Options::", option));
        Ok(apt)
    }

    fn dpkg_options(&self) -> Vec<String> {
        let mut options = Vec::from(KEEP_EDITS.map(String::from));
        if !self.is_live() {
            let root = self.settings.system.root.display();
            options.extend([format!("--root={root}"), "--force-not-root".into()]);
        }
        options
    }

    /// Lets dpkg finish all that it can.
    fn configure(&mut self, apt: &Apt) -> Result<(), Fault> {
        let mut dpkg = Command::new("dpkg");
        let output =
            apt.run(dpkg.args(self.dpkg_options()).args(["--configure", "--pending"]), None)?;
        self.keep_log(&output);
        Ok(())
    }

    /// needrestart was held back during the install. Its own configuration says what it restarts.
    fn restart_services(&mut self, apt: &Apt) {
        if self.is_live() && Path::new("/usr/sbin/needrestart").exists() {
            let output = apt.run(&mut Command::new("needrestart"), Some(NEEDRESTART_LIMIT));
            let has_failed = !output.is_ok_and(|output| output.succeeded);
            self.notes.extend(has_failed.then(|| "needrestart has failed; run it by hand".into()));
        }
    }

    /// Sends the output to the journal, and notes the edited files that dpkg has kept.
    fn keep_log(&mut self, output: &Output) {
        output.text.lines().for_each(|line| tracing::info!("{}", line.escape_debug()));
        let prompts = output.text.split("Configuration file '").skip(1);
        let kept = prompts.filter(|prompt| prompt.contains("Keeping old config file"));
        for (file, _) in kept.filter_map(|prompt| prompt.split_once('\'')) {
            self.notes
                .push(format!("the edited {file} was kept; compare it with {file}.dpkg-dist"));
        }
    }

    /// A package counts as changed by the install that finishes it.
    fn changes(&mut self) -> Vec<PackageChange> {
        let inventory = self.settings.system.inventory(self.settings.policy);
        let (Some(before), Ok(inventory)) = (&self.record.before, inventory) else {
            return Vec::new();
        };
        let (mut earlier, mut changes) = (std::mem::take(&mut self.record.unfinished), Vec::new());
        for package in inventory.installed() {
            let name = inventory.full_name(&package.name, &package.architecture);
            let from = earlier.remove(&name).unwrap_or_else(|| before.get(&name).cloned());
            if package.is_unfinished() {
                self.record.unfinished.insert(name, from);
            } else if from.as_ref() != Some(&package.version) {
                changes.push(PackageChange { name, from, to: package.version.clone() });
            }
        }
        changes
    }

    /// Whether the system is the one that is running.
    fn is_live(&self) -> bool {
        self.settings.system.root == Path::new("/")
    }

    fn save(&self) -> Result<(), Fault> {
        Ok(write_json(&self.folder.join("install.json"), &self.record)?)
    }
}

impl Inhibitor {
    /// Without logind there is nothing to inhibit. The lock ends with `cat`, when its input closes.
    fn take() -> Option<Self> {
        let mut command = Command::new("systemd-inhibit");
        command.args(["--what=sleep:shutdown", "--who=fdist", "--why=Installing updates", "cat"]);
        command.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().ok().map(Self)
    }
}

impl Drop for Inhibitor {
    fn drop(&mut self) {
        // Waiting closes the input first.
        let _ = self.0.wait();
    }
}

fn check(settings: &Settings, request: &InstallRequest) -> Result<(), Fault> {
    let is_allowed = settings.policy.min(request.policy).installs()
        && settings.system.root == Path::new(&request.root);
    let refusal = "root's configuration does not allow this install; set os-updates and any os-root in \
        /etc/fdist/peer.toml, and not with flags";
    is_allowed.then_some(()).ok_or_else(|| Fault::new(OsFault::Other, refusal))
}

fn lock(folder: &Path) -> Result<File, Fault> {
    let mut options = OpenOptions::new();
    options.write(true).create(true).truncate(false).mode(0o600);
    let file = fs::create_dir_all(folder).and_then(|()| options.open(folder.join("lock")));
    Ok(file.and_then(|file| file.lock().map(|()| file)).map_err(at(folder))?)
}

fn result(
    request: &InstallRequest,
    outcome: Result<(), Fault>,
    changes: Vec<PackageChange>,
    notes: Vec<String>,
) -> OsInstall {
    let (fault, error) = outcome.err().map(|fault| (fault.kind, fault.text)).unzip();
    let mut result = OsInstall { job: request.job, fault, error, changes, notes };
    result.shorten();
    result
}
