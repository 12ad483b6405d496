//! Any bytes are refused, or are the one encoding of a manifest whose paths stay inside its folder.
#![no_main]

use fdist_proto::{Attributes, Manifest};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(manifest) = Manifest::decode(bytes) else { return };
    assert_eq!(manifest.encode(), bytes);
    let listing = &manifest.listing;
    // The first entry is the folder itself.
    for index in listing.indices().skip(1) {
        let path = listing.path(index);
        assert!(path.split(|byte| *byte == b'/').all(|name| !matches!(name, b"" | b"." | b"..")));
        assert!(listing.extent(index).end <= listing.content_size());
    }
    let attributes = bytes.iter().rev().cycle().take(Attributes::length_for(listing));
    if let Ok(attributes) = Attributes::decode(attributes.copied().collect(), listing) {
        assert!(listing.indices().all(|index| attributes.get(index).same_as < Some(index)));
    }
});
