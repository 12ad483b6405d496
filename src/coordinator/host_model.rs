//! From what a peer says, what the administrator set and what was learned, to the planner's host.
//!
//! Every figure is clamped here, so that one peer's nonsense cannot wreck a plan or a total.

use std::collections::BTreeMap;

use fdist_proto::{Account, Outcome, Profile, SleepMode, Span};

use super::Settings;
use crate::model::{
    fleet::Host,
    job::HostRecord,
    roster::{Learned, Overrides, PeerRecord},
    units::{Joules, Rate, Seconds, Watts},
};

/// What is left of a link for payload after Ethernet, IP, UDP and QUIC headers, ACKs and proofs.
pub const PAYLOAD_SHARE: f64 = 0.945;
/// The starting belief about a link that is neither declared nor detected.
const UNKNOWN_LINK: u64 = 1_000_000_000;
const RATES: (f64, f64) = (8e3, 1e11);
const MAX_WATTS: f64 = 5000.0;
const MAX_BLOCK_JOULES: f64 = 100.0;
const MAX_SWITCH_TIME: Span = Span::seconds(120);
const MAX_LABEL_CHARS: usize = 255;
const MAX_TEXT_CHARS: usize = 8192;
const MAX_ADDRESSES: usize = 8;
const MAX_WINDOWS: usize = 4096;

/// Numbers the sites and zones of one fleet.
#[derive(Default)]
pub(super) struct Places {
    sites: BTreeMap<Option<String>, u32>,
    zones: BTreeMap<Option<String>, u32>,
}

impl Places {
    pub fn server(&mut self, settings: &Settings, learned: Learned) -> Host {
        let host = self.host(&settings.profile, &Overrides::default(), learned);
        Host { switch_time: Seconds(0.0), can_sleep: true, can_relay: true, ..host }
    }

    /// `None` for a peer that has never connected.
    pub fn peer(&mut self, record: &PeerRecord) -> Option<Host> {
        Some(self.host(record.profile.as_ref()?, &record.overrides, record.learned))
    }

    /// The configured caps, by the numbers of the sites that were met.
    pub fn site_rates(&self, settings: &Settings) -> BTreeMap<u32, Rate> {
        let capped = |(site, number): (&Option<String>, &u32)| {
            Some((*number, *settings.site_rates.get(site.as_ref()?)?))
        };
        self.sites.iter().filter_map(capped).collect()
    }

    fn host(&mut self, profile: &Profile, overrides: &Overrides, learned: Learned) -> Host {
        let subnet = || profile.interface.map(|interface| interface.subnet.to_string());
        let zone = overrides.zone.clone().or(profile.zone.clone()).or_else(subnet);
        let rate = |link: Option<u64>| {
            let declared = link.unwrap_or(UNKNOWN_LINK) as f64 * PAYLOAD_SHARE;
            let cap = profile.max_rate.map_or(f64::INFINITY, |cap| cap as f64);
            Rate(learned.rate.map_or(declared, |rate| rate.0).min(cap).clamp(RATES.0, RATES.1))
        };
        let watts = overrides.watts.map_or(profile.watts, |watts| watts.0).clamp(0.1, MAX_WATTS);
        let switch_time = learned.wake_time.filter(|_| !profile.switch_time_declared);
        Host {
            watts: Watts(watts),
            sleep_watts: Watts(profile.sleep_watts.min(0.99 * watts)),
            block_joules: Joules(profile.block_joules),
            switch_time: Seconds(
                switch_time.unwrap_or(profile.switch_time).min(MAX_SWITCH_TIME).as_secs_f64(),
            ),
            upload: rate(profile.link_rate),
            download: rate(profile.download_rate.or(profile.link_rate)),
            site: number(&mut self.sites, overrides.site.clone().or(profile.site.clone())),
            zone: number(&mut self.zones, zone),
            // An idle peer stands for one that sleeps, so that the model can be checked anywhere.
            can_sleep: profile.can_sleep || profile.sleep == SleepMode::Idle,
            can_relay: !profile.spare_battery && !learned.distrusted,
        }
    }
}

/// A host's figures, with nothing planned yet.
pub(super) fn part(host: &Host) -> HostRecord {
    HostRecord {
        watts: host.watts,
        sleep_watts: host.sleep_watts,
        block_joules: host.block_joules,
        switch_time: Span::from_secs_f64(host.switch_time.0),
        ..HostRecord::default()
    }
}

pub(super) fn clamp_profile(profile: &mut Profile) {
    profile.watts = within(profile.watts, MAX_WATTS);
    profile.sleep_watts = within(profile.sleep_watts, MAX_WATTS);
    profile.block_joules = within(profile.block_joules, MAX_BLOCK_JOULES);
    profile.addresses.truncate(MAX_ADDRESSES);
    profile.site.iter_mut().chain(&mut profile.zone).for_each(clamp_label);
}

pub(super) fn clamp_account(account: &mut Account) {
    account.windows.truncate(MAX_WINDOWS);
    account.estimated_joules = within(account.estimated_joules, 1e12);
    if let Some(metered) = &mut account.metered {
        metered.joules = within(metered.joules, 1e12);
        clamp_label(&mut metered.source);
    }
    if let Some(Outcome::Failed(failure)) = &mut account.outcome {
        clamp_text(&mut failure.detail);
    }
    if let Some(install) = &mut account.install {
        clamp_text(&mut install.output);
    }
}

pub(super) fn clamp_label(text: &mut String) {
    shorten(text, MAX_LABEL_CHARS);
}

pub(super) fn clamp_text(text: &mut String) {
    shorten(text, MAX_TEXT_CHARS);
}

fn shorten(text: &mut String, chars: usize) {
    if let Some((end, _)) = text.char_indices().nth(chars) {
        *text = text[..end].to_owned();
    }
}

fn within(figure: f64, most: f64) -> f64 {
    if figure.is_nan() { 0.0 } else { figure.clamp(0.0, most) }
}

fn number(numbers: &mut BTreeMap<Option<String>, u32>, label: Option<String>) -> u32 {
    let next = numbers.len() as u32;
    *numbers.entry(label).or_insert(next)
}
