//! Counts drops by reason, and sums those counts into counters with SNMP MIB names, such as
//! `ifInErrors`.

use std::collections::BTreeMap;

use super::reasons::DropReason;
use super::table::{CounterSet, ReasonInfo};

/// How many packets have been dropped for each reason. Each link has one of these, as does each WAN
/// port (a serial line, or an endpoint of X.25 over TCP). One more serves the layers above the
/// links.
#[derive(Debug, Clone)]
pub struct DropCounts([u64; DropReason::ALL.len()]);

impl Default for DropCounts {
    fn default() -> Self {
        Self([0; DropReason::ALL.len()])
    }
}

impl DropCounts {
    /// Counts one dropped packet.
    pub fn add(&mut self, reason: &DropReason) {
        self.0[reason.index()] += 1;
    }

    /// The MIB name and the value of each counter in `set`.
    pub fn counters(&self, set: CounterSet) -> impl Iterator<Item = (&'static str, u64)> + use<> {
        let mut sums = BTreeMap::new();
        for (reason, count) in self.by_reason().filter(|(reason, _)| reason.set == set) {
            *sums.entry(reason.counter).or_default() += count;
        }
        sums.into_iter()
    }

    /// The counter with this MIB name.
    ///
    /// # Panics
    ///
    /// If no reason has that counter.
    pub fn counter(&self, name: &str) -> u64 {
        let included = self
            .by_reason()
            .filter(|(reason, _)| reason.counter == name);
        let sum = included.map(|(_, count)| count).reduce(|a, b| a + b);
        sum.expect("the name is that of a drop counter")
    }

    fn by_reason(&self) -> impl Iterator<Item = (&'static ReasonInfo, u64)> {
        DropReason::ALL.iter().zip(self.0.iter().copied())
    }
}
