//! Tests of reassembly with consistent and inconsistent fragments, timeouts and memory limits.

use std::net::Ipv4Addr;

use super::*;

pub(super) fn id(source: u32, identification: u32) -> DatagramId {
    DatagramId {
        source: Ipv4Addr::from(source).into(),
        destination: Ipv4Addr::UNSPECIFIED.into(),
        identification,
    }
}

/// A fragment of a datagram of `total` bytes, from IPX socket 2 to socket 1.
pub(super) fn fragment_at(offset: usize, data: &[u8], total: usize) -> Fragment<'_> {
    Fragment {
        offset,
        data,
        total: Some(total),
        recipient: 1,
        sender: 2,
        quote: &[],
    }
}

pub(super) fn reassembler() -> Reassembler {
    Reassembler::new(&mut Random::new([0; 16]))
}

/// Removes the datagrams that were evicted or have timed out by `now`, and says why each failed.
pub(super) fn abandoned(table: &mut Reassembler, now: Instant) -> Vec<ReassemblyFailure> {
    std::iter::from_fn(|| Some(table.next_abandoned(now)?.failure)).collect()
}

/// Feeds one datagram's fragments, and returns what the last one completes.
fn feed(table: &mut Reassembler, fragments: &[Fragment]) -> Option<Vec<u8>> {
    let results = fragments
        .iter()
        .map(|fragment| table.add(Instant::ZERO, id(1, 1), fragment));
    results.fold(None, |_, whole| Some(whole.unwrap()?.data))
}

#[test]
fn fragments_may_repeat_overlap_and_come_in_any_order() {
    let fragments = [
        fragment_at(5, b"fg", 7),
        fragment_at(1, b"bcd", 7),
        fragment_at(1, b"bcd", 7),
        fragment_at(3, b"def", 7),
        fragment_at(0, b"a", 7),
    ];
    let mut table = reassembler();
    assert_eq!(feed(&mut table, &fragments).unwrap(), b"abcdefg");
    assert_eq!((table.bytes(), table.deadline()), (0, None));
}

#[test]
fn a_duplicate_does_not_replace_a_missing_fragment() {
    let fragments = [fragment_at(0, b"ab", 4), fragment_at(0, b"ab", 4)];
    assert_eq!(feed(&mut reassembler(), &fragments), None);
}

#[test]
fn a_contradiction_discards_the_datagram() {
    let earlier = fragment_at(0, b"", 0).recipient;
    let for_another = Fragment {
        recipient: 9,
        ..fragment_at(2, b"c", 4)
    };
    for (wrong, failure) in [
        (
            fragment_at(1, b"Xc", 4),
            ReassemblyFailure::DataDiffers { at: 1 },
        ),
        (
            fragment_at(2, b"c", 5),
            ReassemblyFailure::LengthDiffers {
                stated: 5,
                earlier: 4,
            },
        ),
        (
            fragment_at(2, b"cde", 4),
            ReassemblyFailure::PastEnd {
                reached: 5,
                total: 4,
            },
        ),
        (
            for_another,
            ReassemblyFailure::RecipientDiffers { stated: 9, earlier },
        ),
    ] {
        let mut table = reassembler();
        assert_eq!(feed(&mut table, &[fragment_at(0, b"ab", 4)]), None);
        assert_eq!(table.add(Instant::ZERO, id(1, 1), &wrong), Err(failure));
        assert_eq!(table.bytes(), 0);
        // The correct second half completes nothing, because the first half was discarded.
        assert_eq!(feed(&mut table, &[fragment_at(2, b"cd", 4)]), None);
    }
}

#[test]
fn the_source_socket_is_that_of_the_fragment_at_offset_0() {
    let mut table = reassembler();
    table
        .add(Instant::ZERO, id(1, 1), &fragment_at(0, b"a", 2))
        .unwrap();
    let last = Fragment {
        sender: 9,
        ..fragment_at(1, b"b", 2)
    };
    let whole = table.add(Instant::ZERO, id(1, 1), &last).unwrap();
    assert_eq!(whole.unwrap().sender, 2);
}

#[test]
fn fragments_of_two_sources_with_the_same_identification_are_not_joined() {
    let mut table = reassembler();
    table
        .add(Instant::ZERO, id(2, 1), &fragment_at(0, b"a", 2))
        .unwrap();
    assert_eq!(feed(&mut table, &[fragment_at(1, b"b", 2)]), None);
}

#[test]
fn the_timeout_runs_from_the_first_fragment() {
    let mut table = reassembler();
    feed(&mut table, &[fragment_at(0, b"a", 3)]);
    let later = Instant::ZERO + TIMEOUT / 2;
    table
        .add(later, id(1, 1), &fragment_at(1, b"b", 3))
        .unwrap();
    assert_eq!(abandoned(&mut table, later), []);
    assert_eq!(table.deadline(), Some(Instant::ZERO + TIMEOUT));

    let timed_out = ReassemblyFailure::TimedOut {
        arrived: 2,
        gap: 2,
        total: Some(3),
    };
    assert_eq!(abandoned(&mut table, Instant::ZERO + TIMEOUT), [timed_out]);
    assert_eq!((table.bytes(), table.deadline()), (0, None));
}

#[test]
fn one_flooding_sender_evicts_only_its_own_datagrams() {
    let mut table = reassembler();
    feed(&mut table, &[fragment_at(0, b"a", 2)]);
    for n in 0..1000 {
        table
            .add(Instant::ZERO, id(2, n), &fragment_at(0, b"x", 65_000))
            .unwrap();
    }
    // The extra 1,000 bytes allow for the other sender's datagram. In all, 1,001 were started.
    assert!(table.bytes() <= SOURCE_LIMIT + 1000);
    let evicted = vec![ReassemblyFailure::Evicted { arrived: 1 }; 1001 - table.entries.len()];
    assert_eq!(abandoned(&mut table, Instant::ZERO), evicted);
    assert_eq!(feed(&mut table, &[fragment_at(1, b"b", 2)]).unwrap(), b"ab");
}

#[test]
fn a_flood_from_many_senders_shuts_nobody_out() {
    let mut table = reassembler();
    for n in 2..1000 {
        table
            .add(Instant::ZERO, id(n, 0), &fragment_at(0, b"x", 65_000))
            .unwrap();
        assert!(table.bytes() <= TOTAL_LIMIT);
    }
    let halves = [
        fragment_at(0, &[7; 30_000], 60_000),
        fragment_at(30_000, &[7; 30_000], 60_000),
    ];
    assert_eq!(feed(&mut table, &halves).unwrap(), [7; 60_000]);
}

#[test]
fn memory_use_counts_the_data_its_bitmap_the_quote_and_the_table_entry() {
    let mut table = reassembler();
    let first = Fragment {
        quote: &[0; 28],
        ..fragment_at(0, b"a", 8000)
    };
    feed(&mut table, &[first]);
    assert_eq!(table.bytes(), 8000 + 1000 + 28 + 512);
}
