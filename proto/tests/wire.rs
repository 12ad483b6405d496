//! Pins the bytes of every message of version 1 to `vectors.tsv`, and feeds the decoders damaged ones.

use std::{collections::BTreeSet, fmt::Debug};

use data_encoding::HEXLOWER;
use fdist_proto::{
    codec::{self, CodecError},
    *,
};
use proptest::{collection::vec, prelude::*, sample::Index};
use serde::{Serialize, de::DeserializeOwned};

const VECTORS: &str = include_str!("vectors.tsv");

/// What the tests need of one type.
struct Codec {
    name: &'static str,
    is_enum: bool,
    encode_json: fn(&str) -> Vec<u8>,
    /// Panics if the bytes give a value that does not survive another round trip.
    decode: fn(&[u8]) -> Result<(), CodecError>,
}

macro_rules! codecs {
    (structs: $($record:ident)*; enums: $($choice:ident)*) => {
        [$(Codec::of::<$record>(stringify!($record), false),)*
         $(Codec::of::<$choice>(stringify!($choice), true),)*]
    };
}

const CODECS: &[Codec] = &codecs! {
    structs: EnrolRequest Request;
    enums: EnrolReply Refusal FromPeer ToPeer Order Activity TroubleKind Farewell Party SleepMode
        ReleaseKind Encoding Direction Outcome FailureKind InstallStatus
};

#[test]
fn every_message_has_its_pinned_bytes() {
    for (codec, json, pinned) in vectors() {
        let advice = "version 1 is frozen, so put the change in a new kind of frame";
        assert_eq!((codec.encode_json)(json), pinned, "{advice}: {json}");
        assert_eq!((codec.decode)(&pinned), Ok(()));
    }
}

#[test]
fn every_variant_has_a_vector() {
    for codec in CODECS.iter().filter(|codec| codec.is_enum) {
        let own = vectors().filter(|(of, ..)| of.name == codec.name);
        let pinned: BTreeSet<u8> = own.map(|(_, json, _)| (codec.encode_json)(json)[0]).collect();
        let exists = |tag: &u8| {
            !(codec.decode)(&[*tag]).is_err_and(|error| error.to_string().contains("variant index"))
        };
        assert_eq!(pinned, (0..100).filter(exists).collect(), "the variants of {}", codec.name);
    }
}

#[test]
fn names_codes_and_framing_are_pinned() {
    let alpns = Purpose::ALL.map(|purpose| String::from_utf8(purpose.alpn()).unwrap());
    assert_eq!(alpns, ["fdist-enrol/1", "fdist-control/1", "fdist-transfer/1"]);
    let codes = [CloseCode::Done, CloseCode::Forbidden, CloseCode::Expired, CloseCode::Busy];
    assert_eq!([0, 1, 2, 3].map(CloseCode::from_code), codes.map(Some));
    assert_eq!(
        [0, 1, 2].map(Piece::from_byte),
        [Piece::Wait, Piece::Chunk, Piece::Refused].map(Some)
    );
    assert_eq!([0, 1].map(Receipt::from_byte), [Receipt::Reading, Receipt::Complete].map(Some));
    assert_eq!(codec::frame(&JobId(300)).unwrap(), [3, 0, 0, 0, 251, 44, 1]);
}

#[test]
fn a_message_cut_short_or_with_bytes_left_over_is_refused() {
    for (codec, _, bytes) in vectors() {
        assert!((0..bytes.len()).all(|length| (codec.decode)(&bytes[..length]).is_err()));
        assert!((codec.decode)(&[&bytes[..], &[0]].concat()).is_err());
    }
}

#[test]
fn a_claimed_length_is_not_believed() {
    let terabyte = [[253].as_slice(), &(1_u64 << 40).to_le_bytes()].concat();
    assert!(codec::decode::<String>(&terabyte).is_err());
    assert!(codec::decode::<Vec<Window>>(&terabyte).is_err());
    assert!(codec::body_length([0xff; 4], usize::MAX).is_err());
}

#[test]
fn a_number_that_is_not_finite_is_refused() {
    for joules in [f64::NAN, f64::INFINITY, f64::NEG_INFINITY] {
        let bytes = codec::encode(&Account { estimated_joules: joules, ..Account::default() });
        assert!(codec::decode::<Account>(&bytes.unwrap()).is_err());
    }
}

proptest! {
    #[test]
    fn a_damaged_message_is_refused_or_is_a_message(
        which: Index,
        damage in vec((any::<Index>(), prop_oneof![any::<u8>(), 250_u8..]), 1..4),
    ) {
        let (codec, _, mut bytes) = vectors().nth(which.index(vectors().count())).unwrap();
        for (at, byte) in damage {
            *at.get_mut(&mut bytes) = byte;
        }
        let _either = (codec.decode)(&bytes);
    }

    #[test]
    fn any_bytes_are_refused_or_are_a_message(bytes in vec(prop_oneof![0_u8..4, any::<u8>()], 0..64)) {
        for codec in CODECS {
            let _either = (codec.decode)(&bytes);
        }
    }
}

impl Codec {
    const fn of<T>(name: &'static str, is_enum: bool) -> Self
    where
        T: Serialize + DeserializeOwned + PartialEq + Debug,
    {
        Self {
            name,
            is_enum,
            encode_json: |json| {
                codec::encode(&serde_json::from_str::<T>(json).expect(json)).unwrap()
            },
            decode: |bytes| {
                let value = codec::decode::<T>(bytes)?;
                assert_eq!(codec::decode(&codec::encode(&value).unwrap()), Ok(value));
                Ok(())
            },
        }
    }
}

fn vectors() -> impl Iterator<Item = (&'static Codec, &'static str, Vec<u8>)> {
    VECTORS.lines().skip(1).map(|line| {
        let mut columns = line.split('\t');
        let [name, json, hex] = [(); 3].map(|()| columns.next().unwrap_or_default());
        let codec = CODECS.iter().find(|codec| codec.name == name).expect(name);
        (codec, json, HEXLOWER.decode(hex.as_bytes()).unwrap())
    })
}
