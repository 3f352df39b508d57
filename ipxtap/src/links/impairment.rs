//! The keys of `--link` that impair a link as Linux's netem does, such as `loss=` and `delay=`.
//! Every kind of link accepts them.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use ipxstack::link::impairment::Impairment;

use super::{SettingError, Spec};
use crate::parse;

pub(super) const KEYS: &[&str] = &[
    "loss",
    "duplicate",
    "reorder",
    "corrupt",
    "delay",
    "jitter",
    "rate",
    "seed",
];

pub(super) const HELP: &str = "\
Keys that impair any link, in both directions:
  loss=3%, duplicate=3%, reorder=3%, corrupt=3%
    The chance for each packet
  delay=40ms, jitter=10ms
    The one-way delay, and how much it varies either way
  rate=64kbit
    The link's speed, in bit, kbit, mbit or gbit a second
  seed=7
    The same seed impairs the same packets [default: random]";

/// A kind of value that is written as a number and a unit.
struct Quantity {
    /// Each unit, with its size as a multiple of the first and smallest unit. `range` and parsed
    /// values are in that first unit.
    units: &'static [(&'static str, f64)],
    range: RangeInclusive<f64>,
    /// The description of a valid value, for the error message.
    advice: &'static str,
}

const PERCENT: Quantity = Quantity {
    units: &[("%", 1.0)],
    range: 0.0..=100.0,
    advice: "a percentage from 0% to 100%, such as 3%",
};

const MICROSECONDS: Quantity = Quantity {
    units: &[("us", 1.0), ("ms", 1e3), ("s", 1e6)],
    range: 0.0..=60e6,
    advice: "a time up to 60s, in us, ms or s, such as 40ms",
};

/// These are the units of tc(8). `kbps` is left out, because in tc it means kilobytes a second.
const BITS_PER_SECOND: Quantity = Quantity {
    units: &[("bit", 1.0), ("kbit", 1e3), ("mbit", 1e6), ("gbit", 1e9)],
    range: 300.0..=100e9,
    advice: "a rate from 300bit to 100gbit, such as 64kbit or 1mbit",
};

impl Quantity {
    /// Parses a number and its unit. Only zero may be written without a unit.
    fn parse(&self, text: &str) -> Result<f64, String> {
        let is_numeric = |c: char| c.is_ascii_digit() || c == '.';
        let (digits, unit) = text.split_at(text.find(|c| !is_numeric(c)).unwrap_or(text.len()));
        let found = (self.units.iter()).find(|(name, _)| name.eq_ignore_ascii_case(unit.trim()));
        let value = match (digits.parse::<f64>(), found) {
            (Ok(number), Some((_, size))) => Some(number * size),
            (Ok(0.0), None) if unit.is_empty() => Some(0.0),
            _ => None,
        };
        (value.filter(|value| self.range.contains(value)))
            .ok_or_else(|| format!("{text:?} is not valid: give {}", self.advice))
    }

    /// Writes `value` in the largest unit that does not exceed it. Returns `None` for zero.
    fn format(&self, value: f64) -> Option<String> {
        let reached = self.units.iter().rfind(|&&(_, size)| value >= size);
        let (unit, size) = reached.unwrap_or(&self.units[0]);
        // Rounding hides the errors of binary fractions, as in 7.000000000000001%.
        let number = (value / size * 1e9).round() / 1e9;
        (value > 0.0).then(|| format!("{number}{unit}"))
    }
}

/// The values of a link's impairment keys.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct ImpairmentSettings {
    pub impairment: Impairment,
    pub seed: Option<u64>,
}

impl ImpairmentSettings {
    pub fn parse(spec: &Spec) -> Result<Self, SettingError> {
        let get = |key, quantity: Quantity| spec.get(key, |text| quantity.parse(text));
        let chance = |key| get(key, PERCENT).map(|percent| percent.unwrap_or(0.0) / 100.0);
        let time = |key| {
            let micros = get(key, MICROSECONDS)?.unwrap_or(0.0);
            Ok::<_, SettingError>(Duration::from_micros(micros.round() as u64))
        };
        let impairment = Impairment {
            loss: chance("loss")?,
            duplicate: chance("duplicate")?,
            reorder: chance("reorder")?,
            corrupt: chance("corrupt")?,
            delay: time("delay")?,
            jitter: time("jitter")?,
            rate: get("rate", BITS_PER_SECOND)?.map(|rate| rate.round() as u64),
            ..Impairment::default()
        };
        let seed = spec.get("seed", |text| {
            parse::number(text, 0..=u64::MAX).map_err(|error| format!("{error}, such as 7"))
        })?;
        Ok(Self { impairment, seed })
    }

    /// Whether any key impairs the link.
    pub fn is_active(&self) -> bool {
        self.impairment != Impairment::default()
    }

    /// The keys that are in effect, with their values as a user would write them. `seed` is the
    /// seed in use: `self.seed` if the user gave one, and otherwise the link's default.
    pub fn describe(&self, seed: u64) -> BTreeMap<String, String> {
        let it = &self.impairment;
        let time = |time: Duration| MICROSECONDS.format(time.as_micros() as f64);
        let values = [
            ("loss", PERCENT.format(100.0 * it.loss)),
            ("duplicate", PERCENT.format(100.0 * it.duplicate)),
            ("reorder", PERCENT.format(100.0 * it.reorder)),
            ("corrupt", PERCENT.format(100.0 * it.corrupt)),
            ("delay", time(it.delay)),
            ("jitter", time(it.jitter)),
            ("rate", BITS_PER_SECOND.format(it.rate.unwrap_or(0) as f64)),
            ("seed", self.is_active().then(|| seed.to_string())),
        ];
        let given = values.into_iter();
        (given.filter_map(|(key, value)| Some((key.into(), value?)))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(key: &str, value: &str) -> Result<ImpairmentSettings, String> {
        let spec = Spec {
            target: String::new(),
            keys: vec![(key.into(), value.into())],
        };
        ImpairmentSettings::parse(&spec).map_err(|error| error.text)
    }

    #[test]
    fn a_value_is_shown_in_its_usual_form() {
        for (key, written, shown) in [
            ("loss", "7%", "7%"),
            ("corrupt", "0.010 %", "0.01%"),
            ("delay", "0.04s", "40ms"),
            ("delay", "1500MS", "1.5s"),
            ("jitter", "250us", "250us"),
            ("rate", "9600bit", "9.6kbit"),
            ("rate", "1.544Mbit", "1.544mbit"),
        ] {
            assert_eq!(parse(key, written).unwrap().describe(7)[key], shown);
        }
        assert_eq!(parse("loss", "3%").unwrap().impairment.loss, 0.03);
        // These impair nothing, so no key is shown.
        for (key, value) in [("loss", "0"), ("delay", "0ms"), ("seed", "7")] {
            assert!(parse(key, value).unwrap().describe(7).is_empty());
        }
    }

    #[test]
    fn a_bad_value_is_refused_with_an_example() {
        for (key, values, example) in [
            ("loss", "3 0.03 101% -1% nan% % 3%%", "such as 3%"),
            ("delay", "40 61s -1ms 1h 1.2.3ms infs ４ms", "such as 40ms"),
            ("rate", "64000 0 0bit 64kbps 1tbit fast", "such as 64kbit"),
            ("seed", "-1 1.5 seven", "such as 7"),
        ] {
            for value in values.split(' ').chain([""]) {
                let error = parse(key, value).unwrap_err();
                assert!(error.starts_with(key) && error.contains(example), "{error}");
            }
        }
    }
}
