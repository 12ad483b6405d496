//! Quantities with their units.
//!
//! `Display` is for people and rounds. `FromStr` reads the spellings of the command line, and
//! yields only values within the unit's `MIN..=MAX`.

mod parse;

use std::{
    fmt,
    iter::Sum,
    ops::{Add, AddAssign, Div, Mul, Sub},
};

use fdist_proto::Span;
use serde::{Deserialize, Serialize};

/// An office desktop that is awake.
pub const DEFAULT_WATTS: Watts = Watts(70.0);

/// The same machine suspended to RAM, with Wake-on-LAN armed.
pub const DEFAULT_SLEEP_WATTS: Watts = Watts(3.0);

/// δ, the fixed overhead of one more block without its per-byte cost: an estimate of 50 µs of
/// bookkeeping on a core that draws 20 W.
pub const DEFAULT_BLOCK_JOULES: Joules = Joules(0.001);

/// α, the time to wake from suspend, and again the time to suspend.
pub const DEFAULT_SWITCH_TIME: Seconds = Seconds(3.0);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Bytes(pub u64);

/// Bits per second.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, Serialize, Deserialize)]
pub struct Rate(pub f64);

#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, Serialize, Deserialize)]
pub struct Watts(pub f64);

#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, Serialize, Deserialize)]
pub struct Joules(pub f64);

#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, Serialize, Deserialize)]
pub struct Seconds(pub f64);

impl Bytes {
    pub const MAX: Self = Self(1_000_000_000_000_000);

    pub fn bits(self) -> f64 {
        self.0 as f64 * 8.0
    }
}

/// Gives a floating-point quantity its arithmetic, and the range outside which a figure is taken for a typing error.
macro_rules! real_quantities {
    ($($unit:ident: $min:literal ..= $max:literal),*) => {$(
        impl $unit {
            pub const MIN: Self = Self($min);
            pub const MAX: Self = Self($max);

            /// Whether the value lies within the range. NaN does not.
            pub fn in_range(self) -> bool {
                (Self::MIN..=Self::MAX).contains(&self)
            }
        }

        impl Add for $unit {
            type Output = Self;

            fn add(self, other: Self) -> Self {
                Self(self.0 + other.0)
            }
        }

        impl AddAssign for $unit {
            fn add_assign(&mut self, other: Self) {
                self.0 += other.0;
            }
        }

        impl Sub for $unit {
            type Output = Self;

            fn sub(self, other: Self) -> Self {
                Self(self.0 - other.0)
            }
        }

        impl Mul<f64> for $unit {
            type Output = Self;

            fn mul(self, factor: f64) -> Self {
                Self(self.0 * factor)
            }
        }

        impl Div<f64> for $unit {
            type Output = Self;

            fn div(self, divisor: f64) -> Self {
                Self(self.0 / divisor)
            }
        }

        impl Div for $unit {
            type Output = f64;

            fn div(self, other: Self) -> f64 {
                self.0 / other.0
            }
        }

        impl Sum for $unit {
            fn sum<I: Iterator<Item = Self>>(terms: I) -> Self {
                terms.fold(Self(0.0), Add::add)
            }
        }
    )*};
}

real_quantities!(Rate: 1e3..=1e13, Watts: 0.0..=1e5, Joules: 0.0..=1e6, Seconds: 0.0..=1e9);

impl Rate {
    pub fn min(self, other: Self) -> Self {
        Self(self.0.min(other.0))
    }

    pub fn max(self, other: Self) -> Self {
        Self(self.0.max(other.0))
    }
}

impl Add for Bytes {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl Sum for Bytes {
    fn sum<I: Iterator<Item = Self>>(terms: I) -> Self {
        terms.fold(Self(0), Add::add)
    }
}

impl Mul<Seconds> for Watts {
    type Output = Joules;

    fn mul(self, time: Seconds) -> Joules {
        Joules(self.0 * time.0)
    }
}

impl Div<Rate> for Bytes {
    type Output = Seconds;

    fn div(self, rate: Rate) -> Seconds {
        Seconds(self.bits() / rate.0)
    }
}

impl From<Span> for Seconds {
    fn from(span: Span) -> Self {
        Self(span.as_secs_f64())
    }
}

impl From<Seconds> for Span {
    fn from(seconds: Seconds) -> Self {
        Self::from_secs_f64(seconds.0)
    }
}

impl fmt::Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&scaled(self.0 as f64, &["B", "kB", "MB", "GB", "TB", "PB"]))
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&scaled(self.0, &["bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"]))
    }
}

impl fmt::Display for Watts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&scaled(self.0, &["W", "kW", "MW"]))
    }
}

impl fmt::Display for Joules {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            0.0 => f.pad("0 J"),
            joules => f.pad(&scaled(joules * 1e3, &["mJ", "J", "kJ", "MJ", "GJ", "TJ"])),
        }
    }
}

impl fmt::Display for Seconds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = if self.0 < 0.0 { "-" } else { "" };
        let seconds = self.0.abs();
        let whole = seconds.round() as u64;
        let minutes = (seconds / 60.0).round() as u64;
        f.pad(&match whole {
            _ if seconds == 0.0 => "0 s".to_owned(),
            0..120 => scaled(self.0 * 1e6, &["µs", "ms", "s"]),
            120..3600 => format!("{sign}{} min {} s", whole / 60, whole % 60),
            3600..172_800 => format!("{sign}{} h {} min", minutes / 60, minutes % 60),
            _ => scaled(self.0 / 86_400.0, &["days"]),
        })
    }
}

/// Three significant digits at most, in the largest of `units` (each a thousand of the one before)
/// that keeps a digit before the point.
fn scaled(mut value: f64, units: &[&str]) -> String {
    let mut unit = 0;
    while value.abs() >= 999.5 && unit + 1 < units.len() {
        value /= 1e3;
        unit += 1;
    }
    let per_one = match value.abs() {
        ..10.0 => 100.0,
        ..100.0 => 10.0,
        _ => 1.0,
    };
    // Adding zero turns a negative zero positive.
    format!("{} {}", (value * per_one).round() / per_one + 0.0, units[unit])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_are_shown_to_three_digits() {
        assert_eq!(Bytes(999).to_string(), "999 B");
        assert_eq!(Bytes(999_900).to_string(), "1 MB");
        assert_eq!(Bytes(64 << 20).to_string(), "67.1 MB");
        assert_eq!(Rate(2.5e9).to_string(), "2.5 Gbit/s");
        assert_eq!(Joules(1_312_200.0).to_string(), "1.31 MJ");
        assert_eq!(Joules(-0.001).to_string(), "-1 mJ");
        assert_eq!(format!("{:>6}", Watts(70.0)), "  70 W");
    }

    #[test]
    fn long_times_are_shown_in_minutes_and_hours() {
        let shown = [0.0, 0.0005, 0.25, 8.04, 119.7, 3599.8, 7199.0, 259_200.0]
            .map(|seconds| Seconds(seconds).to_string());
        let expected =
            ["0 s", "500 µs", "250 ms", "8.04 s", "2 min 0 s", "1 h 0 min", "2 h 0 min", "3 days"];
        assert_eq!(shown, expected);
    }

    #[test]
    fn a_transfer_costs_its_time_at_the_hosts_watts() {
        assert_eq!(Watts(80.0) * (Bytes(1_000_000_000) / Rate(1e9)), Joules(640.0));
    }
}
