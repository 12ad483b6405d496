//! Bounds on what a peer reports, so that one peer's nonsense cannot wreck a plan or a total.

use fdist_proto::{Account, Attachment, Outcome, Profile, SetAside};

pub const MAX_WATTS: f64 = 5000.0;
const MAX_BLOCK_JOULES: f64 = 100.0;
const MAX_JOULES: f64 = 1e12;
const MAX_LABEL_CHARS: usize = 255;
const MAX_TEXT_CHARS: usize = 8192;
const MAX_ADDRESSES: usize = 8;
const MAX_WINDOWS: usize = 4096;

pub fn profile(profile: &mut Profile) {
    profile.watts = within(profile.watts, MAX_WATTS);
    profile.sleep_watts = within(profile.sleep_watts, MAX_WATTS);
    profile.block_joules = within(profile.block_joules, MAX_BLOCK_JOULES);
    profile.addresses.truncate(MAX_ADDRESSES);
    for place in [&mut profile.site, &mut profile.zone].into_iter().flatten() {
        label(place);
    }
}

pub fn attachment(attachment: &mut Attachment) {
    if let Some(switch) = &mut attachment.switch {
        label(&mut switch.chassis);
        [&mut switch.name, &mut switch.port].into_iter().flatten().for_each(label);
    }
}

pub fn account(account: &mut Account) {
    account.windows.truncate(MAX_WINDOWS);
    account.estimated_joules = within(account.estimated_joules, MAX_JOULES);
    if let Some(metered) = &mut account.metered {
        metered.joules = within(metered.joules, MAX_JOULES);
        label(&mut metered.source);
    }
    if let Some(Outcome::Failed(failure)) = &mut account.outcome {
        text(&mut failure.detail);
    }
    if let Some(install) = &mut account.install {
        text(&mut install.output);
    }
}

pub fn set_aside(items: &mut [SetAside]) {
    for item in items {
        text(&mut item.path);
    }
}

/// Shortens a name or a version.
pub fn label(text: &mut String) {
    shorten(text, MAX_LABEL_CHARS);
}

/// Shortens an error or a program's output.
pub fn text(text: &mut String) {
    shorten(text, MAX_TEXT_CHARS);
}

fn shorten(text: &mut String, chars: usize) {
    if let Some((end, _)) = text.char_indices().nth(chars) {
        // A copy frees the memory of the long text, which truncating would keep.
        *text = text[..end].to_owned();
    }
}

fn within(value: f64, most: f64) -> f64 {
    if value.is_nan() { 0.0 } else { value.clamp(0.0, most) }
}
