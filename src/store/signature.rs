//! Signs releases with OpenSSH keys, and checks them against a peer's trusted keys.
//!
//! A signature covers [`Release::statement`] or [`Release::digest_statement`] in the namespace
//! [`SIGNATURE_NAMESPACE`], in the format of `ssh-keygen -Y sign`. Only Ed25519 keys are supported.

use std::{
    fs::File,
    io::{self, Read, Write},
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use fdist_proto::{Failure, FailureKind, Hash, Release, SIGNATURE_NAMESPACE};
use ssh_key::{Algorithm, HashAlg, LineEnding, PrivateKey, PublicKey, SshSig};

const MAX_KEY_FILE_BYTES: u64 = 1 << 20;
const NEW_KEY: &str = "make one with `ssh-keygen -t ed25519`";

/// The keys whose releases a peer publishes. There is always at least one.
#[derive(Clone, Debug)]
pub struct TrustedKeys {
    keys: Vec<PublicKey>,
}

/// Why a key cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error("cannot read the key file {0:?}: {1}; check its path and its permissions")]
    Unreadable(PathBuf, io::Error),
    #[error("{0:?} is not an OpenSSH Ed25519 key, the only kind that fdist supports; {NEW_KEY}")]
    Unsupported(PathBuf),
    #[error(
        "{0:?} is encrypted or public, so ssh-keygen must sign with it, which failed: {1}; \
         run this in a terminal, or `ssh-add` the key and give --sign its .pub file"
    )]
    Keygen(PathBuf, io::Error),
    #[error("line {line} of {path:?} {reason}")]
    Line { path: PathBuf, line: usize, reason: &'static str },
    #[error("{0:?} holds no key; add the .pub file of the key that signs your releases")]
    Empty(PathBuf),
}

/// Signs `release` with the private key at `key_path`.
///
/// An encrypted key is passed to `ssh-keygen`, which asks for the passphrase on the terminal. A
/// public key is passed to it too, and it finds the private half in `ssh-agent`.
pub fn sign(release: &Release, key_path: &Path) -> Result<String, KeyError> {
    sign_all([release.statement()], key_path).map(|[signature]| signature)
}

/// As [`sign`], and returns a signature of the release's digest as well.
pub fn sign_with_digest(
    release: &Release,
    digest: Hash,
    key_path: &Path,
) -> Result<[String; 2], KeyError> {
    sign_all([release.statement(), release.digest_statement(digest)], key_path)
}

impl TrustedKeys {
    /// Reads one public key a line, as in a `.pub` file or in OpenSSH's `allowed_signers`.
    pub fn load(path: &Path) -> Result<Self, KeyError> {
        let text = read(path)?;
        let keys = (text.lines().map(str::trim).zip(1..))
            .filter(|(text, _)| !text.is_empty() && !text.starts_with('#'))
            .map(|(text, line)| {
                parse_line(text).map_err(|reason| KeyError::Line {
                    path: path.into(),
                    line,
                    reason,
                })
            })
            .collect::<Result<Vec<_>, _>>()?;
        if keys.is_empty() {
            return Err(KeyError::Empty(path.into()));
        }
        Ok(Self { keys })
    }

    /// Fails unless one of the keys signed exactly this release.
    pub fn check(&self, release: &Release) -> Result<(), Failure> {
        self.verify(&release.statement(), release.signature.as_deref())
    }

    /// Whether one of the keys signed this digest for this release.
    pub fn vouch_for(&self, release: &Release, digest: Hash, signature: Option<&str>) -> bool {
        self.verify(&release.digest_statement(digest), signature).is_ok()
    }

    fn verify(&self, statement: &str, armoured: Option<&str>) -> Result<(), Failure> {
        let refuse = |reason: &str| {
            let detail = format!("{reason}; push it with --sign and a key that this peer trusts");
            Failure::new(FailureKind::Untrusted, detail)
        };
        let armoured = armoured.ok_or_else(|| refuse("the release is not signed"))?;
        let signature = SshSig::from_pem(armoured)
            .map_err(|_| refuse("the release's signature is malformed"))?;
        let signer = signature.public_key();
        let key = self.keys.iter().find(|key| key.key_data() == signer).ok_or_else(|| {
            let fingerprint = signer.fingerprint(HashAlg::Sha256);
            refuse(&format!("the release is signed by {fingerprint}, which is not a trusted key"))
        })?;
        key.verify(SIGNATURE_NAMESPACE, statement.as_bytes(), &signature)
            .map_err(|_| refuse("the signature is not for this release"))
    }
}

