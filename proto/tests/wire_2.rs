//! Pins the frames of version 2 to `vectors-2.tsv`, and feeds its decoders unknown and damaged ones.
//!
//! `REPIN=1 cargo test -p fdist-proto --test wire_2` fills in the bytes of a line that has none.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::Debug,
    fs,
};

use data_encoding::HEXLOWER;
use fdist_proto::{
    WireVersion::{V1, V2},
    codec::{self, CodecError, HEADER_BYTES},
    *,
};
use proptest::{collection::vec, prelude::*, sample::Index};
use serde::de::DeserializeOwned;

const VECTORS: &str = include_str!("vectors-2.tsv");

/// Reads the body of a frame, and says whether its kind is known.
type Reader = fn(&[u8]) -> Result<bool, CodecError>;

/// Every type that a stream is read as.
const READERS: [(&str, Reader); 6] = [
    ("Features", read::<Features>),
    ("PeerMessage", read::<PeerMessage>),
    ("CoordinatorMessage", read::<CoordinatorMessage>),
    ("EnrolRequest", read::<EnrolRequest>),
    ("EnrolReply", read::<EnrolReply>),
    ("Request", read::<Request>),
];

/// One line of the vectors file.
struct Vector {
    /// The name of the type in [`READERS`] that reads it.
    read_as: &'static str,
    /// The frame that the line's JSON gives now.
    frame: Vec<u8>,
}

impl Vector {
    fn new(line: &str) -> Self {
        let [name, json, _] = columns(line);
        match name {
            "Features" => Self::of::<Features>(parse(json)),
            "FromPeer" => Self::of(PeerMessage::Base(parse(json))),
            "ReleaseList" => Self::of(PeerMessage::ReleaseList(parse(json))),
            "Withdrawn" => Self::of(PeerMessage::Withdrawn(parse(json))),
            "SetAsideList" => Self::of(PeerMessage::SetAside(parse(json))),
            "Attachment" => Self::of(PeerMessage::Attachment(parse(json))),
            "SurveyReply" => Self::of(PeerMessage::Survey(parse(json))),
            "StatusTime" => Self::of(PeerMessage::StatusTime(parse(json))),
            "CopyReport" => Self::of(PeerMessage::CopyReport(parse(json))),
            "OsState" => Self::of(PeerMessage::OsState(parse(json))),
            "OsInventory" => Self::of(PeerMessage::OsInventory(parse(json))),
            "OsInstall" => Self::of(PeerMessage::OsInstall(parse(json))),
            "OsQuery" => Self::of(CoordinatorMessage::OsQuery(parse(json))),
            "PowerReport" => Self::of(PeerMessage::Power(parse(json))),
            "RebootReport" => Self::of(PeerMessage::Reboot(parse(json))),
            "WakeAdvice" => Self::of(CoordinatorMessage::WakeAdvice(parse(json))),
            "WakeTest" => Self::of(CoordinatorMessage::WakeTest(parse(json))),
            "SurveyOrder" => Self::of(CoordinatorMessage::Survey(parse(json))),
            "Withdraw" => Self::of(CoordinatorMessage::Withdraw(parse(json))),
            "Name" => Self::of(CoordinatorMessage::Name(parse(json))),
            "ToPeer" => Self::of(CoordinatorMessage::Base(parse(json))),
            "EnrolRequest" => Self::of::<EnrolRequest>(parse(json)),
            "EnrolReply" => Self::of::<EnrolReply>(parse(json)),
            "Request" => Self::of::<Request>(parse(json)),
            _ => panic!("add {name} to this match"),
        }
    }

    fn of<M: Framed + PartialEq + Debug>(message: M) -> Self {
        let frame = V2.frame(&message).unwrap().unwrap();
        assert_eq!(V2.decode(&frame[HEADER_BYTES..]), Ok(Some(message)));
        Self { read_as: std::any::type_name::<M>().rsplit(':').next().unwrap(), frame }
    }

    fn body(&self) -> &[u8] {
        &self.frame[HEADER_BYTES..]
    }

    fn reader(&self) -> Reader {
        READERS.iter().find(|(name, _)| *name == self.read_as).unwrap().1
    }
}

#[test]
fn every_frame_has_its_pinned_bytes() {
    let may_fill_in = std::env::var_os("REPIN").is_some();
    let mut filled_in = format!("{}\n", VECTORS.lines().next().unwrap());
    for line in VECTORS.lines().skip(1) {
        let [name, json, pinned] = columns(line);
        let now = HEXLOWER.encode(&Vector::new(line).frame);
        if !(may_fill_in && pinned.is_empty()) {
            assert_eq!(now, pinned, "a released kind never changes, so add a new one: {json}");
        }
        filled_in += &format!("{name}\t{json}\t{now}\n");
    }
    if may_fill_in {
        fs::write("tests/vectors-2.tsv", filled_in).unwrap();
    }
}

