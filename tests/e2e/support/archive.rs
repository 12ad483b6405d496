//! A signed Debian repository, which is built here and served on loopback.

use std::{
    collections::BTreeMap,
    fs,
    io::{BufRead, BufReader, Write},
    net::{TcpListener, TcpStream},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    thread,
};

use data_encoding::HEXLOWER;
use jiff::{SignedDuration, Timestamp};
use tempfile::TempDir;

use super::{finish, text};

pub const ARCHITECTURES: [&str; 2] = ["amd64", "arm64"];
const HTTP_DATE: &str = "%a, %d %b %Y %H:%M:%S GMT";

pub struct Archive {
    pub url: String,
    /// How long the signatures that are made from now on are valid.
    pub valid_for: SignedDuration,
    /// The codename in those signatures, if it is not the suite's name. Ubuntu's pockets share one.
    pub codename: Option<&'static str>,
    /// By suite, and by name and architecture, each package's paragraph.
    suites: BTreeMap<String, BTreeMap<(String, String), String>>,
    server: Arc<Server>,
    dir: TempDir,
}

struct Server {
    root: PathBuf,
    /// The paths of the files that it has sent.
    log: Mutex<Vec<String>>,
    is_down: AtomicBool,
}

/// A package that installs its version as `/usr/share/NAME/version`.
#[derive(Clone, Default)]
pub struct Deb {
    pub name: String,
    pub version: String,
    pub architecture: String,
    /// Further lines of its control file.
    pub control: String,
    /// The name and the text of a maintainer script.
    pub script: Option<(&'static str, String)>,
    /// The text of its configuration file `/etc/NAME.conf`.
    pub conffile: Option<String>,
}

/// Reads `NAME VERSION`, and then an architecture if it is not `all`.
pub fn deb(words: &str) -> Deb {
    let mut words = words.split(' ').chain(["all"]).map(str::to_owned);
    let [name, version, architecture] = [(); 3].map(|()| words.next().unwrap());
    Deb { name, version, architecture, ..Deb::default() }
}

impl Archive {
    pub fn start() -> Self {
        let dir = tempfile::Builder::new().prefix("fdist-apt-").tempdir().unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let (log, is_down) = Default::default();
        let server = Arc::new(Server { root: dir.path().join("www"), log, is_down });
        let serving = server.clone();
        thread::spawn(move || {
            listener.incoming().flatten().for_each(|it| drop(serving.answer(it)))
        });
        let archive = Self {
            url,
            valid_for: SignedDuration::from_hours(7 * 24),
            codename: None,
            suites: BTreeMap::new(),
            server,
            dir,
        };
        archive.gpg(&["--quick-generate-key", "archive@example.com", "ed25519", "sign", "never"]);
        archive.gpg(&["--output", text(&archive.keyring()), "--export"]);
        archive
    }

    pub fn keyring(&self) -> PathBuf {
        self.dir.path().join("archive.gpg")
    }

    /// A file of the repository.
    pub fn path(&self, path: &str) -> PathBuf {
        self.server.root.join(path)
    }

    /// Puts the packages into the suite, in place of their earlier versions, and signs it.
    pub fn publish(&mut self, suite: &str, debs: &[Deb]) {
        self.suites.entry(suite.into()).or_default();
        for deb in debs {
            let (file, bytes) = (deb.pool_path(), fs::read(self.build(deb)).unwrap());
            let stanza = format!(
                "{}Filename: {file}\nSize: {}\nSHA256: {}\n\n",
                deb.control(),
                bytes.len(),
                sha256(&bytes)
            );
            self.add_stanza(suite, deb, stanza);
        }
        self.sign(suite);
    }

    /// Lists a package in the suite, without any file. [`Self::sign`] must follow.
    pub fn add_stanza(&mut self, suite: &str, deb: &Deb, stanza: String) {
        let key = (deb.name.clone(), deb.architecture.clone());
        self.suites.entry(suite.into()).or_default().insert(key, stanza);
    }

    pub fn sign(&self, suite: &str) {
        let (folder, now) = (self.path(&format!("dists/{suite}")), Timestamp::now());
        let [date, valid_until] = [now, now + self.valid_for].map(|it| it.strftime(HTTP_DATE));
        let codename = self.codename.unwrap_or(suite);
        let mut release = format!(
            "Origin: Example\nLabel: Example\nSuite: {suite}\nCodename: {codename}\nDate: {date}\n\
             Valid-Until: {valid_until}\nArchitectures: amd64 arm64\nComponents: main\nSHA256:\n"
        );
        for architecture in ARCHITECTURES {
            let own =
                self.suites[suite].iter().filter(|((_, it), _)| it == architecture || it == "all");
            let (index, file) = (
                String::from_iter(own.map(|it| &**it.1)),
                format!("main/binary-{architecture}/Packages"),
            );
            release += &format!(" {} {} {file}\n", sha256(index.as_bytes()), index.len());
            write(&folder.join(file), &index);
        }
        let [plain, signed] = ["Release", "signed"].map(|name| self.dir.path().join(name));
        write(&plain, &release);
        self.gpg(&["--output", text(&signed), "--clearsign", text(&plain)]);
        fs::rename(signed, folder.join("InRelease")).unwrap();
    }

