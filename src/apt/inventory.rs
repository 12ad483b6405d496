//! An inventory's bytes, as they travel and are stored: JSON in one zstd frame.

use std::{collections::BTreeSet, fs, io::Read, path::PathBuf};

use fdist_proto::{Hash, MAX_INVENTORY_BYTES, OsInventory};

use super::{AptError, at, replace};
use crate::model::os::Inventory;

const MAX_JSON_BYTES: u64 = 16 << 20;
/// A frame cannot make the reader allocate more than two to this power.
const MAX_WINDOW_LOG: u32 = 24;

pub fn encode(inventory: &Inventory) -> Result<OsInventory, AptError> {
    inventory.check().map_err(unusable)?;
    let json = serde_json::to_vec(inventory).map_err(unusable)?;
    let bytes = zstd::bulk::compress(&json, zstd::DEFAULT_COMPRESSION_LEVEL).map_err(unusable)?;
    if json.len() as u64 > MAX_JSON_BYTES || bytes.len() > MAX_INVENTORY_BYTES {
        return Err(unusable("it is too large"));
    }
    Ok(OsInventory(bytes))
}

pub(super) fn decode(bytes: &[u8]) -> Result<Inventory, AptError> {
    let (mut decoder, mut json) = (zstd::Decoder::new(bytes).map_err(unusable)?, Vec::new());
    decoder.window_log_max(MAX_WINDOW_LOG).map_err(unusable)?;
    decoder.take(MAX_JSON_BYTES).read_to_end(&mut json).map_err(unusable)?;
    // serde's own message can quote any amount of the input.
    let inventory: Inventory =
        serde_json::from_slice(&json).map_err(|_| unusable("it is malformed"))?;
    inventory.check().map(|()| inventory).map_err(unusable)
}

fn unusable(cause: impl std::fmt::Display) -> AptError {
    AptError(format!("its list of packages is unusable: {cause}; run `fdist doctor` on it"))
}

/// The coordinator's inventories, in a file for each hash. They are checked when they are read.
#[derive(Clone)]
pub struct Inventories(pub PathBuf);

impl Inventories {
    pub fn store(&self, hash: Hash, OsInventory(bytes): &OsInventory) -> Result<(), AptError> {
        fs::create_dir_all(&self.0).map_err(at(&self.0))?;
        replace(&self.0.join(hash.to_string()), bytes)
    }

    pub fn list(&self) -> BTreeSet<Hash> {
        let entries = fs::read_dir(&self.0).into_iter().flatten().flatten();
        entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
    }

    pub fn remove(&self, hash: Hash) {
        let _gone_already = fs::remove_file(self.0.join(hash.to_string()));
    }

    pub(super) fn read(&self, hash: Hash) -> Result<Inventory, AptError> {
        let path = self.0.join(hash.to_string());
        decode(&fs::read(&path).map_err(at(&path))?)
    }
}
