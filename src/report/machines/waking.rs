//! How a machine sleeps and wakes, in sentences.

use fdist_proto::{PowerState, SleepMode, WakeProof};

use crate::report::fleet::PeerLine;

pub fn describe(peer: &PeerLine) -> Vec<(&'static str, String)> {
    let Some(mode) = peer.sleep else {
        return vec![("Sleep", "Nothing is known until it has connected.".to_owned())];
    };
    let sleep = match mode {
        SleepMode::Idle => "fdist never puts it to sleep (`sleep = \"idle\"`).",
        SleepMode::Restore => {
            "fdist puts it back to sleep only if fdist woke it (`sleep = \"restore\"`)."
        }
        SleepMode::Suspend => {
            "fdist suspends it around its work, unless it is in use (`sleep = \"suspend\"`)."
        }
        SleepMode::Command => "A program of yours puts it to sleep (`sleep = \"command\"`).",
    };
    let alarm = match peer.can_sleep {
        true => "It can sleep until a booked time, and wake by itself.",
        false => "Plans do not count on it to sleep until a booked time and wake by itself.",
    };
    let packet = match peer.wake_on_lan {
        true => "The coordinator can wake it with a Wake-on-LAN packet.",
        false => "The coordinator cannot wake it, so a job waits until it connects.",
    };
    let facts = [("Sleep", sleep), ("Alarm", alarm), ("Network", packet)];
    let mut facts = Vec::from(facts.map(|(label, text)| (label, text.to_owned())));
    facts.extend(peer.wake_test.as_ref().map(|test| {
        let outcome = match test.woken_by {
            WakeProof::Packet => "a Wake-on-LAN packet woke it",
            WakeProof::Alarm => "only its alarm woke it",
            WakeProof::Nothing => "nothing woke it",
        };
        ("Tested", format!("On {:.16}, {outcome}.", test.at))
    }));
    if peer.power == PowerState::Off && !peer.online {
        facts.push(("Now", "It said that it was shutting down.".to_owned()));
    }
    let took = peer.learned_wake_seconds.map(|took| format!("It has taken {took} to wake."));
    facts.extend(took.map(|text| ("Time", text)));
    facts
}
