//! Reading quantities as people write them. What could mean two things is refused, never guessed.

use std::{fmt, str::FromStr};

use super::{Bytes, Joules, Rate, Seconds, Watts};

/// Why a text is not a quantity. Whoever shows it adds the flag or the cell that held the text.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum BadQuantity {
    #[error("not {what}; write it like {examples}")]
    Malformed { what: &'static str, examples: &'static str },
    #[error("ambiguous; write {0} or {1}")]
    Ambiguous(String, String),
    #[error("{what} must be from {min} to {max}")]
    OutOfRange { what: &'static str, min: String, max: String },
}

impl FromStr for Bytes {
    type Err = BadQuantity;

    fn from_str(text: &str) -> Result<Self, BadQuantity> {
        let kind = Kind { what: "a size", examples: "64MiB, 1GB or a whole number of bytes" };
        let (number, unit) = kind.split(text)?;
        let (prefix, factor, base) = split_prefix(unit);
        let bytes = match base {
            "" if prefix.len() == 1 => {
                let prefix = prefix.to_uppercase();
                return Err(ambiguous(number, &prefix, "B", "iB"));
            }
            "b" if prefix.starts_with(char::is_uppercase) => {
                return Err(BadQuantity::Ambiguous(
                    format!("{number}{prefix}B for bytes"),
                    format!("{}{prefix}B for that many bits", number / 8.0),
                ));
            }
            _ if prefix.is_empty() && number.fract() != 0.0 => return Err(kind.malformed()),
            "" | "B" | "b" | "byte" | "bytes" => number * factor,
            _ => return Err(kind.malformed()),
        };
        if !(0.0..=Self::MAX.0 as f64).contains(&bytes) {
            return Err(kind.out_of_range(Self(0), Self::MAX));
        }
        Ok(Self(bytes.round() as u64))
    }
}

impl FromStr for Rate {
    type Err = BadQuantity;

    fn from_str(text: &str) -> Result<Self, BadQuantity> {
        let kind = Kind { what: "a rate", examples: "50Mbit, 1Gbit or 10MB/s" };
        let (number, unit) = kind.split(text)?;
        if number <= 0.0 {
            return Err(kind.out_of_range(Self::MIN, Self::MAX));
        }
        let (prefix, factor, base) = split_prefix(unit);
        let lower_case = prefix.starts_with(['m', 'g', 't']);
        let bits = match (base, base.to_lowercase().as_str()) {
            (_, "bit" | "bits" | "bit/s" | "bits/s") | ("bps", _) => 1.0,
            ("b/s", _) if !lower_case => 1.0,
            (_, "byte/s" | "bytes/s") | ("B/s" | "Bps", _) => 8.0,
            (_, "" | "b" | "b/s" | "bps") => {
                // Someone who writes a small number without a unit most often means megabits.
                let prefix = if unit.is_empty() && number < 1e6 { "M" } else { prefix };
                let prefix = prefix.to_uppercase().replace('I', "i");
                return Err(ambiguous(number, &prefix, "bit", "B/s"));
            }
            _ => return Err(kind.malformed()),
        };
        kind.within(Self(number * factor * bits), Self::MIN, Self::MAX)
    }
}

impl FromStr for Watts {
    type Err = BadQuantity;

    fn from_str(text: &str) -> Result<Self, BadQuantity> {
        let kind = Kind { what: "a power", examples: "70 or 70W" };
        let (number, unit) = kind.split(text)?;
        let factor = match unit.to_lowercase().as_str() {
            "" | "w" | "watt" | "watts" => 1.0,
            "kw" => 1e3,
            _ => return Err(kind.malformed()),
        };
        kind.within(Self(number * factor), Self::MIN, Self::MAX)
    }
}

impl FromStr for Joules {
    type Err = BadQuantity;

    fn from_str(text: &str) -> Result<Self, BadQuantity> {
        let kind = Kind { what: "an energy", examples: "1, 0.5J or 1mJ" };
        let (number, unit) = kind.split(text)?;
        let joules = match unit {
            "uJ" | "µJ" => number / 1e6,
            "mJ" => number / 1e3,
            "" | "J" | "j" | "joule" | "joules" => number,
            "kJ" => number * 1e3,
            _ => return Err(kind.malformed()),
        };
        kind.within(Self(joules), Self::MIN, Self::MAX)
    }
}

impl FromStr for Seconds {
    type Err = BadQuantity;

    fn from_str(text: &str) -> Result<Self, BadQuantity> {
        let kind = Kind { what: "a duration", examples: "2s, 500ms or 1h" };
        let (number, unit) = kind.split(text)?;
        let seconds = match unit {
            _ if number < 0.0 => number,
            "" | "s" => number,
            _ => humantime::parse_duration(text).map_err(|_| kind.malformed())?.as_secs_f64(),
        };
        kind.within(Self(seconds), Self::MIN, Self::MAX)
    }
}

