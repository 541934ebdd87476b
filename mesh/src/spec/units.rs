//! Sizes, cores and durations, written as Kubernetes users write them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

use super::SpecError;

/// Bytes: `256Mi`, `512M`, `0.5Gi`, `1e9` or a plain number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Quantity(pub u64);

/// Thousandths of a core: `500m`, `2` or `0.5`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cpu(pub u64);

/// A duration: `100ms`, `30s` or `1h30m`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(pub Duration);

/// How long a record is trusted before the origin is asked again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Revalidate {
    After(Duration),
    Never,
}

/// Largest first within each family, binary before decimal: the order in which `Display` tries them.
const BYTE_UNITS: [(&str, u64); 13] = [
    ("Ei", 1 << 60),
    ("Pi", 1 << 50),
    ("Ti", 1 << 40),
    ("Gi", 1 << 30),
    ("Mi", 1 << 20),
    ("E", 10u64.pow(18)),
    ("P", 10u64.pow(15)),
    ("T", 10u64.pow(12)),
    ("G", 10u64.pow(9)),
    ("M", 10u64.pow(6)),
    ("Ki", 1 << 10),
    ("k", 1000),
    ("", 1),
];

/// Splits `0.5Gi` into `0.5` and `Gi`.
fn split_unit(text: &str) -> (&str, &str) {
    let text = text.trim().trim_start_matches('+');
    text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()))
}

/// A decimal number times `unit`, exactly, and rounded up as Kubernetes does.
fn scale(number: &str, unit: u64) -> Option<u64> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = [whole, fraction].concat().parse().ok()?;
    let divisor = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
    digits.checked_mul(unit.into())?.div_ceil(divisor).try_into().ok()
}

impl FromStr for Quantity {
    type Err = SpecError;

    fn from_str(text: &str) -> Result<Self, SpecError> {
        let (number, suffix) = split_unit(text);
        let named = BYTE_UNITS.iter().find(|(name, _)| *name == suffix).map(|&(_, unit)| unit);
        let exponent = || 10u64.checked_pow(suffix.strip_prefix(['e', 'E'])?.parse().ok()?);
        named.or_else(exponent).and_then(|unit| scale(number, unit)).map(Self).ok_or_else(|| {
            let meant = match suffix.trim().chars().next().map(|first| first.to_ascii_uppercase()) {
                Some(first @ ('K' | 'M' | 'G' | 'T')) if scale(number, 1 << 40).is_some() => {
                    format!("did you mean {number}{first}i?")
                }
                _ => "write one like 256Mi, 512M or 0.5Gi".into(),
            };
            SpecError(format!("{text:?} is not a size: {meant}"))
        })
    }
}

impl fmt::Display for Quantity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let exact = BYTE_UNITS.into_iter().find(|&(_, unit)| self.0 >= unit && self.0.is_multiple_of(unit));
        let (suffix, unit) = exact.unwrap_or(("", 1));
        write!(f, "{}{suffix}", self.0 / unit)
    }
}

impl FromStr for Cpu {
    type Err = SpecError;

    fn from_str(text: &str) -> Result<Self, SpecError> {
        let thousandths = match split_unit(text) {
            (number, "") => scale(number, 1000),
            (number, "m") => scale(number, 1),
            _ => None,
        };
        let wrong = || SpecError(format!("{text:?} is not a number of cores: write one like 2 or 500m"));
        thousandths.map(Self).ok_or_else(wrong)
    }
}

impl fmt::Display for Cpu {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_multiple_of(1000) { write!(f, "{}", self.0 / 1000) } else { write!(f, "{}m", self.0) }
    }
}

impl FromStr for Span {
    type Err = SpecError;

    fn from_str(text: &str) -> Result<Self, SpecError> {
        // humantime reads `M` as months, which nobody means here, and panics on a sum near 2^64 seconds.
        let mut numbers = text.split(char::is_alphabetic);
        let is_plain = !text.contains('M') && numbers.all(|number| number.len() <= 10) && text.len() <= 64;
        let duration = is_plain.then(|| humantime::parse_duration(text.trim()).ok()).flatten();
        let wrong = || SpecError(format!("{text:?} is not a duration: write one like 500ms, 30s or 1h30m"));
        duration.map(Self).ok_or_else(wrong)
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&humantime::format_duration(self.0).to_string().replace(' ', ""))
    }
}

impl Revalidate {
    /// `Duration::MAX` for `Never`.
    pub fn period(self) -> Duration {
        match self {
            Self::After(age) => age,
            Self::Never => Duration::MAX,
        }
    }
}

impl FromStr for Revalidate {
    type Err = SpecError;

    fn from_str(text: &str) -> Result<Self, SpecError> {
        if text.trim().eq_ignore_ascii_case("Never") {
            return Ok(Self::Never);
        }
        text.parse()
            .map(|Span(age)| Self::After(age))
            .map_err(|error| SpecError(format!("{error}, or Never")))
    }
}

impl fmt::Display for Revalidate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::After(age) => Span(age).fmt(f),
            Self::Never => f.write_str("Never"),
        }
    }
}

/// Gives a type a JSON schema that is written out wherever the type is used.
macro_rules! schema {
    ($type:ident, $schema:tt) => {
        #[cfg(feature = "schema")]
        impl schemars::JsonSchema for $type {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($type).into()
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!($schema)
            }
        }
    };
}
pub(super) use schema;

/// Stores a type as its text. YAML turns unquoted text into numbers, so those are read as text too.
macro_rules! as_text {
    ($type:ident, $schema:tt) => {
        impl Serialize for $type {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                match Value::deserialize(deserializer)? {
                    Value::String(text) => text.parse(),
                    other => other.to_string().parse(),
                }
                .map_err(serde::de::Error::custom)
            }
        }

        schema!($type, $schema);
    };
}

as_text!(Quantity, { "x-kubernetes-int-or-string": true });
as_text!(Cpu, { "x-kubernetes-int-or-string": true });
as_text!(Span, { "type": "string" });
as_text!(Revalidate, { "type": "string" });