fn sign_all<const N: usize>(
    mut texts: [String; N],
    key_path: &Path,
) -> Result<[String; N], KeyError> {
    let key_text = read(key_path)?;
    let unsupported = || KeyError::Unsupported(key_path.into());
    let private = PrivateKey::from_openssh(&key_text).ok();
    let algorithm = match &private {
        Some(key) => key.algorithm(),
        None => PublicKey::from_openssh(key_text.trim()).map_err(|_| unsupported())?.algorithm(),
    };
    if algorithm != Algorithm::Ed25519 {
        return Err(unsupported());
    }
    let Some(key) = private.filter(|key| !key.is_encrypted()) else {
        return sign_with_keygen(texts, key_path)
            .map_err(|error| KeyError::Keygen(key_path.into(), error));
    };
    for text in &mut texts {
        *text = (key.sign(SIGNATURE_NAMESPACE, HashAlg::Sha512, text.as_bytes()))
            .and_then(|signature| signature.to_pem(LineEnding::LF))
            .map_err(|_| unsupported())?;
    }
    Ok(texts)
}

fn parse_line(text: &str) -> Result<PublicKey, &'static str> {
    let fields = Vec::from_iter(text.split_whitespace());
    let start = (fields.iter().position(|&field| field == Algorithm::Ed25519.as_str()))
        .ok_or("is not an Ed25519 public key; paste the line of an `ssh-ed25519` .pub file")?;
    // An option restricts what a key may do, so ignoring one would trust the key more than was
    // intended.
    let is_principal = |field: &str| !field.contains('=') && field != "cert-authority";
    let our_namespace = format!("namespaces=\"{SIGNATURE_NAMESPACE}\"");
    match fields[..start] {
        [] => {}
        [principal] if is_principal(principal) => {}
        [principal, option] if is_principal(principal) && option == our_namespace => {}
        _ => return Err("has options that fdist cannot honour; leave only the key"),
    }
    let key = Vec::from_iter(fields[start..].iter().copied().take(2)).join(" ");
    PublicKey::from_openssh(&key).map_err(|_| "holds a damaged key; paste its .pub file again")
}

/// Signs all texts in one run, so that a passphrase is asked for only once.
fn sign_with_keygen<const N: usize>(
    mut texts: [String; N],
    key_path: &Path,
) -> io::Result<[String; N]> {
    // With its input on a pipe, ssh-keygen would not ask for the passphrase on the terminal.
    let folder = tempfile::tempdir()?;
    let paths: [PathBuf; N] = std::array::from_fn(|at| folder.path().join(format!("text-{at}")));
    for (text, path) in texts.iter().zip(&paths) {
        File::create(path)?.write_all(text.as_bytes())?;
    }
    let output = Command::new("ssh-keygen")
        .args(["-q", "-Y", "sign", "-n", SIGNATURE_NAMESPACE, "-f"])
        .arg(key_path)
        .args(&paths)
        .stdin(Stdio::inherit())
        .output()?;
    if !output.status.success() {
        return Err(io::Error::other(String::from_utf8_lossy(&output.stderr).trim()));
    }
    for (text, path) in texts.iter_mut().zip(&paths) {
        *text = std::fs::read_to_string(path.with_extension("sig"))?;
    }
    Ok(texts)
}

fn read(path: &Path) -> Result<String, KeyError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_KEY_FILE_BYTES).read_to_end(&mut bytes))
        .map_err(|error| KeyError::Unreadable(path.into(), error))?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

#[cfg(test)]
mod tests {
    use std::fs;

    use fdist_proto::ReleaseKind;
    use ssh_key::private::Ed25519Keypair;
    use tempfile::NamedTempFile;

    use super::*;

