//! The pins of `apt_preferences(5)`: reading a machine's own, and writing those that apt is run with.

use std::{collections::BTreeSet, path::Path};

use fdist_proto::OsPolicy;

use super::{AptError, index::UsedSuite, sources::Source, stanzas};
use crate::model::os::{Pin, PinRule, ReleaseNames};

/// From 1000 on, apt would downgrade.
const HIGHEST: i16 = 999;
/// An installed version has 100, so such a suite supplies only new dependencies.
const BELOW_INSTALLED: i16 = 50;
const DEFAULT_RELEASE: i16 = 990;

/// The pins of the system under `root`. Like apt, it passes over a kind of pin that it does not know.
pub fn read(root: &Path, sources: &[Source], default_release: &str) -> Result<Vec<Pin>, AptError> {
    let mut pins = Vec::from_iter((!default_release.is_empty()).then(|| Pin {
        packages: "*".into(),
        rule: PinRule::Release(default_release.into()),
        priority: DEFAULT_RELEASE,
    }));
    let parts = stanzas::parts(&root.join("etc/apt/preferences.d"), &["", "pref"]);
    for file in [root.join("etc/apt/preferences")].into_iter().chain(parts) {
        for stanza in stanzas::parse(&stanzas::read(&file)?.unwrap_or_default()) {
            let (packages, pin) = (stanza.text("Package"), stanza.text("Pin"));
            let priority = match stanza.words("Pin-Priority").first() {
                Some(&"never") => Some(i16::MIN),
                number => number.and_then(|it| it.parse().ok()).filter(|it| *it != 0),
            };
            let is_whole = !packages.is_empty() && !pin.is_empty() && stanza.stray_line.is_none();
            let Some(priority) = priority.filter(|_| is_whole) else {
                return Err(AptError(format!(
                    "{}: the pin at line {} is malformed; give it Package, Pin and Pin-Priority",
                    file.display(),
                    stanza.line
                )));
            };
            pins.extend(rule(&pin, sources).map(|rule| Pin { packages, rule, priority }));
        }
    }
    Ok(pins)
}

/// The preferences for a machine's pins. `excluded` are the names and versions never to install.
pub fn write(
    pins: &[Pin],
    policy: OsPolicy,
    suites: &[UsedSuite],
    excluded: &BTreeSet<(String, String)>,
) -> String {
    let mut text = String::new();
    // The first record that matches counts.
    let mut add = |packages: &str, rule: String, priority: i16| {
        let priority = priority.clamp(-HIGHEST, HIGHEST);
        text += &format!("Package: {packages}\nPin: {rule}\nPin-Priority: {priority}\n\n");
    };
    for (name, version) in excluded {
        add(&format!("{name}:any"), format!("version {version}"), -1);
    }
    for Pin { packages, rule, priority } in pins {
        let rules = match rule {
            PinRule::Version(version) => vec![format!("version {version}")],
            PinRule::SourceVersion(version) => vec![format!("source-version {version}")],
            PinRule::Release(release) => vec![format!("release {release}")],
            PinRule::Sources(sources) => {
                let meant =
                    suites.iter().filter(|it| it.sources.iter().any(|it| sources.contains(it)));
                meant.filter_map(|suite| release_rule(&suite.names)).collect()
            }
        };
        rules.into_iter().for_each(|rule| add(packages, rule, *priority));
    }
    let others = suites.iter().filter(|it| policy == OsPolicy::Security && !it.names.is_security());
    for rule in others.filter_map(|suite| release_rule(&suite.names)) {
        add("*", rule, BELOW_INSTALLED);
    }
    text
}

fn rule(pin: &str, sources: &[Source]) -> Option<PinRule> {
    let (kind, value) = pin.split_once(' ')?;
    Some(match kind.to_lowercase().as_str() {
        "version" => PinRule::Version(value.into()),
        "source-version" => PinRule::SourceVersion(value.into()),
        "release" => PinRule::Release(value.into()),
        "origin" => {
            let pattern = value.trim_matches('"').to_lowercase();
            let is_meant = |host: String| match pattern.split_once('*') {
                Some((start, end)) => host.starts_with(start) && host.ends_with(end),
                None => host == pattern,
            };
            let numbers = 0..sources.len();
            PinRule::Sources(
                numbers.filter(|it| is_meant(sources[*it].host().to_lowercase())).collect(),
            )
        }
        _ => return None,
    })
}

/// A mirror has no host name, so a suite is named by what its `Release` file says.
fn release_rule(ReleaseNames { origin, label, suite, codename }: &ReleaseNames) -> Option<String> {
    let names = [("o", origin), ("l", label), ("a", suite), ("n", codename)].into_iter();
    let usable = names.filter(|(_, name)| !name.is_empty() && !name.contains(','));
    let conditions = Vec::from_iter(usable.map(|(key, name)| format!("{key}={name}")));
    (!conditions.is_empty()).then(|| format!("release {}", conditions.join(",")))
}
