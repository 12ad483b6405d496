//! The guest and its surroundings: a coordinator, a neighbour that never sleeps, and Ansible.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
    thread,
};

use serde_json::{Value, json};

use crate::{
    ChildGuard,
    guest::{GUEST_IP, Guest, HOST_IP, NEIGHBOUR_IP},
    run, wait_for,
};

/// A rate that the emulated processor can keep up with.
pub const RATE: &str = "8Mbit";
const RELEASE_BYTES: usize = 4 << 20;

pub struct Testbed {
    pub guest: Guest,
    /// The most seconds by which a report has differed from QEMU.
    pub worst_error: f64,
    scratch: PathBuf,
    token: String,
    daemons: Vec<ChildGuard>,
}

impl Testbed {
    /// A guest without fdist.
    pub fn start() -> Self {
        Self::start_image("guest")
    }

    /// A guest that has the package, and has joined with these lines in its configuration.
    pub fn joined(settings: &[&str]) -> Self {
        let mut testbed = Self::start();
        testbed.join(settings);
        testbed
    }

    pub fn start_image(image: &str) -> Self {
        Self::start_with(image, "")
    }

    /// `flags` are further flags for the coordinator.
    pub fn start_with(image: &str, flags: &str) -> Self {
        let folder = PathBuf::from(env::var("FDIST_VM_DIR").expect("use tests/vm/run"));
        let scratch = folder.join("run").join(short_name());
        let _ = fs::remove_dir_all(&scratch);
        fs::create_dir_all(&scratch).unwrap();
        run(Command::new("dpkg-deb").arg("-x").arg(package()).arg(scratch.join("package")));
        let guest = Guest::boot(&folder.join(image), &scratch);
        let mut testbed =
            Self { guest, worst_error: 0.0, scratch, token: String::new(), daemons: Vec::new() };

        // On a busy host the guest can be seconds late, for which a pilot would halt its job.
        testbed.daemon(
            "coordinator",
            format!("--listen {HOST_IP}:7460 --patience 15s {flags}").trim_end(),
        );
        wait_for("the coordinator", || {
            testbed.scratch.join("coordinator/admin.sock").metadata().ok()
        });
        testbed.token = run(testbed.fdist().args(["invite", "--uses", "2"]));
        let join = format!("--join {} --name neighbour --sleep idle", testbed.token);
        testbed.daemon("peer", &format!("{join} --listen {NEIGHBOUR_IP}:7461"));

        let key = testbed.scratch.join("key");
        run(Command::new("ssh-keygen").args(["-q", "-t", "ed25519", "-N", "", "-f"]).arg(&key));
        let public = fs::read_to_string(key.with_extension("pub")).unwrap();
        testbed.guest.sh(&format!(
            "for home in /root /home/person; do
                mkdir -p $home/.ssh; echo '{public}' >$home/.ssh/authorized_keys
            done"
        ));
        testbed
    }

    pub fn join(&mut self, settings: &[&str]) {
        self.copy(Path::new(&package()), "/tmp/fdist.deb");
        // The guest has no card to ask about Wake-on-LAN.
        self.guest.sh(&format!(
            "dpkg --install /tmp/fdist.deb
            printf '%s\\n' 'wake-on-lan = true' '{}' >>/etc/fdist/peer.toml
            fdist join {}",
            settings.join("' '"),
            self.token
        ));
        self.wait_until_online();
    }

    pub fn copy(&mut self, file: &Path, to: &str) {
        let mut ssh = Command::new("ssh");
        ssh.args(SSH.split(' ')).args([&format!("root@{GUEST_IP}"), &format!("cat >{to}")]);
        self.guest.sh("systemctl start ssh");
        run(ssh.current_dir(&self.scratch).stdin(fs::File::open(file).unwrap()));
    }

    /// A place for a file of this test.
    pub fn path(&self, name: &str) -> PathBuf {
        self.scratch.join(name)
    }

    /// Runs the shipped Ansible role against the guest, and returns its most verbose log.
    pub fn run_ansible(&self) -> String {
        self.run_ansible_with(Path::new(&package()))
    }

