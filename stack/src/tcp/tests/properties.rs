//! Property tests that compare reassembly, and the scoreboard (the sender's record of its segments
//! in flight), with simple models.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::Instant;
use crate::tcp::buffer::BufferPool;
use crate::tcp::receive::reassembly::Reassembly;
use crate::tcp::recovery::scoreboard::{Scoreboard, SentSegment};
use crate::tcp::seq::Seq;

/// The length of the stream that is reassembled.
const LEN: usize = 6000;

pub fn config() -> ProptestConfig {
    ProptestConfig {
        rng_seed: RngSeed::Fixed(1791),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn reassembly_agrees_with_a_map_of_bytes(
        irs: u32,
        steps in vec((0..LEN, 0..1500usize, 0..2000usize), 0..16),
    ) {
        let (mut pool, first) = (BufferPool::new(&Limits::default()), Seq::initial(irs) + 1);
        let mut rcv = Reassembly::new(Seq::initial(irs));
        // One position for each byte, and one for the FIN.
        let (mut arrived, mut read) = ([false; LEN + 1], Vec::new());
        // Each step inserts `len` bytes at `start`, and reads up to `max_len`. The last step
        // completes the stream.
        for (start, len, max_len) in steps.into_iter().chain([(0, LEN, LEN)]) {
            let end = LEN.min(start + len);
            let positions = start..end + usize::from(end == LEN);
            let data = bytes(start as i64, end - start);
            let inserted = rcv.insert(&mut pool, first + start, &data, end == LEN);
            let duplicate = positions.clone().find(|&position| arrived[position]);
            prop_assert_eq!(inserted.duplicate.map(|range| range.start - first), duplicate);
            arrived[positions].fill(true);

            let mut reported = [false; LEN + 1];
            for range in rcv.sack_blocks().chain(Some(first..rcv.nxt())) {
                prop_assert!(arrived.get(range.end - first) != Some(&true));
                reported[range.start - first..range.end - first].fill(true);
            }
            prop_assert!(reported == arrived);
            prop_assert_eq!(rcv.is_complete(), !arrived.contains(&false));
            rcv.read_with(&mut pool, |slices| {
                read.extend(slices.concat().into_iter().take(max_len));
                max_len
            });
        }
        prop_assert!(read == bytes(0, LEN));
        prop_assert_eq!(pool.allocated_bytes(), 0);
    }

    #[test]
    fn scoreboard_reports_each_delivery_once(
        steps in vec((0..3usize, vec((0..500usize, 0..100usize), 0..=4), 0..10u8), 0..40),
    ) {
        // Fifty segments of ten bytes.
        let (mut scoreboard, first) = (Scoreboard::default(), Seq::initial(0));
        for start in (0..500).step_by(10) {
            scoreboard.on_sent(Instant::ZERO, first + start..first + start + 10);
        }
        let (mut acknowledged, mut known) = (0, [false; 50]);
        // Each step is an ACK of `advance` more segments, with SACK blocks of (start, length). A
        // timeout may follow it, with a chance of one in ten.
        for (advance, blocks, timeout_roll) in steps {
            acknowledged = 50.min(acknowledged + advance);
            let arrived = |n: usize| {
                let covers = |&(start, len)| start <= n * 10 && n * 10 + 10 <= start + len;
                n < acknowledged || blocks.iter().any(covers)
            };
            let expected: Vec<_> = (0..50).filter(|&n| arrived(n) && !known[n]).collect();
            let mut reported = Vec::new();
            let mut note = |sent: &SentSegment| reported.push((sent.range().start - first) / 10);
            scoreboard.acknowledge(first + acknowledged * 10, &mut note);
            let range = |&(start, len)| first + start..first + start + len;
            scoreboard.sack(blocks.iter().map(range).collect(), note);
            reported.sort();
            prop_assert_eq!(&reported, &expected);
            reported.into_iter().for_each(|n| known[n] = true);

            // If the oldest segment is SACKed at a timeout, the peer has discarded it, and the
            // scoreboard forgets every SACK.
            if timeout_roll == 0 && known.get(acknowledged) == Some(&true) {
                scoreboard.mark_all_lost();
                known[acknowledged..].fill(false);
            }
        }
    }
}