    #[test]
    fn only_the_release_that_a_trusted_key_signed_passes() {
        let trusted = load(&format!("# ours\n\n{}\n{}", public(1), public(2))).unwrap();
        let good = signed(2);
        assert_eq!(trusted.check(&good), Ok(()));
        for (bad, reason) in [
            (release(), "is not signed"),
            (signed(3), "not a trusted key"),
            (Release { signature: Some("x".into()), ..release() }, "malformed"),
            (Release { name: "other".parse().unwrap(), ..good.clone() }, "not for this release"),
            (Release { hash: Hash::of(b"other"), ..good.clone() }, "not for this release"),
            (Release { size: 4, ..good.clone() }, "not for this release"),
            (Release { kind: ReleaseKind::File { mode: 0o755 }, ..good }, "not for this release"),
        ] {
            let failure = trusted.check(&bad).unwrap_err();
            assert_eq!(failure.kind, FailureKind::Untrusted);
            assert!(failure.detail.contains(reason), "{}", failure.detail);
        }
    }

    #[test]
    fn a_line_that_cannot_be_honoured_in_full_is_an_error() {
        let key = public(1);
        for start in ["", "ops@example.com ", "* namespaces=\"fdist\" "] {
            assert_eq!(load(&format!("{start}{key}")).unwrap().check(&signed(1)), Ok(()));
        }
        for (text, reason) in [
            (format!("ops valid-before=\"20200101\" {key}"), "line 1 "),
            (format!("ops namespaces=\"git\" {key}"), "options"),
            (format!("cert-authority {key}"), "options"),
            (format!("{key}\nssh-rsa AAAA"), "line 2 "),
            ("ssh-ed25519 AAAA".into(), "damaged key"),
            ("# nothing".into(), "holds no key"),
        ] {
            let error = load(&text).unwrap_err().to_string();
            assert!(error.contains(reason), "{error}");
        }
    }

    #[test]
    fn a_file_that_is_no_key_says_how_to_make_one() {
        let error = sign(&release(), file("hello").path()).unwrap_err().to_string();
        assert!(error.contains("ssh-keygen -t ed25519"), "{error}");
    }

    #[test]
    #[ignore = "needs ssh-keygen"]
    fn ssh_keygen_verifies_our_signatures_and_makes_the_same() {
        let signature = signed(1).signature.unwrap();
        let (signers, armoured) = (file(&format!("ops {}", public(1))), file(&signature));
        let verify = |statement: &str| {
            let output = Command::new("ssh-keygen")
                .args(["-Y", "verify", "-I", "ops", "-n", "fdist", "-f"])
                .args([signers.path(), "-s".as_ref(), armoured.path()])
                .stdin(file(statement).reopen().unwrap())
                .output();
            output.unwrap().status.success()
        };
        assert!(verify(&release().statement()));
        assert!(!verify("something else"));
        let (key, digest) = (private(1), Hash::of(b"digest"));
        let statements = [release().statement(), release().digest_statement(digest)];
        let theirs = sign_with_keygen(statements, key.path()).unwrap();
        assert_eq!(theirs, sign_with_digest(&release(), digest, key.path()).unwrap());
        assert_eq!(theirs[0], signature);
    }

    fn release() -> Release {
        let (kind, hash) = (ReleaseKind::File { mode: 0o644 }, Hash::of(b"one"));
        Release { name: "app".parse().unwrap(), kind, hash, size: 3, signature: None }
    }

    fn signed(seed: u8) -> Release {
        Release { signature: Some(sign(&release(), private(seed).path()).unwrap()), ..release() }
    }

    fn key(seed: u8) -> PrivateKey {
        Ed25519Keypair::from_seed(&[seed; 32]).into()
    }

    fn private(seed: u8) -> NamedTempFile {
        file(&key(seed).to_openssh(LineEnding::LF).unwrap())
    }

    fn public(seed: u8) -> String {
        key(seed).public_key().to_openssh().unwrap()
    }

    fn load(text: &str) -> Result<TrustedKeys, KeyError> {
        TrustedKeys::load(file(text).path())
    }

    fn file(text: &str) -> NamedTempFile {
        let file = NamedTempFile::new().unwrap();
        fs::write(&file, text).unwrap();
        file
    }
}
