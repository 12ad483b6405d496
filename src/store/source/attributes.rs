//! Finds the attributes that a source's entries carry, and the rights that they cannot.

use std::collections::HashMap;

use fdist_proto::{Attributes, EntryAttributes, EntryKind, ReleaseKind};
use rustix::fs::{FileType, listxattr};

use crate::store::files::{BLOCK_BYTES, Omission, ScannedRelease, Status, below, nanos};

/// The longest list of names that Linux returns for a file's extended attributes.
const MOST_NAME_BYTES: usize = 64 << 10;

/// Takes the status of each entry of a scan.
#[derive(Default)]
pub struct AttributeCollector {
    attributes: Attributes,
    count: usize,
    is_single_file: bool,
    /// The first entry of each file that has several names, by its device and inode.
    linked: HashMap<(u64, u64), (usize, Status)>,
}

impl AttributeCollector {
    pub fn add(&mut self, status: &Status) {
        let (index, is_file) = (self.count, status.kind == FileType::RegularFile);
        self.count += 1;
        if index == 0 && is_file {
            self.is_single_file = true;
            return self.attributes.push(EntryAttributes::default());
        }
        // The first status of a file stands for all its names, so that they agree.
        let (first, status) = match is_file && status.links > 1 {
            true => *self.linked.entry((status.device, status.inode)).or_insert((index, *status)),
            false => (index, *status),
        };
        self.attributes.push(EntryAttributes {
            // A single file often travels as it is, with no room for a time. So it never has one.
            modified: (!self.is_single_file).then(|| nanos(status.modified)),
            sparse: is_file && status.allocated.saturating_add(BLOCK_BYTES) <= status.size,
            same_as: (first != index).then_some(first),
        });
    }

    pub fn finish(self) -> Attributes {
        self.attributes
    }
}

/// The capabilities and ACLs in the source, in listing order.
pub fn dropped_rights(files: &ScannedRelease) -> Vec<Omission> {
    let listing = &files.listing;
    let count = if files.kind() == ReleaseKind::Folder { listing.indices().end } else { 1 };
    let (mut dropped, mut names) = (Vec::new(), vec![0; MOST_NAME_BYTES]);
    for index in (0..count).filter(|it| !matches!(listing.entry(*it).kind, EntryKind::Link { .. }))
    {
        let path = below(files.path(), &if index == 0 { Vec::new() } else { listing.path(index) });
        let length = listxattr(&path, &mut names[..]).unwrap_or(0);
        let has =
            |start: &[u8]| names[..length].split(|it| *it == 0).any(|it| it.starts_with(start));
        dropped.extend(has(b"security.capability").then(|| Omission::Capabilities(path.clone())));
        dropped.extend(has(b"system.posix_acl_").then_some(Omission::Acl(path)));
    }
    dropped
}
