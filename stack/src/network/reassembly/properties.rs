//! Property tests: the reassembler matches a simple byte-by-byte model, and keeps its memory
//! limits.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::tests::{abandoned, fragment_at, id, reassembler};
use super::*;

/// An incomplete datagram in the model. `bytes` maps each offset that has arrived to its byte.
struct Unfinished {
    bytes: BTreeMap<usize, u8>,
    total: Option<usize>,
    expires: Instant,
}

#[derive(Default)]
struct Model {
    datagrams: BTreeMap<u32, Unfinished>,
    failures: u64,
}

impl Model {
    fn add(&mut self, now: Instant, key: u32, fragment: &Fragment) -> Option<Vec<u8>> {
        let mut it = self.datagrams.remove(&key).unwrap_or(Unfinished {
            bytes: BTreeMap::new(),
            total: None,
            expires: now + TIMEOUT,
        });
        let mut agrees = (fragment.offset..)
            .zip(fragment.data)
            .all(|(at, &byte)| *it.bytes.entry(at).or_insert(byte) == byte);
        if let Some(stated) = fragment.total {
            agrees &= *it.total.get_or_insert(stated) == stated;
        }
        if !agrees
            || it
                .total
                .is_some_and(|total| it.bytes.range(total..).count() > 0)
        {
            self.failures += 1;
        } else if it.total == Some(it.bytes.len()) {
            return Some(it.bytes.into_values().collect());
        } else {
            self.datagrams.insert(key, it);
        }
        None
    }

    fn expire(&mut self, now: Instant) {
        let before = self.datagrams.len();
        self.datagrams.retain(|_, it| now < it.expires);
        self.failures += (before - self.datagrams.len()) as u64;
    }
}

prop_compose! {
    /// A fragment of a 12-byte datagram. A few have wrong data or a wrong length.
    fn any_fragment()(
        (start, len) in (0..16usize, 1..8usize),
        total in prop_oneof![10 => Just(None), 10 => Just(Some(12)), 1 => (1..16usize).prop_map(Some)],
        (garbled, overlong) in (prop::bool::weighted(0.03), prop::bool::weighted(0.03)),
    ) -> (usize, Vec<u8>, Option<usize>) {
        // The offset is 0 to 11, and 0 is the most likely. Each byte's correct value is its offset.
        let offset = start.saturating_sub(4);
        let end = if overlong { offset + len } else { (offset + len).min(12) };
        (offset, (offset..end).map(|at| at as u8 + u8::from(garbled)).collect(), total)
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 200,
        rng_seed: RngSeed::Fixed(1791),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_reassembler_matches_the_model(steps in vec((0..4u32, 0..2u64, any_fragment()), 0..300)) {
        let (mut table, mut model, mut now) = (reassembler(), Model::default(), Instant::ZERO);
        let mut failures = 0;
        for (key, seconds, (offset, data, total)) in steps {
            now += Duration::from_secs(seconds);
            failures += abandoned(&mut table, now).len() as u64;
            model.expire(now);
            // The 0 is a placeholder for the datagram's length, which `total` replaces.
            let fragment = Fragment { total, ..fragment_at(offset, &data, 0) };
            // The four keys stand for two sources with two identifications each.
            let whole = table.add(now, id(key / 2, key % 2), &fragment);
            failures += u64::from(whole.is_err());
            let data = whole.ok().flatten().map(|whole| whole.data);
            prop_assert_eq!(data, model.add(now, key, &fragment));
            prop_assert_eq!(failures, model.failures);
            prop_assert_eq!(table.deadline(), model.datagrams.values().map(|it| it.expires).min());
        }
    }

    #[test]
    fn a_flood_stays_within_the_limits_and_shuts_nobody_out(
        sources in 1..12u32,
        steps in vec((any::<u32>(), 0..200u32, 1..65_000usize, any::<bool>()), 600),
    ) {
        let mut table = reassembler();
        for (source, identification, offset, tells_total) in steps {
            let id = id(source % sources, identification);
            let total = tells_total.then_some(65_000);
            _ = table.add(Instant::ZERO, id, &Fragment { total, ..fragment_at(offset, b"x", 0) });
            prop_assert!(table.bytes() <= TOTAL_LIMIT);
            prop_assert!(table.sources.values().all(|source| source.memory_used <= SOURCE_LIMIT));
        }
        let held: usize = table.entries.values().map(|entry| entry.partial.memory()).sum();
        prop_assert_eq!(table.bytes(), held);

        // After the flood, a new datagram still completes. The flood did not use the identification
        // 200.
        let halves = [0, 30_000].map(|offset| fragment_at(offset, &[7; 30_000], 60_000));
        let [_, whole] = halves.map(|half| table.add(Instant::ZERO, id(0, 200), &half));
        prop_assert!(whole.unwrap().is_some());
        // Let all the incomplete datagrams time out.
        abandoned(&mut table, Instant::ZERO + TIMEOUT);
        prop_assert_eq!((table.bytes(), table.sources.len(), table.by_age.len()), (0, 0, 0));
    }
}
