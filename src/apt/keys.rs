//! The key IDs in OpenPGP keyrings and signatures (RFC 9580).
//!
//! They only tell repositories apart. Nothing is verified here.

use data_encoding::{BASE64, HEXLOWER};
use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, SHA256, digest};

const SIGNATURE: u8 = 2;
const KEY_TAGS: [u8; 2] = [6, 14];
const ISSUER: u8 = 16;
const ISSUER_FINGERPRINT: u8 = 33;

/// The IDs of the keys and subkeys in a keyring, which may be armoured.
pub fn of_keyring(file: &[u8]) -> Vec<String> {
    let bytes = binary(file, "-----BEGIN PGP PUBLIC KEY BLOCK-----");
    let keys = packets(&bytes).filter(|(tag, _)| KEY_TAGS.contains(tag));
    keys.filter_map(|(_, key)| key_id(key)).collect()
}

/// The IDs of the keys that have signed an `InRelease`, or made a `Release.gpg`.
pub fn of_signatures(file: &[u8]) -> Vec<String> {
    let bytes = binary(file, "-----BEGIN PGP SIGNATURE-----");
    let signatures = packets(&bytes).filter(|(tag, _)| *tag == SIGNATURE);
    signatures.filter_map(|(_, signature)| issuer(signature)).collect()
}

fn binary(file: &[u8], begin: &str) -> Vec<u8> {
    if file.first().is_some_and(|first| first & 0x80 != 0) {
        return file.to_vec();
    }
    let text = String::from_utf8_lossy(file);
    let decode = |block: &str| {
        let lines = block.lines().map(str::trim).take_while(|it| !it.starts_with(['=', '-']));
        let digits = String::from_iter(lines.filter(|line| !line.contains([':', '.'])));
        BASE64.decode(digits.as_bytes()).unwrap_or_default()
    };
    text.split(begin).skip(1).flat_map(decode).collect()
}

/// Each packet's tag and body, up to the first that is malformed.
fn packets(mut rest: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let header = *rest.split_off_first()?;
        let (tag, length) = match header & 0x40 {
            0 => (header >> 2 & 15, number(&mut rest, 1 << (header & 3))?),
            _ => (header & 63, length(&mut rest)?),
        };
        Some((tag, rest.split_off(..length)?))
    })
}

fn length(rest: &mut &[u8]) -> Option<usize> {
    match number(rest, 1)? {
        short @ ..192 => Some(short),
        255 => number(rest, 4),
        first => Some(((first - 192) << 8) + number(rest, 1)? + 192),
    }
}

fn number(rest: &mut &[u8], bytes: usize) -> Option<usize> {
    Some(rest.split_off(..bytes)?.iter().fold(0, |number, byte| number << 8 | usize::from(*byte)))
}

fn key_id(key: &[u8]) -> Option<String> {
    let length = u32::try_from(key.len()).ok()?.to_be_bytes();
    let fingerprint = match key.first()? {
        4 => digest(&SHA1_FOR_LEGACY_USE_ONLY, &[&[0x99], &length[2..], key].concat()),
        6 => digest(&SHA256, &[&[0x9b], &length[..], key].concat()),
        _ => return None,
    };
    id_of(fingerprint.as_ref())
}

fn id_of(fingerprint: &[u8]) -> Option<String> {
    let id: &[u8; 8] = match fingerprint.len() {
        32 => fingerprint.first_chunk()?,
        _ => fingerprint.last_chunk()?,
    };
    Some(HEXLOWER.encode(id))
}

fn issuer(mut signature: &[u8]) -> Option<String> {
    let length_bytes = match signature.split_off(..4)?[0] {
        4 => 2,
        6 => 4,
        _ => return None,
    };
    // The subpackets that the signature covers come first, and then the others.
    for _ in 0..2 {
        let area_length = number(&mut signature, length_bytes)?;
        let mut area = signature.split_off(..area_length)?;
        while let Some(length) = length(&mut area) {
            let (kind, body) = area.split_off(..length)?.split_first()?;
            match kind & 127 {
                ISSUER => return id_of(body),
                ISSUER_FINGERPRINT => return id_of(body.get(1..)?),
                _ => {}
            }
        }
    }
    None
}