/// A kind of quantity, as its errors describe it.
struct Kind {
    what: &'static str,
    examples: &'static str,
}

impl Kind {
    /// The leading number, which is finite, and the rest.
    fn split<'a>(&self, text: &'a str) -> Result<(f64, &'a str), BadQuantity> {
        let text = text.trim();
        let numeric = |c: char| c.is_ascii_digit() || "+-.eE".contains(c);
        let (number, unit) = text.split_at(text.find(|c| !numeric(c)).unwrap_or(text.len()));
        match number.parse::<f64>() {
            // Adding zero turns a negative zero positive.
            Ok(number) if number.is_finite() => Ok((number + 0.0, unit.trim_start())),
            _ => Err(self.malformed()),
        }
    }

    fn within<T: PartialOrd + fmt::Display>(
        &self,
        value: T,
        min: T,
        max: T,
    ) -> Result<T, BadQuantity> {
        if min <= value && value <= max { Ok(value) } else { Err(self.out_of_range(min, max)) }
    }

    fn malformed(&self) -> BadQuantity {
        BadQuantity::Malformed { what: self.what, examples: self.examples }
    }

    fn out_of_range<T: fmt::Display>(&self, min: T, max: T) -> BadQuantity {
        BadQuantity::OutOfRange { what: self.what, min: min.to_string(), max: max.to_string() }
    }
}

/// The decimal or binary prefix of `unit`, its factor, and what follows it.
fn split_prefix(unit: &str) -> (&str, f64, &str) {
    let first = unit.chars().next().map(|first| first.to_ascii_lowercase());
    let Some(index) = first.and_then(|first| "kmgtp".find(first)) else { return ("", 1.0, unit) };
    let (length, base) = if unit[1..].starts_with(['i', 'I']) { (2, 1024_f64) } else { (1, 1e3) };
    (&unit[..length], base.powi(index as i32 + 1), &unit[length..])
}

fn ambiguous(number: f64, prefix: &str, one: &str, other: &str) -> BadQuantity {
    BadQuantity::Ambiguous(format!("{number}{prefix}{one}"), format!("{number}{prefix}{other}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn complaint<T: FromStr<Err = BadQuantity> + fmt::Debug>(text: &str) -> String {
        text.parse::<T>().unwrap_err().to_string()
    }

    #[test]
    fn the_usual_spellings_are_read() {
        for (text, bytes) in [("64MiB", 64 << 20), ("1.5 kB", 1500), ("4e6", 4_000_000), ("0", 0)] {
            assert_eq!(text.parse(), Ok(Bytes(bytes)), "{text}");
        }
        for text in ["80Mbit", "80 Mbps", "80mbps", "80Mb/s", "0.08 GBit/s", "10MB/s", "10 MBps"] {
            assert_eq!(text.parse(), Ok(Rate(8e7)), "{text}");
        }
        for (text, seconds) in [("500ms", 0.5), ("1.5h", 5400.0), ("1h 30m", 5400.0), ("0", 0.0)] {
            assert_eq!(text.parse(), Ok(Seconds(seconds)), "{text}");
        }
        assert_eq!("65\u{a0}W".parse(), Ok(Watts(65.0)));
        assert_eq!("1mJ".parse(), Ok(Joules(0.001)));
    }

    #[test]
    fn an_ambiguous_spelling_is_refused_with_the_alternatives() {
        for text in ["100", "100M", "100MB", "100Mb", "100mb/s", "100MBPS"] {
            assert_eq!(complaint::<Rate>(text), "ambiguous; write 100Mbit or 100MB/s", "{text}");
        }
        assert_eq!(complaint::<Bytes>("1G"), "ambiguous; write 1GB or 1GiB");
        assert!(complaint::<Bytes>("8Mb").contains("1MB for that many bits"));
    }

    #[test]
    fn impossible_values_are_refused() {
        for text in ["0", "0Mbit", "-1Gbit", "1e30bit"] {
            assert_eq!(complaint::<Rate>(text), "a rate must be from 1 kbit/s to 10 Tbit/s");
        }
        for text in ["NaN", "inf", "1e999", "", "70 V", "é"] {
            assert!(complaint::<Watts>(text).starts_with("not a power"), "{text}");
        }
        assert!(complaint::<Watts>("-1").contains("from 0 W"));
        assert!(complaint::<Seconds>("-1ms").contains("from 0 s"));
        assert!(complaint::<Bytes>("2PB").contains("to 1 PB"));
        assert!(complaint::<Bytes>("1.5").contains("whole number"));
    }
}
