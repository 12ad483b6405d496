//! Signs releases with OpenSSH keys, and checks them against a peer's trusted keys.
//!
//! A signature covers [`Release::statement`] in the namespace [`SIGNATURE_NAMESPACE`], in the
//! format of `ssh-keygen -Y sign`. Only Ed25519 keys are supported.

use std::{
    fs::File,
    io::{self, Read, Write},
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use fdist_proto::{Failure, FailureKind, Release, SIGNATURE_NAMESPACE};
use ssh_key::{Algorithm, HashAlg, LineEnding, PrivateKey, PublicKey, SshSig};

const MAX_KEY_FILE_BYTES: u64 = 1 << 20;
const NEW_KEY: &str = "make one with `ssh-keygen -t ed25519`";

/// The keys whose releases a peer publishes. Never empty.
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
    #[error("line {line} of {path:?} {fault}")]
    Line { path: PathBuf, line: usize, fault: &'static str },
    #[error("{0:?} holds no key; add the .pub file of the key that signs your releases")]
    Empty(PathBuf),
}

/// Signs `release` with the private key at `key_path`.
///
/// An encrypted key is left to `ssh-keygen`, which asks for the passphrase on the terminal, and so
/// is a public key, whose private half it finds in `ssh-agent`.
pub fn sign(release: &Release, key_path: &Path) -> Result<String, KeyError> {
    let text = read(key_path)?;
    let unsupported = || KeyError::Unsupported(key_path.into());
    let private = PrivateKey::from_openssh(&text).ok();
    let algorithm = match &private {
        Some(key) => key.algorithm(),
        None => PublicKey::from_openssh(text.trim()).map_err(|_| unsupported())?.algorithm(),
    };
    if algorithm != Algorithm::Ed25519 {
        return Err(unsupported());
    }
    let statement = release.statement();
    match private.filter(|key| !key.is_encrypted()) {
        Some(key) => (key.sign(SIGNATURE_NAMESPACE, HashAlg::Sha512, statement.as_bytes()))
            .and_then(|signature| signature.to_pem(LineEnding::LF))
            .map_err(|_| unsupported()),
        None => sign_with_keygen(&statement, key_path)
            .map_err(|error| KeyError::Keygen(key_path.into(), error)),
    }
}

impl TrustedKeys {
    /// Reads one public key a line, as in a `.pub` file or in OpenSSH's `allowed_signers`.
    pub fn load(path: &Path) -> Result<Self, KeyError> {
        let text = read(path)?;
        let keys = (text.lines().map(str::trim).zip(1..))
            .filter(|(text, _)| !text.is_empty() && !text.starts_with('#'))
            .map(|(text, line)| {
                parse_line(text).map_err(|fault| KeyError::Line { path: path.into(), line, fault })
            })
            .collect::<Result<Vec<_>, _>>()?;
        if keys.is_empty() {
            return Err(KeyError::Empty(path.into()));
        }
        Ok(Self { keys })
    }

    /// Fails unless one of the keys signed exactly this release.
    pub fn check(&self, release: &Release) -> Result<(), Failure> {
        let refuse = |reason: &str| {
            let detail = format!("{reason}; push it with --sign and a key that this peer trusts");
            Failure::new(FailureKind::Untrusted, detail)
        };
        let armoured =
            release.signature.as_ref().ok_or_else(|| refuse("the release is not signed"))?;
        let signature = SshSig::from_pem(armoured)
            .map_err(|_| refuse("the release's signature is malformed"))?;
        let signer = signature.public_key();
        let key = self.keys.iter().find(|key| key.key_data() == signer).ok_or_else(|| {
            let fingerprint = signer.fingerprint(HashAlg::Sha256);
            refuse(&format!("the release is signed by {fingerprint}, which is not a trusted key"))
        })?;
        key.verify(SIGNATURE_NAMESPACE, release.statement().as_bytes(), &signature)
            .map_err(|_| refuse("the signature is not for this release"))
    }
}

fn parse_line(text: &str) -> Result<PublicKey, &'static str> {
    let fields = Vec::from_iter(text.split_whitespace());
    let start = (fields.iter().position(|&field| field == Algorithm::Ed25519.as_str()))
        .ok_or("is not an Ed25519 public key; paste the line of an `ssh-ed25519` .pub file")?;
    // An option narrows what a key may do, so one that we ignored would widen the trust.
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

fn sign_with_keygen(statement: &str, key_path: &Path) -> io::Result<String> {
    // With its input on a pipe, ssh-keygen would not ask for the passphrase on the terminal.
    let folder = tempfile::tempdir()?;
    let message = folder.path().join("statement");
    File::create(&message)?.write_all(statement.as_bytes())?;
    let output = Command::new("ssh-keygen")
        .args(["-q", "-Y", "sign", "-n", SIGNATURE_NAMESPACE, "-f"])
        .args([key_path, &message])
        .stdin(Stdio::inherit())
        .output()?;
    if !output.status.success() {
        return Err(io::Error::other(String::from_utf8_lossy(&output.stderr).trim()));
    }
    std::fs::read_to_string(message.with_extension("sig"))
}

fn read(path: &Path) -> Result<String, KeyError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_KEY_FILE_BYTES).read_to_end(&mut bytes))
        .map_err(|error| KeyError::Unreadable(path.into(), error))?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}