    /// Builds the package in the pool, unless it is there, and returns its file.
    pub fn build(&self, deb: &Deb) -> PathBuf {
        let (file, tree) = (self.path(&deb.pool_path()), TempDir::new_in(self.dir.path()).unwrap());
        if file.exists() {
            return file;
        }
        let (name, path) = (&deb.name, |inner: &str| tree.path().join(inner));
        write(&path("DEBIAN/control"), &deb.control());
        write(&path(&format!("usr/share/{name}/version")), &deb.version);
        if let Some(content) = &deb.conffile {
            write(&path(&format!("etc/{name}.conf")), content);
            write(&path("DEBIAN/conffiles"), &format!("/etc/{name}.conf\n"));
        }
        if let Some((name, script)) = &deb.script {
            let file = path(&format!("DEBIAN/{name}"));
            write(&file, &format!("#!/bin/sh\n{script}\n"));
            fs::set_permissions(file, PermissionsExt::from_mode(0o755)).unwrap();
        }
        fs::create_dir_all(self.path("pool")).unwrap();
        succeed(
            Command::new("dpkg-deb")
                .args(["--root-owner-group", "-Zgzip", "--build"])
                .arg(tree.path())
                .arg(&file),
        );
        file
    }

    /// Lines for `sources.list`, with this address.
    pub fn sources(url: &str, keyring: &Path, suites: &[&str]) -> String {
        let keyring = keyring.display();
        suites
            .iter()
            .map(|suite| format!("deb [signed-by={keyring}] {url} {suite} main\n"))
            .collect()
    }

    /// The names of the files that it has sent whose paths end in this way, sorted.
    pub fn sent(&self, ending: &str) -> Vec<String> {
        let log = self.server.log.lock().unwrap();
        let names =
            log.iter().filter(|path| path.ends_with(ending)).filter_map(|it| it.rsplit('/').next());
        let mut names = Vec::from_iter(names.map(str::to_owned));
        names.sort();
        names
    }

    pub fn set_down(&self, is_down: bool) {
        self.server.is_down.store(is_down, Ordering::SeqCst);
    }

    fn gpg(&self, arguments: &[&str]) {
        let options = ["--batch", "--yes", "--passphrase=", "--homedir", text(self.dir.path())];
        succeed(Command::new("gpg").args(options).args(arguments));
    }
}

impl Drop for Archive {
    fn drop(&mut self) {
        finish(Command::new("gpgconf").args([
            "--homedir",
            text(self.dir.path()),
            "--kill",
            "gpg-agent",
        ]));
    }
}

impl Server {
    fn answer(&self, mut stream: TcpStream) -> std::io::Result<()> {
        let lines = BufReader::new(&stream).lines().map_while(Result::ok);
        let request = Vec::from_iter(lines.take_while(|line| !line.is_empty()));
        let target = request.first().and_then(|line| line.split(' ').nth(1)).unwrap_or_default();
        // A request to a proxy names the host as well.
        let path = target
            .trim_start_matches("http://deb.example.com")
            .replace("%2b", "+")
            .replace("%7e", "~");
        let file = self.root.join(path.trim_start_matches('/'));
        let (status, body) = match fs::read(&file) {
            _ if self.is_down.load(Ordering::SeqCst) => ("403 Forbidden".into(), Vec::new()),
            Ok(body) => {
                self.log.lock().unwrap().push(path);
                let modified = Timestamp::try_from(file.metadata()?.modified()?).unwrap();
                (format!("200 OK\r\nLast-Modified: {}", modified.strftime(HTTP_DATE)), body)
            }
            Err(_) => ("404 Not Found".into(), Vec::new()),
        };
        write!(stream, "HTTP/1.0 {status}\r\nContent-Length: {}\r\n\r\n", body.len())?;
        stream.write_all(&body)
    }
}

impl Deb {
    pub fn with(self, control: &str) -> Self {
        Self { control: format!("{}{control}\n", self.control), ..self }
    }

    pub fn running(self, postinst: &str) -> Self {
        self.with_script("postinst", postinst)
    }

    pub fn with_script(self, name: &'static str, text: &str) -> Self {
        Self { script: Some((name, text.into())), ..self }
    }

    pub fn pool_path(&self) -> String {
        let version = self.version.rsplit(':').next().unwrap();
        format!("pool/{}_{version}_{}.deb", self.name, self.architecture)
    }

    pub fn control(&self) -> String {
        let Self { name, version, architecture, control, .. } = self;
        format!(
            "Package: {name}\nVersion: {version}\nArchitecture: {architecture}\n{control}\
             Maintainer: Nobody <nobody@example.com>\nDescription: a test\n"
        )
    }
}

pub fn write(path: &Path, text: &str) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, text).unwrap();
}

/// The output of a command that must succeed.
pub fn succeed(command: &mut Command) -> String {
    let output = finish(command);
    assert!(output.status.success(), "{command:?}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

pub fn sha256(bytes: &[u8]) -> String {
    HEXLOWER.encode(ring::digest::digest(&ring::digest::SHA256, bytes).as_ref())
}
