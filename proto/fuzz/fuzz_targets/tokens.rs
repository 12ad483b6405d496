//! Any text is refused, or is a token that is written and read as itself.
#![no_main]

use data_encoding::BASE32_NOPAD;
use fdist_proto::{Hash, Token};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // A fuzzer cannot guess a checksum, so the bytes are also tried with a right one.
    let sealed = BASE32_NOPAD.encode(&[bytes, &Hash::of(bytes).0[..4]].concat());
    for text in [String::from_utf8_lossy(bytes).into_owned(), format!("fdist1_{sealed}")] {
        if let Ok(token) = text.parse::<Token>() {
            assert_eq!(token.reveal().parse(), Ok(token));
        }
    }
});
