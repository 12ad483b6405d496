//! Any bytes are refused, are skipped, or are a message that encodes and decodes to itself.
#![no_main]

use std::fmt::Debug;

use fdist_proto::{
    Attachment, Batch, CoordinatorMessage, EnrolReply, EnrolRequest, Features, Framed, FromPeer,
    Hash, PackHeader, PeerMessage, ProbeKey, Request, StatusTime, SurveyOrder, SurveyReply, ToPeer,
    WireVersion,
    codec::{self, HEADER_BYTES, MAX_FRAME_BYTES},
};
use serde::{Serialize, de::DeserializeOwned};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some(header) = bytes.first_chunk()
        && let Ok(length) = codec::body_length(*header, usize::MAX)
    {
        assert!(length <= MAX_FRAME_BYTES);
    }
    round_trip::<FromPeer>(bytes);
    round_trip::<ToPeer>(bytes);
    round_trip::<EnrolRequest>(bytes);
    round_trip::<EnrolReply>(bytes);
    round_trip::<Request>(bytes);
    round_trip::<Attachment>(bytes);
    round_trip::<SurveyOrder>(bytes);
    round_trip::<SurveyReply>(bytes);
    round_trip::<StatusTime>(bytes);
    let key = ProbeKey::new(Hash([7; 32]));
    if let Some(probe) = key.decode(bytes) {
        assert!(bytes.starts_with(&key.encode(probe)));
    }
    for version in WireVersion::ALL {
        frame_round_trip::<Features>(*version, bytes);
        frame_round_trip::<PeerMessage>(*version, bytes);
        frame_round_trip::<CoordinatorMessage>(*version, bytes);
        frame_round_trip::<EnrolRequest>(*version, bytes);
        frame_round_trip::<EnrolReply>(*version, bytes);
        frame_round_trip::<Request>(*version, bytes);
    }
    if let Some(manifest) = round_trip::<PackHeader>(bytes).and_then(|header| header.manifest) {
        let _ = manifest.check();
    }
    if let Some(batch) = round_trip::<Batch>(bytes) {
        let _ = batch.check(1, 1 << 40, 1 << 40);
    }
});

fn round_trip<T: Serialize + DeserializeOwned + PartialEq + Debug>(bytes: &[u8]) -> Option<T> {
    let message = codec::decode::<T>(bytes).ok()?;
    assert_eq!(codec::decode::<T>(&codec::encode(&message).unwrap()).unwrap(), message);
    Some(message)
}

fn frame_round_trip<M: Framed + PartialEq + Debug>(version: WireVersion, body: &[u8]) {
    if let Ok(Some(message)) = version.decode::<M>(body) {
        let frame = version.frame(&message).unwrap().unwrap();
        assert_eq!(version.decode(&frame[HEADER_BYTES..]), Ok(Some(message)));
    }
}