#[test]
fn every_kind_has_a_vector_and_all_others_are_skipped() {
    for (name, reader) in READERS {
        let own = vectors().into_iter().filter(|vector| vector.read_as == name);
        let pinned: BTreeSet<u16> =
            own.map(|vector| u16::from_le_bytes(*vector.body().first_chunk().unwrap())).collect();
        let known = (0..=u16::MAX).filter(|kind| reader(&kind.to_le_bytes()) != Ok(false));
        assert_eq!(pinned, known.collect(), "the kinds of {name}");
    }
}

#[test]
fn the_alpns_are_pinned_with_the_newest_first() {
    let text = |alpn| String::from_utf8(alpn).unwrap();
    let alpns = Purpose::ALL.map(|purpose| text(V2.alpn(purpose)));
    assert_eq!(alpns, ["fdist-enrol/2", "fdist-control/2", "fdist-transfer/2"]);
    assert_eq!(WireVersion::ALL, [V2, V1]);
    for purpose in Purpose::ALL {
        assert_eq!(WireVersion::from_alpn(&purpose.alpn()), Some((V1, purpose)));
        assert_eq!(WireVersion::from_alpn(&V2.alpn(purpose)), Some((V2, purpose)));
    }
    assert_eq!(WireVersion::from_alpn(b"fdist-control/3"), None);
}

#[test]
fn version_1_frames_its_own_messages_as_ever_and_carries_no_others() {
    let goodbye = FromPeer::Goodbye { farewell: Farewell::Silent, back_in: None };
    let (frame, message) = (codec::frame(&goodbye).unwrap(), PeerMessage::from(goodbye));
    assert_eq!(V1.frame(&message), Ok(Some(frame.clone())));
    assert_eq!(V1.decode(&frame[HEADER_BYTES..]), Ok(Some(message)));
    assert_eq!(V1.frame(&Features::all()), Ok(None));
    assert_eq!(V1.frame(&PeerMessage::ReleaseList(ReleaseList::default())), Ok(None));
}

