//! Only what the distribution has signed is installed, wherever it was altered.

use std::{
    fs,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
    process::Command,
};

use jiff::SignedDuration;

use crate::support::{
    archive::{Archive, deb, succeed},
    files_under, row,
    systems::{MAIN, SECURITY, Site, assert_has, states},
    text,
};

const PACKAGE: &str = "pool/tool_2_all.deb";
const INDEX: &str = "dists/one-security/main/binary-amd64/Packages";
const SIGNATURE: &str = "dists/one-security/InRelease";

/// Changes a repository's folder in a delivered mirror.
type Alteration<'a> = &'a dyn Fn(&Path);

#[test]
#[ignore = "needs apt, dpkg and gpg"]
fn the_coordinator_refuses_what_was_altered_upstream() {
    let mut site = Site::start(&[]);
    site.archive.publish(SECURITY, &[deb("tool 2")]);
    let files = [SIGNATURE, INDEX, PACKAGE].map(|file| site.archive.path(file));
    let originals = files.clone().map(|file| alter(&file));
    let system = site.add_plain_peer("pc");
    let causes = [
        "has no valid signature",
        "an index that does not match",
        "does not match its signed index",
    ];
    for ((file, original), cause) in files.iter().zip(originals).zip(causes) {
        let report = site.patch(&[], 1);
        assert_has(&report["errors"], cause);
        assert_eq!((states(&report), system.packages()), ("pc:failed".into(), "tool=1".into()));
        fs::write(file, original).unwrap();
    }
    site.patch(&[], 0);
    assert_eq!(system.packages(), "tool=2");

    site.archive.valid_for = SignedDuration::from_secs(-60);
    site.archive.sign(SECURITY);
    assert_has(&site.patch(&[], 1)["errors"], "check the coordinator's clock");
}

#[test]
#[ignore = "needs apt, dpkg and gpg"]
fn the_peer_refuses_what_was_altered_on_its_own_disk() {
    let mut site = Site::start(&[]);
    site.archive.publish(SECURITY, &[deb("tool 2")]);
    site.archive.publish("next", &[deb("tool 2")]);
    let mut stranger = Archive::start();
    stranger.publish(SECURITY, &[deb("tool 2")]);
    let (system, next) = (site.add_plain_peer("pc"), site.archive.path("dists/next"));
    let replace_suite = |repository: &Path, with: &Path| {
        fs::remove_dir_all(repository.join("dists/one-security")).unwrap();
        succeed(Command::new("cp").arg("-r").arg(with).arg(repository.join("dists/one-security")));
    };
    let link = |repository: &Path| {
        fs::remove_file(repository.join(PACKAGE)).unwrap();
        symlink(&next, repository.join(PACKAGE)).unwrap();
    };
    let alterations: [(Alteration, _); 6] = [
        (&|it| drop(alter(&it.join(PACKAGE))), "does not match its signed index"),
        (&|it| drop(alter(&it.join(INDEX))), "refuses an index"),
        (&|it| drop(alter(&it.join(SIGNATURE))), "refuses the mirror's signature"),
        (
            &|it| replace_suite(it, &stranger.path("dists/one-security")),
            "refuses the mirror's signature",
        ),
        (&|it| replace_suite(it, &next), "signed as another suite"),
        (&link, "holds a link"),
    ];
    for (alteration, cause) in alterations {
        let lock = system.lock();
        alteration(&repository(&site.deliver("pc", &[])));
        drop(lock);
        let report = site.await_end();
        assert_has(&row(&report, "pc")["error"], cause);
        assert_eq!(row(&report, "pc")["fault"], "untrusted");
        assert_eq!(
            (states(&report), system.packages()),
            ("pc:install-failed".into(), "tool=1".into())
        );
    }
    site.patch(&[], 0);
    assert_eq!((system.packages(), site.archive.sent(".deb").len()), ("tool=2".into(), 1));
}

#[test]
#[ignore = "needs apt, dpkg and gpg"]
fn the_peer_goes_by_its_own_keyring_and_its_own_clock() {
    let mut site = Site::start(&[]);
    site.archive.publish(MAIN, &[deb("tool 2")]);
    let system = site.add_plain_peer("pc");
    let (keyring, sources) =
        (system.0.join("etc/apt/archive.gpg"), system.read("etc/apt/sources.list"));
    fs::copy(Archive::start().keyring(), &keyring).unwrap();
    assert_has(&site.patch(&[], 3), "under a key that it trusts");

    fs::copy(site.archive.keyring(), &keyring).unwrap();
    system.write("etc/apt/sources.list", &sources.replace('[', "[trusted=yes valid-until-max=1 "));
    let signed = site.archive.path("dists/one/InRelease").metadata().unwrap().modified().unwrap();
    crate::support::wait_until("the signature is old", || signed.elapsed().unwrap().as_secs() >= 2);
    let report = site.patch(&[], 4);
    assert_has(&row(&report, "pc")["error"], "check that clock");
    assert_eq!(system.packages(), "tool=1");
}

#[test]
#[ignore = "needs apt, dpkg, gpg and ssh-keygen"]
fn a_mirror_needs_no_trusted_key_and_never_reaches_the_on_delivery_program() {
    let mut site = Site::start(&[]);
    site.archive.publish(SECURITY, &[deb("tool 2")]);
    let key = site.fleet.path("key");
    succeed(Command::new("ssh-keygen").args(["-q", "-t", "ed25519", "-N", "", "-f"]).arg(&key));
    let (system, public) = (site.system("pc", &[deb("tool 1")]), key.with_extension("pub"));
    site.add_peer(
        "pc",
        &system,
        "security",
        &["--trusted-keys", text(&public), "--on-delivery", "/bin/false"],
    );
    site.patch(&[], 0);
    assert_eq!(system.packages(), "tool=2");
    let report = site.fleet.push_with_status(&site.fleet.file("unsigned", 10), &[], 3);
    assert_eq!(row(&report, "pc")["state"], "failed");
}

/// Changes one byte and keeps the size. Returns what the file held.
fn alter(file: &Path) -> Vec<u8> {
    let original = fs::read(file).unwrap();
    let mut bytes = original.clone();
    let at = bytes.windows(6).position(|it| it == b"xample").unwrap_or(bytes.len() / 2);
    bytes[at] ^= 1;
    fs::write(file, bytes).unwrap();
    original
}

/// The one repository's folder in a mirror.
fn repository(mirror: &Path) -> PathBuf {
    let package = files_under(mirror).into_iter().find(|file| file.ends_with(PACKAGE)).unwrap();
    mirror.join(package.ancestors().nth(2).unwrap())
}
