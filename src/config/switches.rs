//! The switches and radios that an administrator describes, as `NAME,behind=NAME,uplink=RATE`.
//!
//! A comma or an equals sign in a name is spelled as in a fleet file: `\u{2c}` or `\u{3d}`.

use std::collections::BTreeMap;

use fdist_proto::MAX_NAME_BYTES;

use super::fleet::escape::{escape, unescape};
use crate::model::{
    network::{DeclaredSwitch, Network, NetworkError, Switch, Zone},
    units::Rate,
};

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum SwitchError {
    #[error("start with a zone's name of 1 to {MAX_NAME_BYTES} bytes, as in floor-1,behind=core")]
    Name,
    #[error("`behind` of {0:?} takes a switch's name of 1 to {MAX_NAME_BYTES} bytes")]
    Behind(String),
    #[error("{name:?} has the unknown key {key:?}; its keys are `behind` and `{rate_key}`")]
    UnknownKey { name: String, key: String, rate_key: &'static str },
    #[error("{0:?} is not KEY=VALUE; write a comma in a name as \\u{{2c}}")]
    NoValue(String),
    #[error("{name:?} has `{key}` twice; remove one")]
    RepeatedKey { name: String, key: String },
    #[error("the rate of {name:?} is refused: {cause}")]
    Rate { name: String, cause: String },
    #[error("{0:?} is described twice; keep one switch or radio of that name")]
    Duplicate(String),
    #[error(
        "{0:?} lies behind itself; follow `behind` from there, and remove one to end the circle"
    )]
    Circle(String),
    #[error("{name:?} lies behind the radio {radio:?}; put it behind a switch instead")]
    BehindRadio { name: String, radio: String },
}

/// Reads `NAME[,behind=NAME][,uplink=RATE]`.
pub fn switch(text: &str) -> Result<DeclaredSwitch, SwitchError> {
    parse(text, false)
}

/// Reads `NAME[,behind=NAME][,rate=RATE]`.
pub fn radio(text: &str) -> Result<DeclaredSwitch, SwitchError> {
    parse(text, true)
}

/// The tree that the switches form. `zones` has the numbers of the zones so far, counted from 0,
/// and gains one for each further name.
pub fn network(
    declared: &[DeclaredSwitch],
    zones: &mut BTreeMap<Option<String>, Zone>,
) -> Result<Network, SwitchError> {
    let mut number = |name: &String| {
        let next = zones.len() as Zone;
        *zones.entry(Some(name.clone())).or_insert(next)
    };
    let (mut network, mut described) = (Network::default(), BTreeMap::new());
    for switch in declared {
        let (zone, parent) = (number(&switch.name), switch.behind.as_ref().map(&mut number));
        if described.insert(zone, switch).is_some() {
            return Err(SwitchError::Duplicate(switch.name.clone()));
        }
        let switches = &mut network.switches;
        switches.resize(switches.len().max(zone as usize + 1), Switch::default());
        switches[zone as usize] =
            Switch { parent, rate: switch.rate, shared: switch.radio, sampled: false };
    }
    // Only a switch that was described can be at fault.
    let name = |zone| described[&zone].name.clone();
    network.check().map_err(|error| match error {
        NetworkError::Circle(zone) => SwitchError::Circle(name(zone)),
        NetworkError::BehindMedium(zone) => SwitchError::BehindRadio {
            name: name(zone),
            radio: described[&zone].behind.clone().unwrap_or_default(),
        },
        NetworkError::Rate(zone) => {
            SwitchError::Rate { name: name(zone), cause: error.to_string() }
        }
    })?;
    Ok(network)
}

/// Spells a name, a key or a value so that it is read back as one.
pub(super) fn quote(text: &str) -> String {
    escape(text, &[',', '='])
}

fn parse(text: &str, radio: bool) -> Result<DeclaredSwitch, SwitchError> {
    let rate_key = if radio { "rate" } else { "uplink" };
    let mut parts = text.split(',');
    let name = parts.next().filter(|name| !name.contains('='));
    let name = name.and_then(zone_name).ok_or(SwitchError::Name)?;
    let (mut behind, mut rate) = (None, None);
    for part in parts {
        let (key, value) = part.split_once('=').ok_or_else(|| SwitchError::NoValue(part.into()))?;
        let (name, key) = (name.clone(), unescape(key.trim()));
        let is_repeated = if key == "behind" {
            let parent = zone_name(value).ok_or_else(|| SwitchError::Behind(name.clone()))?;
            behind.replace(parent).is_some()
        } else if key == rate_key {
            let refusal = |cause: String| SwitchError::Rate { name: name.clone(), cause };
            let parsed = unescape(value).trim().parse::<Rate>();
            rate.replace(parsed.map_err(|cause| refusal(cause.to_string()))?).is_some()
        } else {
            return Err(SwitchError::UnknownKey { name, key, rate_key });
        };
        if is_repeated {
            return Err(SwitchError::RepeatedKey { name, key });
        }
    }
    Ok(DeclaredSwitch { name, behind, rate, radio })
}

fn zone_name(text: &str) -> Option<String> {
    let name = unescape(text).trim().to_owned();
    (1..=MAX_NAME_BYTES).contains(&name.len()).then_some(name)
}
