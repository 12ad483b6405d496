//! The message of the feature `set-aside`.

use serde::{Deserialize, Deserializer, Serialize, de::Error as _};

use crate::JobId;

/// The most items in one [`SetAsideList`].
pub const MAX_SET_ASIDE_ITEMS: usize = 16;

/// The longest path of a [`SetAside`], in bytes.
pub const MAX_SET_ASIDE_PATH_BYTES: usize = 4096;

/// Everything that a peer has moved out of one job's way. A later list replaces an earlier one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SetAsideList {
    /// The job for which the items were moved.
    pub job: JobId,
    /// At most [`MAX_SET_ASIDE_ITEMS`] items, in the order in which they were moved.
    #[serde(deserialize_with = "few_items")]
    pub items: Vec<SetAside>,
}

/// A file, folder or link that a peer has moved, and keeps.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SetAside {
    /// Where it lies now, in at most [`MAX_SET_ASIDE_PATH_BYTES`] bytes. Whoever shows it escapes it.
    #[serde(deserialize_with = "short_path")]
    pub path: String,
    /// Why it was not deleted.
    pub reason: SetAsideReason,
}

/// Why a peer moved something instead of deleting it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SetAsideReason {
    /// It lay under a release's name, but fdist did not put it there.
    NotPublishedByFdist,
    /// It is what remains of an earlier release, and the daemon's user may not delete it.
    Undeletable,
}

impl SetAside {
    /// An item at this path, which is cut short if it is longer than the limit.
    pub fn new(path: &str, reason: SetAsideReason) -> Self {
        let fits =
            |(at, letter): &(usize, char)| at + letter.len_utf8() <= MAX_SET_ASIDE_PATH_BYTES;
        let path = path.char_indices().take_while(fits).map(|(_, letter)| letter).collect();
        Self { path, reason }
    }
}

fn few_items<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<SetAside>, D::Error> {
    let items = Vec::deserialize(deserializer)?;
    if items.len() > MAX_SET_ASIDE_ITEMS {
        return Err(D::Error::custom(format!(
            "more than {MAX_SET_ASIDE_ITEMS} items are set aside"
        )));
    }
    Ok(items)
}

fn short_path<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    let path = String::deserialize(deserializer)?;
    if path.len() > MAX_SET_ASIDE_PATH_BYTES {
        return Err(D::Error::custom(format!("a path exceeds {MAX_SET_ASIDE_PATH_BYTES} bytes")));
    }
    Ok(path)
}