    pub fn run_ansible_with(&self, package: &Path) -> String {
        // The guest has no card to ask about Wake-on-LAN.
        let settings = json!({
            "sleep": "suspend", "wake-on-lan": true, "max-rate": RATE,
        });
        let variables = json!({"fdist_peer_package": package, "fdist_peer_settings": settings});
        run(Command::new("ansible-playbook")
            .arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("deploy/ansible/peers.yml"))
            .args(["-vvv", "--diff", "--user=root", "--timeout=120"])
            .args(["--inventory", &format!("{GUEST_IP},"), "--extra-vars", &variables.to_string()])
            .env("ANSIBLE_SSH_ARGS", format!("{SSH} -o ControlMaster=auto -o ControlPersist=5s"))
            .env("ANSIBLE_SSH_CONTROL_PATH_DIR", &self.scratch)
            .envs([("ANSIBLE_PIPELINING", "1"), ("ANSIBLE_PYTHON_INTERPRETER", "/usr/bin/python3")])
            .envs([("FDIST_TOKEN", self.token.as_str()), ("LC_ALL", "C.UTF-8")])
            .current_dir(&self.scratch))
    }

    pub fn token(&self) -> &str {
        &self.token
    }

    /// A person's session in the guest, which lasts until this is dropped.
    pub fn log_in(&mut self) -> ChildGuard {
        let mut ssh = Command::new("ssh");
        ssh.args(SSH.split(' ')).args(["-tt", &format!("person@{GUEST_IP}"), "sleep 1000"]);
        let session =
            ChildGuard::spawn(ssh.current_dir(&self.scratch), &self.scratch.join("ssh.log"));
        wait_for("the login", || self.guest.try_sh("loginctl | grep person").ok());
        session
    }

    /// Submits a new release as a chain, and returns at once.
    pub fn push(&self, name: &str, flags: &[&str]) {
        let mut bytes = vec![0; RELEASE_BYTES];
        fastrand::fill(&mut bytes);
        fs::write(self.scratch.join(name), bytes).unwrap();
        run(self.fdist().args(["push", name, "--detach", "--scheme", "chain"]).args(flags));
    }

    /// Waits for the job to be done, and returns the guest's row of its report.
    pub fn delivered(&self, name: &str) -> Value {
        let report = wait_for("the end of the job", || {
            let jobs = self.json(&["jobs"]);
            let job = jobs.as_array()?.iter().find(|job| job["name"] == name)?;
            (job["state"] == "done").then(|| self.json(&["report", &job["job"].to_string()]))
        });
        fs::write(self.scratch.join(format!("{name}.json")), format!("{report:#}")).unwrap();
        let [sent, received] =
            [name, &format!("peer/releases/{name}")].map(|it| self.scratch.join(it));
        assert!(fs::read(sent).unwrap() == fs::read(received).unwrap());
        report["peers"].as_array().unwrap().iter().find(|it| it["name"] == "guest").unwrap().clone()
    }

    /// Submits a job for the guest alone, and returns at once.
    pub fn push_to_guest(&self, path: &Path, flags: &[&str]) {
        run(self.fdist().arg("push").arg(path).args(["--detach", "--to", "guest"]).args(flags));
    }

    /// The same with a new small file.
    pub fn push_file(&self, name: &str, flags: &[&str]) {
        fs::write(self.path(name), name).unwrap();
        self.push_to_guest(&self.path(name), flags);
    }

    /// Waits until the latest job has ended, and returns its report and the row of its first peer.
    pub fn ended_job(&self) -> (Value, Value) {
        wait_for("the end of the job", || {
            let report = self.json(&["report"]);
            (!report["ended"].is_null()).then(|| (report.clone(), report["peers"][0].clone()))
        })
    }

    /// The guest's line of `fdist peers`.
    pub fn peer(&self) -> Value {
        let peers = self.json(&["peers"]);
        peers.as_array().unwrap().iter().find(|it| it["name"] == "guest").unwrap().clone()
    }

    pub fn says(&self, arguments: &[&str]) -> String {
        run(self.fdist().args(arguments))
    }

    pub fn assert_guest_holds(&mut self, name: &str) {
        let sum = run(Command::new("sha256sum").arg(name).current_dir(&self.scratch));
        assert_eq!(self.guest.sh(&format!("cd /var/lib/fdist/releases; sha256sum {name}")), sum);
    }

    pub fn wait_until_online(&self) {
        wait_for("both peers", || {
            let peers = self.json(&["peers"]);
            let online = peers.as_array()?.iter().filter(|peer| peer["online"] == true);
            (online.count() == 2).then_some(())
        });
    }

    pub fn json(&self, arguments: &[&str]) -> Value {
        serde_json::from_str(&run(self.fdist().args(arguments).arg("--json"))).unwrap()
    }

    pub fn fdist(&self) -> Command {
        let mut fdist = Command::new(self.scratch.join("package/usr/bin/fdist"));
        fdist.current_dir(&self.scratch).args(["--state-dir", "coordinator"]).env("TZ", "UTC");
        fdist
    }

    fn daemon(&mut self, role: &str, flags: &str) {
        let mut fdistd = Command::new(self.scratch.join("package/usr/bin/fdistd"));
        fdistd.args([role, "--state-dir", role, "--max-rate", RATE]).args(flags.split(' '));
        let log = self.scratch.join(format!("{role}.log"));
        self.daemons.push(ChildGuard::spawn(fdistd.current_dir(&self.scratch), &log));
    }
}

impl Drop for Testbed {
    fn drop(&mut self) {
        if self.guest.board().is_off() && !thread::panicking() {
            return;
        }
        self.guest.press_power_button();
        // Read the journal in a thread. If the guest does not answer, a panic here during a failing
        // test would abort the process.
        let journal = "journalctl --no-pager -o short-precise -u 'fdist*' -u systemd-suspend";
        let read = thread::scope(|scope| {
            scope
                .spawn(|| {
                    self.guest.await_shell();
                    self.guest.sh(journal)
                })
                .join()
        });
        let _ = fs::write(self.scratch.join("guest.log"), read.unwrap_or_default());
    }
}

const SSH: &str = "-i key -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null";

/// A name for the test's folder that is short enough for the paths of the sockets in it.
fn short_name() -> String {
    let name = thread::current().name().unwrap_or_default().rsplit(':').next().unwrap().to_owned();
    name.chars().take(24).collect()
}

pub fn package() -> String {
    env::var("FDIST_VM_PACKAGE").expect("use tests/vm/run")
}