#[test]
fn unknown_and_repeated_feature_names_are_dropped() {
    let bytes = codec::encode(&vec!["teleport", "release-list", "", "release-list"]).unwrap();
    assert_eq!(codec::decode(&bytes), Ok(Features::from_iter([Feature::ReleaseList])));
    assert_eq!(parse::<Features>(r#"["teleport"]"#), Features::default());
}

#[test]
fn a_release_list_needs_its_feature_and_a_message_of_version_1_needs_none() {
    let list = PeerMessage::ReleaseList(ReleaseList::default());
    assert!(Features::all().allows(&list) && !Features::default().allows(&list));
    assert!(Features::default().allows(&CoordinatorMessage::from(ToPeer::Refused(String::new()))));
    assert_eq!(Features::default().missing(), Features::all());
    assert!(Features::all().missing().is_empty());
}

#[test]
fn a_release_list_past_its_limit_is_neither_made_nor_read() {
    for (count, fits) in [(MAX_LISTED_RELEASES, true), (MAX_LISTED_RELEASES + 1, false)] {
        let (kind, hash) = (ReleaseKind::Folder, Hash([0; 32]));
        let listed = ListedRelease { kind, hash, altered: false, install: None };
        let releases: BTreeMap<ReleaseName, ListedRelease> =
            (0..count).map(|index| (index.to_string().parse().unwrap(), listed)).collect();
        let bytes = codec::encode(&releases).unwrap();
        assert_eq!(codec::decode::<ReleaseList>(&bytes).is_ok(), fits);
        assert_eq!(ReleaseList::new(releases).is_some(), fits);
    }
}

#[test]
fn each_later_message_needs_its_own_feature() {
    let only = |feature| Features::from_iter([feature]);
    let all_but = |feature| only(feature).missing();
    let withdrawn = Withdrawn { name: "app".parse().unwrap(), result: Ok(()) };
    let set_aside = SetAsideList { job: JobId(1), items: Vec::new() };
    for (message, feature) in [
        (PeerMessage::Withdrawn(withdrawn), Feature::Withdraw),
        (PeerMessage::SetAside(set_aside), Feature::SetAside),
        (PeerMessage::Attachment(Attachment::default()), Feature::Attachment),
        (
            PeerMessage::Survey(SurveyReply::Joined { survey: SurveyId(1), port: None }),
            Feature::Survey,
        ),
    ] {
        assert!(only(feature).allows(&message) && !all_but(feature).allows(&message));
    }
    for (message, feature) in [
        (CoordinatorMessage::Withdraw("app".parse().unwrap()), Feature::Withdraw),
        (CoordinatorMessage::Name("pc1".parse().unwrap()), Feature::PeerName),
        (CoordinatorMessage::Survey(SurveyOrder::Leave(SurveyId(1))), Feature::Survey),
    ] {
        assert!(only(feature).allows(&message) && !all_but(feature).allows(&message));
    }
}

#[test]
fn a_set_aside_list_past_its_limits_is_not_read() {
    let is_read = |items| {
        let bytes = codec::encode(&SetAsideList { job: JobId(1), items }).unwrap();
        codec::decode::<SetAsideList>(&bytes).is_ok()
    };
    let longest = SetAside::new(&"é".repeat(MAX_SET_ASIDE_PATH_BYTES), SetAsideReason::Undeletable);
    assert_eq!(longest.path.len(), MAX_SET_ASIDE_PATH_BYTES);
    assert!(is_read(vec![longest.clone(); MAX_SET_ASIDE_ITEMS]));
    assert!(!is_read(vec![longest.clone(); MAX_SET_ASIDE_ITEMS + 1]));
    assert!(!is_read(vec![SetAside { path: format!("{}x", longest.path), ..longest }]));
}

#[test]
fn a_result_with_too_many_targets_is_not_read() {
    let is_read = |targets| {
        let (survey, round_trips) = (SurveyId(1), vec![RoundTrips::default(); targets]);
        let result =
            ProbeResult { survey, number: 1, sent_bytes: 0, received_rate: 0, round_trips };
        codec::decode::<ProbeResult>(&codec::encode(&result).unwrap()).is_ok()
    };
    assert!(is_read(MAX_TARGETS) && !is_read(MAX_TARGETS + 1));
}

#[test]
fn the_long_texts_of_a_switch_are_cut_between_letters() {
    let switch = |letters| {
        let text = "é".repeat(letters);
        AnnouncedSwitch { chassis: text.clone(), name: Some(text.clone()), port: Some(text) }
    };
    let read = codec::decode(&codec::encode(&switch(1000)).unwrap());
    assert_eq!(read, Ok(switch(MAX_SWITCH_TEXT_BYTES / 2)));
}

#[test]
fn a_claimed_length_is_not_believed() {
    let terabyte = [[253].as_slice(), &(1_u64 << 40).to_le_bytes()].concat();
    assert!(codec::decode::<Features>(&terabyte).is_err());
    assert!(codec::decode::<Features>(&[&[1], terabyte.as_slice()].concat()).is_err());
    assert!(codec::decode::<ReleaseList>(&terabyte).is_err());
}

#[test]
fn a_frame_cut_short_or_with_bytes_left_over_is_refused() {
    for vector in vectors() {
        let (read, body) = (vector.reader(), vector.body());
        assert!((0..body.len()).all(|length| read(&body[..length]).is_err()));
        assert!(read(&[body, &[0]].concat()).is_err());
    }
}

proptest! {
    #[test]
    fn a_frame_of_an_unknown_kind_is_skipped_whatever_it_holds(
        kind in 1000_u16..,
        bytes in vec(any::<u8>(), 0..64),
    ) {
        for (_, read) in READERS {
            prop_assert_eq!(read(&[&kind.to_le_bytes(), bytes.as_slice()].concat()), Ok(false));
        }
    }

    #[test]
    fn a_damaged_frame_is_refused_or_skipped_or_is_a_message(
        which: Index,
        damage in vec((any::<Index>(), prop_oneof![any::<u8>(), 250_u8..]), 1..4),
    ) {
        let vectors = vectors();
        let vector = which.get(&vectors);
        let mut body = vector.body().to_vec();
        for (at, byte) in damage {
            *at.get_mut(&mut body) = byte;
        }
        let _any = vector.reader()(&body);
    }

    #[test]
    fn any_bytes_under_a_known_kind_are_refused_or_are_a_message(
        kind in 0_u16..12,
        bytes in vec(prop_oneof![0_u8..4, any::<u8>()], 0..64),
    ) {
        for (_, read) in READERS {
            let _any = read(&[&kind.to_le_bytes(), bytes.as_slice()].concat());
        }
    }
}

/// Panics if the bytes give a message that does not survive another round trip.
fn read<M: Framed + PartialEq + Debug>(body: &[u8]) -> Result<bool, CodecError> {
    Ok(V2.decode::<M>(body)?.map(Vector::of).is_some())
}

fn vectors() -> Vec<Vector> {
    VECTORS.lines().skip(1).map(Vector::new).collect()
}

fn columns(line: &str) -> [&str; 3] {
    let mut columns = line.split('\t');
    [(); 3].map(|()| columns.next().unwrap_or_default())
}

fn parse<T: DeserializeOwned>(json: &str) -> T {
    serde_json::from_str(json).expect(json)
}
